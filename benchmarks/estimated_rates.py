"""Coverage when the rates are estimated, and what carrying their error costs.

python benchmarks/estimated_rates.py [DATA SETS [CASE ...]]. Posteriors are by the Laplace method,
except where they are timed.
"""

import sys

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import BETA, ENV, FORMULA, in_parallel, show, timed

SIGMA = 15
NEW = pd.DataFrame({"x1": 4.0, "x2": 2.0, "start": [0, 1, 2] * 2, "duration": [2] * 3 + [10] * 3})


def rows_of(paths, rng, copies=1):
    """Simulate paths, each of which so many rows share, with their own regressors and noise."""
    data = mb.simulate(ENV, BETA, 0, mb.datasets.paper_design(paths, rng), seed=rng)
    data = data.loc[data.index.repeat(copies)].reset_index(names="path")
    data[["x1", "x2"]] = mb.datasets.paper_design(len(data), rng)[["x1", "x2"]]
    mean = np.sum(regressors(data) @ BETA * data.filter(like="sojourn_").to_numpy(), axis=1)
    return data.assign(y=mean + SIGMA * np.sqrt(data["duration"]) * rng.normal(size=len(data)))


def regressors(data):
    return np.column_stack([np.ones(len(data)), data["x1"], data["x2"]])


CASES = {
    "600 rows": lambda rng: (rows_of(600, rng), None),
    "shared paths": lambda rng: (rows_of(400, rng, copies=4), "path"),
    "150 rows": lambda rng: (rows_of(150, rng), None),
}


def covered(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def trial(case, number):
    data, groups = CASES[case](np.random.default_rng([number, list(CASES).index(case)]))
    effects = np.average(regressors(data) @ BETA, 0, data["duration"])
    means = np.sum(regressors(NEW) @ BETA * ENV.sojourn_mean(NEW["duration"], NEW["start"]), axis=1)
    options = {"method": "laplace", "seed": number, "progressbar": False, "max_memory": 1e-9}
    with collect_warnings():
        model = mb.Model(FORMULA, data, groups=groups)
        fits = {"GLS": model.fit_gls(), "ML": model.fit_mle(progressbar=False)}
        fits |= {name: model.fit(name, **options) for name in ("robust", "auto")}
    rates = model.rates_fit.summary()
    true_rates = [ENV.rates.loc[pair] for pair in rates.index]
    return [
        {
            "fit": name,
            "β": covered(fit.summary()[:9], BETA.ravel()),
            "effects": covered(fit.effects(), effects),
            "means without an end": covered(fit.predict(NEW, interval="mean"), means),
            "positive rates": covered(
                rates[np.greater(true_rates, 0)], [r for r in true_rates if r]
            ),
        }
        for name, fit in fits.items()
    ]


def time_posteriors():
    data, times = rows_of(600, np.random.default_rng(1)), {}
    for name in ("exact", "robust"):
        for label, env in (("known", ENV), ("estimated", None)):

            def run(name=name, env=env):
                return mb.Model(FORMULA, data, env).fit(name, seed=1, progressbar=False).effects()

            with collect_warnings():
                run()
                times[name, label] = timed(run, 3)[0]
    table = pd.Series(times).unstack()
    show("Seconds (target ratio 1.3)", table.assign(ratio=table["estimated"] / table["known"]))


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for case in sys.argv[2:] or [*CASES, "time"]:
        if case == "time":
            time_posteriors()
            continue
        runs = in_parallel(trial, [(case, number) for number in range(count)])
        table = pd.DataFrame([row for rows in runs for row in rows])
        show(f"{case}: coverage of 95% intervals", table.groupby("fit", sort=False).mean())
