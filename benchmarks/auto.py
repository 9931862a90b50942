"""The choice, error and coverage of fit("auto") as the noise departs from the model.

python benchmarks/auto.py [DATA SETS]. Posteriors are by the Laplace method, for speed.
"""

import sys

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import BETA, ENV, FORMULA, in_parallel, scores, show

ROWS = 600
# σ, and the misfit: the sd of the log of lognormal noise, whose size also follows the mean.
CASES = [
    (1, 0),
    (20, 0),
    (20, 0.25),
    (20, 0.5),
    (20, 0.75),
    (20, 1),
    (20, 1.5),
    (5, 0.75),
    (5, 1.5),
]


def trial(sigma, misfit, number):
    rng = np.random.default_rng([sigma, int(100 * misfit), number])
    data = mb.simulate(ENV, BETA, 0, mb.datasets.paper_design(ROWS, rng), seed=rng)
    noise = rng.standard_normal(ROWS)
    if misfit:
        size = (data["y"] / data["duration"]).clip(lower=0) ** misfit
        noise = np.expm1(misfit * noise - misfit**2 / 2) / np.sqrt(np.expm1(misfit**2))
        noise = noise * size / np.sqrt(np.mean(size**2))
    data["y"] += sigma * np.sqrt(data["duration"]) * noise
    model = mb.Model(FORMULA, data, ENV)
    options = {"method": "laplace", "draws": 400, "seed": number, "progressbar": False}
    with collect_warnings():
        fits = {"auto": model.fit("auto", **options)}
        for name in ("exact", "robust"):
            fits[name] = (
                fits["auto"] if fits["auto"].likelihood == name else model.fit(name, **options)
            )
    row = {"σ": sigma, "misfit": misfit, "picks exact": fits["auto"].likelihood == "exact"}
    for name, fit in fits.items():
        error, covered = scores(fit)
        row |= {f"RMSE {name}": error, f"cover {name}": covered.mean()}
    return row


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 25
    cases = [(*case, k) for case in CASES for k in range(count * (4 if case == (1, 0) else 1))]
    table = pd.DataFrame(in_parallel(trial, cases)).groupby(["σ", "misfit"], sort=False).mean()
    table[table.filter(like="RMSE").columns] **= 0.5
    show("Targets on the first line: picks exact 0.93, covers 0.93", table)
