"""Held-out scores: the coverage of their intervals, and their cost beside one fit.

python benchmarks/validation.py [DATA SETS]. Posteriors are by the Laplace method.
"""

import sys

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import BETA, ENV, FORMULA, in_parallel, show, timed

QUIET = {"progressbar": False}
FITS = {
    "GLS": lambda model: model.fit_gls(),
    "robust": lambda model: model.fit("robust", method="laplace", seed=1, **QUIET),
    "exact": lambda model: model.fit(method="laplace", seed=1, **QUIET),
}


def panel(seed, units=60, rows=40):
    """Follow each unit along one Markov path, in rows of length 2."""
    rng = np.random.default_rng(seed)
    design = mb.datasets.paper_design(units * rows, rng)
    design = design.assign(duration=2.0, unit=np.arange(units).repeat(rows))
    return mb.simulate(ENV, BETA, 5, data=design, unit="unit", seed=rng)


def model_of(data):
    return mb.Model(FORMULA, data, unit="unit", time="time", groups="unit")


def trial(number):
    found = []
    with collect_warnings():
        model = model_of(panel(number))
        for name in ("GLS", "robust"):
            fit = FITS[name](model)
            for by, rows in [("groups", 1), ("groups", 10), ("time", 1), ("time", 10)]:
                held = fit.validate(by, 2 * rows if rows > 1 else None, seed=number, **QUIET)
                line = {"coverage": held.table.loc["model", "coverage"]}
                line["called wrong"] = "intervals are too" in str(held)
                found.append({"fit": name, "by": by, "rows": rows, **line})
    return pd.DataFrame(found)


def times():
    data, found = panel(1), {}
    for name, fit in FITS.items():
        with collect_warnings():
            ready = fit(model_of(data))
            ready.validate(**QUIET)
            once = timed(lambda fit=fit: fit(model_of(data)).predict(data), 3)[0]
            folds = timed(lambda ready=ready: ready.validate(**QUIET), 3)[0]
        found[name] = {"one fit": once, "five folds": folds, "ratio": folds / once}
    show(f"Seconds for {len(data):,} rows (target ratio 7)", pd.DataFrame(found).T)


if __name__ == "__main__":
    times()
    tables = in_parallel(trial, [(k,) for k in range(int(sys.argv[1]) if sys.argv[1:] else 40)])
    show("90% intervals", pd.concat(tables).groupby(["fit", "by", "rows"]).mean())
