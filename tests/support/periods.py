from functools import cache

import numpy as np

import mmlr_bayes as mb
from mmlr_bayes.chain.jumps import ANY, jump_marks
from tests.support.helpers import laplace, quietly

MARKS = jump_marks([(0, 1), (ANY, 2)], 3)
MORTAL = mb.Environment({("well", "ill"): 0.3, ("ill", "well"): 0.2, ("ill", "dead"): 0.25})
LUMPS = {("well", "ill"): 4, "dead": 9}


@cache
def patients(family="gaussian"):
    """A fit with a death, two lumps, an age that matters, and rows of half a year or more."""
    rng, beta = np.random.default_rng(1), np.array([[1, 2], [0.1, 0.3]])
    data = {"age": rng.standard_normal(3000), "start": rng.choice(["well", "ill"], 3000)}
    options = {"period": 0.5, "inactive": ["dead"], "family": family}
    duration = rng.integers(1, 5, 3000) / 2
    rows = mb.simulate(MORTAL, beta, 0.3, data, duration=duration, lumps=LUMPS, seed=rng, **options)
    model = quietly(mb.Model, "y ~ age", rows, MORTAL, lumps=list(LUMPS), **options)
    fit = (
        quietly(model.fit_gls, "variance")
        if family == "gaussian"
        else laplace(model, likelihood="auto")
    )
    return rows, fit
