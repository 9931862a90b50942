from functools import cache

import numpy as np

import mmlr_bayes as mb
from tests.support.helpers import laplace, quietly
from tests.support.marks import only_if_statistical
from tests.support.panels import LEVELLED, SHOPS, shops

ROWS = shops(1, 30, 12)
NAMED = ROWS.assign(id=np.array([f"shop {k}" for k in range(30)])[ROWS["id"]])
MEASURED = {"idle": "sojourn_idle", "busy": "sojourn_busy"}
NEW = {"x": [0.0], "duration": [2.0], "start": ["idle"]}


def robust(data, formula=LEVELLED, env=SHOPS, **options):
    return laplace(
        quietly(mb.Model, formula, data, env, **options), likelihood="robust", draws=1000
    )


def weighted(data, formula=LEVELLED, env=SHOPS, **options):
    return quietly(mb.Model(formula, data, env, **options).fit_gls, "variance")


@cache
def named(kind="robust"):
    model = mb.Model(LEVELLED, NAMED)
    return robust(NAMED, env=None) if kind == "robust" else quietly(model.fit_gls, kind)


@cache
def exact():
    model = mb.Model(LEVELLED, NAMED)
    return quietly(model.fit, draws=500, chains=2, seed=1, progressbar=False)


def finding(fit, check="levels"):
    return next(found for found in fit.diagnose() if found.check == check)


@only_if_statistical
def assert_levels_recovered(fit, data):
    table = fit.levels()
    z = (table["estimate"] - data.groupby("id")["level"].first()) / table["sd"]
    assert z.notna().all()
    # The levels share the intercept's error, so their mean is one more normal variable.
    assert abs(z.mean()) < 4
    assert z.std() < 1.5
