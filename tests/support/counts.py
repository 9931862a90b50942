import numpy as np

import mmlr_bayes as mb
from tests.support.helpers import WEATHER


def counts(drift, n, seed, family="poisson", slope=None):
    beta = [[np.log(drift) if drift else -60, np.log(2)], *[[slope, slope]] * (slope is not None)]
    return mb.simulate(WEATHER, beta, 0.4, n=n, seed=seed, family=family)


def by_category(lone):
    data = counts(1, 400, 1).assign(g=np.resize(["m", "n"], 400), h=np.resize([1, 1, 2, 2], 400))
    return data.assign(g=data["g"].mask(data.index < 20, lone), y=data["y"] * (data.index >= 20))
