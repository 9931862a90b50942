"""Bias and coverage in each family with a log link.

python benchmarks/families.py [DATA SETS [FAMILY ...]].
Posteriors are by the Laplace method, for speed.
"""

import sys

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import ENV, in_parallel, show

ROWS, SIGMA = 600, 0.4
BETA = np.array([[0, 1, 2], [0.3, 0.1, -0.2]])


def trial(family, number):
    data = mb.simulate(ENV, BETA, SIGMA, n=ROWS, seed=number, family=family)
    model = mb.Model("y ~ x1", data, ENV, family=family)
    options = {"method": "laplace", "draws": 400, "seed": number, "progressbar": False}
    with collect_warnings():
        fits = {"ML": model.fit_mle(progressbar=False)}
        fits |= {name: model.fit(name, **options) for name in ("exact", "robust")}
    drifts = np.exp(np.column_stack([np.ones(ROWS), data["x1"]]) @ BETA)
    effects, rows = np.average(drifts, 0, data["duration"]), []
    for name, fit in fits.items():
        table, own = fit.summary(), fit.effects()
        truth = pd.Series([*BETA.ravel(), SIGMA][: len(table)], table.index)
        covered = truth.between(table["lower"], table["upper"])
        rows.append(
            {
                "family": family,
                "fit": name,
                "RMSE": ((table["estimate"] - truth)[:6] ** 2).mean(),
                "β": covered[:6].mean(),
                "σ": covered[6:].mean(),
                "effects": ((own["lower"] < effects) & (effects < own["upper"])).mean(),
            }
        )
    return rows


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    names = sys.argv[2:] or ["poisson", "negative_binomial", "gamma"]
    cases = [(name, k) for name in names for k in range(count)]
    runs = pd.DataFrame([row for rows in in_parallel(trial, cases) for row in rows])
    table = runs.groupby(["family", "fit"], sort=False).mean()
    show("Coverage of 95% intervals (target 0.93 to 0.97)", table.assign(RMSE=table["RMSE"] ** 0.5))
