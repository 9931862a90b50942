import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.likelihood.exact import Exact
from tests.support.assertions import assert_recovers
from tests.support.helpers import WEATHER, design_of, laplace, quietly
from tests.support.marks import statistical

WARD_BETA = np.array([[-1, 0.5], [-0.7, -1.2]])


@pytest.fixture(scope="module")
def wards():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x1": rng.normal(size=500), "beds": rng.integers(1, 40, 500)})
    formula = "y ~ x1 + offset(np.log(beds))"
    return formula, mb.simulate(
        WEATHER, WARD_BETA, 1, table, formula=formula, seed=1, family="poisson"
    )


def test_an_offset_matches_a_glm(wards):
    formula, table = wards
    fit = quietly(mb.Model(formula, table, mb.Environment([[0]]), family="poisson").fit_mle)
    x, exposure = sm.add_constant(table["x1"]), table["beds"] * table["duration"]
    glm = sm.GLM(table["y"], x, sm.families.Poisson(), exposure=exposure).fit()
    assert_allclose(fit.beta[0], glm.params, rtol=1e-5)
    assert_allclose(fit.predict(table[:5])["mean"], glm.fittedvalues[:5], rtol=1e-5)
    assert_allclose(
        fit.effects()["estimate"], glm.fittedvalues.sum() / table["duration"].sum(), rtol=1e-5
    )


@statistical
def test_an_exposure_multiplies_the_drifts_of_every_fit(wards, tmp_path):
    formula, table = wards
    model = mb.Model(formula, table, WEATHER, family="poisson")
    post = laplace(model, likelihood="robust")
    assert_recovers(post, WARD_BETA.ravel())
    new = pd.DataFrame({"x1": 0.0, "beds": [3, 6], "duration": 2.0, "start": "dry"})
    for fit in (post, model.fit_gls()):
        fit.save(tmp_path / "fit.nc")
        again = mb.load(tmp_path / "fit.nc")
        assert_allclose(np.divide(*again.predict(new)["mean"]), 0.5)
        assert_allclose(2 * again.effects(new[:1]), again.effects(new[1:]))
        assert_allclose(again.residuals, fit.residuals)
        assert not [f for f in fit.diagnose() if "could not be run" in f.message]
    built, exact = model.build(), Exact(design_of(model).rows)
    logp = built.compile_logp(built["y"], mode="FAST_COMPILE")({"beta": WARD_BETA})
    assert_allclose(logp, exact.objective(WARD_BETA.ravel())[0])


def test_a_gaussian_offset_is_added_to_the_drift(wards):
    table = mb.simulate(WEATHER, WARD_BETA, 1, n=300, seed=1).assign(z=np.arange(300) % 7)
    shifted = table.assign(y=table["y"] + table["z"] * table["duration"])
    plain, moved = (
        mb.Model("y ~ x1", table, WEATHER),
        mb.Model("y ~ x1 + offset(z)", shifted, WEATHER),
    )
    for fit in (lambda m: m.fit_gls(), lambda m: m.fit_gls("variance"), lambda m: m.fit_mle()):
        assert_allclose(fit(moved).summary(), fit(plain).summary(), rtol=1e-3, atol=1e-4)
    with pytest.warns(mb.MMLRWarning, match="added to the drift"):
        mb.Model(wards[0], wards[1], WEATHER)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1:offset(beds)", {}, "a term by itself"),
        ("y ~ x1", {"noise": "~ offset(beds)"}, "a term by itself"),
        ("y ~ offset(beds, x1)", {}, "one expression"),
        ("y ~ offset(np.log(beds - 1))", {}, "infinite or undefined"),
        ("y ~ offset(10 * beds)", {"family": "poisson"}, "logarithm of an exposure"),
    ],
)
def test_bad_offsets_are_refused(wards, formula, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(formula, wards[1], WEATHER, **options)
