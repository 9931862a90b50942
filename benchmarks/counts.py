"""The robust posterior of a count drift that is near zero.

python benchmarks/counts.py [DATA SETS]. One state's drift is 2, and the other's is the one scored.
"""

import sys

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import in_parallel, show

ENV = mb.Environment({("quiet", "busy"): 0.3, ("busy", "quiet"): 0.5})
MODELS = {
    "Poisson, by NUTS": ("poisson", 0, {"draws": 1000, "chains": 1}),
    "Negative binomial with a slope, by Laplace": ("negative_binomial", 0.3, {"method": "laplace"}),
}


def trial(name, rows, drift, number):
    family, slope, options = MODELS[name]
    beta = [np.log([drift, 2]), [slope, slope]][: 1 + bool(slope)]
    seed = np.random.default_rng([number, rows, round(100 * drift)])
    data = mb.simulate(ENV, beta, 0.4, n=rows, seed=seed, family=family)
    model = mb.Model("y ~ x1" if slope else "y ~ 1", data, ENV, family=family)
    with collect_warnings():
        fit = model.fit("robust", seed=seed, progressbar=False, **options)
        own, gls = (each.effects().loc["quiet"] for each in (fit, model.fit_gls()))
    if slope:
        drift *= np.average(np.exp(slope * data["x1"]), weights=data["duration"])
    return {
        "covers": own["lower"] <= drift <= own["upper"],
        "GLS covers": gls["lower"] <= drift <= gls["upper"],
        "upper": own["upper"],
        "GLS upper": gls["upper"],
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for name in MODELS:
        cells = [(name, n, drift) for n in (200, 2000) for drift in (0.02, 0.2, 2)]
        cases = [(*cell, k) for cell in cells for k in range(count)]
        index = pd.MultiIndex.from_tuples([case[1:3] for case in cases], names=["rows", "drift"])
        runs = pd.DataFrame(in_parallel(trial, cases), index).groupby(["rows", "drift"])
        table = runs.mean().join(runs[["upper", "GLS upper"]].max().add_prefix("largest "))
        show(f"{name}: coverage (target 0.93 or more) and mean upper limits", table)
