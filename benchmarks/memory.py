"""Stays with memory: what two phases remove, what they cost, and how often the checks speak.

python benchmarks/memory.py [DATA SETS [PART ...]], where the parts are bias, checks and time.
Posteriors are by the Laplace method. Cases that are not Markov use a half or a quarter of the sets.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.results.fit import fitted_of

from common import in_parallel, show, timed

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.stays import DRIFTS, JUMPS, MEANS, MORTAL, STATES, exponential, lognormal, series

LINKS = {"unit": "unit", "time": "time"}
STAYS = {"exponential": exponential, "lognormal 1": lognormal(1), "lognormal 1.5": lognormal(1.5)}
NEW = pd.DataFrame({"start": STATES.repeat(2), "duration": [3, 20] * 3})


def covers(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def bias_trial(stays, number):
    data = series([number, list(STAYS).index(stays)], 50, 30, STAYS[stays], lengths=(1, 6))
    chain = mb.Environment(JUMPS / MEANS[:, None], STATES)
    means, found = chain.sojourn_mean(NEW["duration"], NEW["start"]) @ DRIFTS, []
    for phases in (1, 2):
        with collect_warnings():
            model = mb.Model("y ~ 1", data, phases=phases, **LINKS)
            robust = model.fit(
                "robust", method="laplace", draws=500, seed=number, progressbar=False
            )
            fits = {"GLS": model.fit_gls(), "robust": robust}
        for name, fit in fits.items():
            effects = fit.effects().loc[STATES]
            row = {"stays": stays, "fit": name, "phases": phases}
            row |= (effects["estimate"] - DRIFTS).add_prefix("bias in ").to_dict()
            row |= {"sd": effects["sd"].mean(), "effects cover": covers(effects, DRIFTS)}
            if stays == "exponential":
                row["means cover"] = covers(fit.predict(NEW, interval="mean"), means)
            found.append(row)
    return found


def with_column(number):
    """Each unit's stays are shorter by a factor that grows with its x."""
    x = np.random.default_rng([number, 9]).standard_normal(100)
    data = series([number, 8], 100, 30, speed=np.exp(0.25 * x))
    return data.assign(x=x[data["unit"]]), {}


CHECKED = {
    "Markov, 300 rows": lambda k: (series([k, 3], 10, 30), {}),
    "Markov, 3,000 rows": lambda k: (series([k, 4], 100, 30), {"groups": "unit"}),
    "Markov, with deaths": lambda k: (
        series([k, 5], 400, 10, jumps=MORTAL),
        {"groups": "unit", "exact_entry": ["dead"]},
    ),
    "lognormal 1.5, 3,000 rows": lambda k: (series([k, 6], 100, 30, lognormal(1.5)), {}),
    "rates that depend on x": with_column,
    "units that differ": lambda k: (
        series([k, 7], 100, 30, speed=np.random.default_rng(k).lognormal(0, 0.4, 100)),
        {"groups": "unit"},
    ),
}


def check_trial(case, number):
    data, options = CHECKED[case](number)
    with collect_warnings():
        fit = mb.Model("y ~ x", data, **options).fit_gls()
    found = run_named(fitted_of(fit).case(), "memory", "rates")
    row = {"data": case}
    for name in ("memory", "rates"):
        # Doubts about the estimate itself are no verdict of these tests.
        said = {f.status for f in found if f.check == name and "be trusted" not in f.message}
        row |= {f"{name} warns": "warning" in said, f"{name} ok": "ok" in said}
    return row | {"names x": any("depend on 'x'" in f.message for f in found)}


def time_rates():
    times = {}
    for label, whole in (("three lengths", True), ("all lengths differ", False)):
        for units in (32, 320):
            data = series(1, units, 500, lognormal(1.5), lengths=(1, 4))
            if whole:
                data["duration"] = data["duration"].round()
                data["time"] = data.groupby("unit")["duration"].cumsum() - data["duration"]
            mb.estimate_rates(data[:500], phases=2, **LINKS)
            times[label, len(data)] = timed(lambda d=data: mb.estimate_rates(d, phases=2, **LINKS))[
                0
            ]
    table = pd.Series(times).unstack()
    show("Seconds (target ratio 12)", table.assign(ratio=table[160_000] / table[16_000]))


if __name__ == "__main__":
    numbers = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    parts = sys.argv[2:] or ["bias", "checks", "time"]
    if "bias" in parts:
        runs = in_parallel(
            bias_trial, [(s, k) for s in STAYS for k in numbers[:: 1 + (s != "exponential")]]
        )
        table = pd.DataFrame([row for rows in runs for row in rows])
        show("Effects of 1, 4 and 10", table.groupby(["stays", "fit", "phases"]).mean())
    if "checks" in parts:
        cases = [(c, k) for c in CHECKED for k in numbers[:: 1 if "Markov" in c else 4]]
        table = pd.DataFrame(in_parallel(check_trial, cases))
        show("Share of data sets", table.groupby("data", sort=False).mean())
    if "time" in parts:
        time_rates()
