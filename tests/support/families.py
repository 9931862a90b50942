import numpy as np

import mmlr_bayes as mb
from tests.support.helpers import WEATHER

BETA, SIGMA = np.array([[0.5, 2], [0.3, -0.2]]), 0.4
TIMES = {state: f"sojourn_{state}" for state in WEATHER.states}


def sample(family, n=300, seed=1, beta=BETA):
    data = mb.simulate(WEATHER, beta, SIGMA, n=n, seed=seed, family=family)
    return data.assign(day=data.index // 5)


def model_of(family, data=None, **options):
    data = sample(family) if data is None else data
    return mb.Model("y ~ x1", data, WEATHER, family=family, **options)
