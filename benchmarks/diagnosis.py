"""The verdict on the effects: how often it is "sound", beside how biased they truly are.

python benchmarks/diagnosis.py [DATA SETS]. All fits are by GLS. The cases with a fault use a
quarter of the sets.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import in_parallel, show

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.rooms import ROOMS, USE, daily, rooms
from tests.support.stays import DRIFTS, JUMPS, MEANS, MORTAL, STATES, lognormal, series

TRUTH = pd.concat([USE, pd.Series(DRIFTS, STATES)])
BY_ROOM = ROOMS | {"groups": "unit"}


def given(factor):
    return {"environment": mb.Environment(factor * JUMPS / MEANS[:, None], STATES)}


def faster_with_x(slope):
    return lambda hour, x: (0.15 * np.exp(slope * x), 0.3 * np.exp(slope * x))


def busier_with_x(hour, x):
    return 0.15 * np.exp(x), 0.3 * np.exp(-x)


def faster_with_time(hour, x):
    speed = np.exp(np.clip(hour, 0, 240) / 60 - 2)
    return 0.15 * speed, 0.3 * speed


def with_wild_rows(seed):
    data = rooms(seed, units=10)
    data.loc[data.index[data["start"] == "busy"][[3, 50, 90]], "y"] += 150
    return data, ROOMS


SOUND = {
    "300 rows": lambda k: (series(k, 10, 30), {}),
    "900 rows": lambda k: (series(k, 30, 30), {}),
    "3,000 rows in groups": lambda k: (series(k, 100, 30), {"groups": "unit"}),
    "given rates": lambda k: (series(k, 30, 30), given(1)),
    "deaths": lambda k: (
        series(k, 400, 10, jumps=MORTAL),
        {"groups": "unit", "exact_entry": ["dead"], "inactive": ["dead"]},
    ),
    "dates": lambda k: (rooms(k), BY_ROOM),
    "heavy tails": lambda k: (rooms(k, units=10, noise=lambda r, n: r.standard_t(2.5, n)), ROOMS),
    "skewed noise": lambda k: (
        rooms(k, units=10, noise=lambda r, n: r.lognormal(-0.72, 1.2, n) - 1),
        ROOMS,
    ),
    "rows as long as the stays": lambda k: (rooms(k, hours=4), ROOMS),
}
FAULTY = {
    "given rates, twice too fast": lambda k: (series(k, 100, 30), given(2)),
    "given rates, twice too slow": lambda k: (series(k, 100, 30), given(0.5)),
    "given rates, a fifth too fast": lambda k: (series(k, 100, 30), given(1.2)),
    "a little faster with x": lambda k: (rooms(k, faster_with_x(0.3), units=60), BY_ROOM),
    "much faster with x": lambda k: (rooms(k, faster_with_x(1.2), units=60), BY_ROOM),
    "busier with x": lambda k: (rooms(k, busier_with_x, units=60), BY_ROOM),
    "faster with time": lambda k: (rooms(k, faster_with_time, units=60), BY_ROOM),
    "a daily cycle": lambda k: (rooms(k, daily, units=60), BY_ROOM),
    "units that differ": lambda k: (
        series(k, 200, 30, speed=np.random.default_rng(k).lognormal(0, 1, 200)),
        {"groups": "unit"},
    ),
    "memory": lambda k: (series(k, 100, 30, lognormal(1.5)), {"groups": "unit"}),
    "three wild rows": with_wild_rows,
}
CASES = SOUND | FAULTY


def trial(case, number):
    data, options = CASES[case]([number, list(CASES).index(case)])
    with collect_warnings():
        fit = mb.Model("y ~ x", data, **options).fit_gls()
        diagnosis = fit.diagnose()
    effects = fit.effects()
    errors = ((effects["estimate"] - TRUTH) / effects["sd"]).dropna()
    checks = {f.check for f in diagnosis if f.status == "warning" and "effects" in f.affects}
    return {
        "data": case,
        "errors": errors,
        "effects unsound": not diagnosis.ok_for("effects"),
        "forecasts unsound": not diagnosis.ok_for("forecasts"),
        "checks": checks,
        "step": diagnosis.next_step and diagnosis.next_step.check,
    }


def shares(names, total):
    return ", ".join(f"{name} {count / total:.0%}" for name, count in names.value_counts().items())


def summed_up(trials):
    return pd.Series(
        {
            "bias in standard errors": pd.DataFrame(list(trials["errors"])).mean().abs().max(),
            **trials.filter(like="unsound").mean(),
            "by": shares(trials["checks"].explode(), len(trials)),
            "next step": shares(trials["step"], len(trials)),
        }
    )


if __name__ == "__main__":
    numbers = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    for title, cases, step in (("Sound data", SOUND, 1), ("Data with a fault", FAULTY, 4)):
        table = pd.DataFrame(in_parallel(trial, [(c, k) for c in cases for k in numbers[::step]]))
        show(title, table.set_index("data").groupby("data", sort=False).apply(summed_up))
