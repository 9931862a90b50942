import numpy as np
import pandas as pd
import pytest

import mmlr_bayes as mb
from tests.support.helpers import quietly
from tests.support.levels import ROWS
from tests.support.panels import LEVELLED, SHOPS


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (LEVELLED, ROWS.assign(id=1), "needs several units"),
        (LEVELLED, ROWS.assign(id=ROWS.index), "units with several rows"),
        (LEVELLED, ROWS.assign(id=ROWS["id"].mask(ROWS.index == 4)), "'id' at row 4"),
        ("y ~ x + (1 | ID)", ROWS, "no column 'ID'.*Did you mean 'id'"),
        ("y ~ (x | id)", ROWS, "Slopes that vary"),
        ("y ~ (1 + x | id)", ROWS, "Slopes that vary"),
        ("y ~ (x + 1 | id)", ROWS, "Slopes that vary"),
        ("y ~ x | id", ROWS, "with the brackets"),
        ("y ~ x + 1 | id", ROWS, "with the brackets"),
        ("y ~ (1 | id) + (1 | start)", ROWS, "only one column can have levels"),
        ("y ~ (1 | id/start)", ROWS, "bare name of one column"),
        ("y ~ (1 | C(id))", ROWS, "bare name of one column"),
        ("y ~ (1 |", ROWS, "bare name of one column"),
        ("y ~ x * (1 | id)", ROWS, "must stand by itself"),
        ("y ~ 0 + (1 | id)", ROWS, "must stand by itself"),
        ("y ~ C(id) + (1 | id)", ROWS, "a coefficient of its own"),
        ("y ~ C(id)", pd.concat([ROWS] * 20).assign(id=np.arange(7200)), r"write \(1 \| id\)"),
    ],
)
def test_bad_input(formula, data, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(formula, data, SHOPS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit_mle(), r"fit_mle\(\) is not built.*fit\('robust'\)"),
        (lambda model: model.fit("moments"), "not built for levels"),
        (lambda model: model.fit(method="laplace"), "exact likelihood is not built"),
        (lambda model: model.fit(marginalize=False), "marginalize=False is not built"),
        (lambda model: model.update(noise="~ (1 | id)"), "model's own formula"),
        (lambda model: model.update(environment=None, covariates="~ (1|id)"), "own formula"),
        (lambda model: model.update(priors={"spread": mb.Prior("Normal")}), "negative spread"),
        (lambda model: model.update("I(y**2) ~ 0 + x + (1|id)", family="gamma"), "intercept"),
        (lambda model: quietly(model.update("y ~ x").fit_gls).levels(), "has no levels"),
    ],
)
def test_what_is_not_built_is_refused(call, message):
    with pytest.raises(mb.InputError, match=message):
        call(mb.Model(LEVELLED, ROWS, SHOPS))
