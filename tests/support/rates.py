from functools import cache

import mmlr_bayes as mb
from tests.support.helpers import WEATHER, laplace, short_fit
from tests.support.schemes import DEAD, UNSURE, patients

PAIRS = [("dry", "wet"), ("wet", "dry")]
LIFE = [("well", "ill"), ("ill", "well"), ("well", "dead"), ("ill", "dead")]
ROWS = mb.simulate(WEATHER, [[1, 6]], 2, n=300, duration=2, seed=1)


def copied(rows, times=4):
    return rows.loc[rows.index.repeat(times)].reset_index(names="day")


@cache
def cohort():
    data = patients(600, 1, slope=0.6)
    options = {"allowed": LIFE, "covariates": {LIFE[0]: "~ age"}, **DEAD, **UNSURE}
    return data.assign(id=data.index // 3), mb.estimate_rates(data, priors="weak", **options)


NO_ROWS = {"max_memory": 1e-9}  # Nothing here looks at the draws for each row.
FITS = {
    "gls": lambda model: model.fit_gls(),
    "ml": lambda model: model.fit_mle(),
    "exact": lambda model: laplace(model, draws=2000, **NO_ROWS),
    "moments": lambda model: laplace(model, likelihood="moments", draws=2000, **NO_ROWS),
    "robust": lambda model: laplace(model, likelihood="robust", draws=2000, **NO_ROWS),
    "paths": lambda model: short_fit(model, marginalize=False, draws=1500, **NO_ROWS),
}
