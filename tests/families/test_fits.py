"""Fitting counts and amounts, and what follows a fit."""

import re
from functools import cache, partial

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.model import fitter_of
from tests.support.assertions import (
    assert_mean,
    assert_recovers,
    assert_same_posterior,
    assert_usually,
)
from tests.support.families import BETA, SIGMA, TIMES, model_of, sample
from tests.support.helpers import (
    ROOT,
    TABLE,
    WEATHER,
    alarms,
    design_of,
    flights,
    laplace,
    quietly,
    short_fit,
)
from tests.support.marks import nuts, slow, statistical
from tests.support.stays import STATES, series

each_family = pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])


def truth(family):
    return [*BETA.ravel(), SIGMA][: 4 + (family != "poisson")]


@statistical
@each_family
@pytest.mark.parametrize("sojourns", [None, TIMES])
def test_the_truth_is_recovered_and_the_checks_pass(family, sojourns, tmp_path):
    @cache
    def fitted(seed):
        model = model_of(family, sample(family, 600, seed), sojourns=sojourns, groups="day")
        return quietly(model.fit_mle), *(laplace(model, likelihood=k) for k in ("auto", "robust"))

    assert_usually(lambda seed: fitted(seed)[1].likelihood, "exact")
    # 400 draws give a rough k.
    assert_usually(lambda seed: [alarms(fit, "sampler") for fit in fitted(seed)], [set()] * 3)
    fits = fitted(1)
    for fit in fits:
        assert_recovers(fit, truth(family))
        assert "log scale" in repr(fit)
        assert (fit.sigma is None) == (family == "poisson")
        assert (fit.predict(fit.data[:50])["lower"] >= 0).all()
        fit.save(tmp_path / "fit.nc")
        assert mb.load(tmp_path / "fit.nc").effects().equals(fit.effects())
    assert (fits[0].agreement is None) == bool(sojourns)
    assert np.isfinite(quietly(fits[2].loo).elpd)


@each_family
@pytest.mark.parametrize("sojourns", [None, TIMES])
def test_gradients_and_the_built_model(family, sojourns):
    noise = None if family == "poisson" else "~ x1"
    model = model_of(family, sample(family, 40), sojourns=sojourns, shared="x1", noise=noise)
    likelihood = Exact(design_of(model).rows)
    free = np.array([0.4, 1.8, 0.1, -1, 0.2])[: design_of(model).layout.size]
    value, gradient = likelihood.objective(free)
    steps = [
        likelihood.objective(free + h)[0] - likelihood.objective(free - h)[0]
        for h in 1e-5 * np.eye(len(free))
    ]
    assert_allclose(gradient, np.array(steps) / 2e-5, 1e-5, 1e-4)
    built = model.build()
    point = dict(zip(map(str, built.value_vars), [free[:3], *free[3:4], free[4:]], strict=False))
    assert_allclose(built.compile_logp(built["y"], mode="FAST_COMPILE")(point), value)


def test_one_state_is_a_generalised_linear_model():
    data, one = sample("poisson"), mb.Environment([[0]])
    model = mb.Model("y ~ x1", data, one, family="poisson")
    glm = sm.GLM(
        data["y"], sm.add_constant(data["x1"]), sm.families.Poisson(), exposure=data["duration"]
    )
    assert_allclose(model.fit_mle().beta[0], glm.fit().params, rtol=1e-6)
    assert_allclose(model.fit_mle().log_likelihood, glm.fit().llf)
    estimate = fitter_of(model).choose("robust", True).statistics[0]
    assert_allclose(estimate.value, glm.fit().params, rtol=1e-4)
    assert_allclose(estimate.sd, glm.fit(cov_type="HC0").bse, rtol=0.05)


@statistical
@nuts
@pytest.mark.parametrize(
    ("family", "likelihood"), [("negative_binomial", "exact"), ("poisson", "robust")]
)
def test_nuts_agrees_with_laplace(family, likelihood):
    model = model_of(family)
    fit = short_fit(model, likelihood=likelihood, draws=600)
    assert_same_posterior(fit, laplace(model, likelihood=likelihood, draws=2000))
    tree = fit.to_datatree(draws=50)
    assert (tree["prior_predictive"]["y"] % 1 == 0).all()
    assert_allclose(tree["posterior"]["sojourn"].sum("state")[0, 0], fit.data["duration"])


@statistical
@each_family
def test_responses_draw_from_their_density(family):
    grid = np.arange(0.0, 90) + 1e-9 * (family == "gamma")
    many = mb.Response.dist([1, 6], SIGMA, WEATHER, 2, "dry", "wet", family=family, size=20_000)
    draws = pm.draw(many, random_seed=1, mode="FAST_COMPILE")
    weights = np.exp(
        mb.response_logpdf(grid, [1, 6], SIGMA, WEATHER, 2, "dry", "wet", family=family)
    )
    assert_mean(np.column_stack([draws, draws**2]), [weights @ grid, weights @ grid**2])


@statistical
@each_family
def test_effects_means_and_the_split_are_on_the_responses_scale(family):
    data = sample(family, 3000)
    model = model_of(family, data)
    drift = np.exp(np.column_stack([np.ones(3000), data["x1"]]) @ BETA)
    expected = np.average(drift, axis=0, weights=data["duration"])
    mle, post = model.fit_mle(), laplace(model, draws=1500)
    for fit in (mle, post):
        effects, gap = fit.effects(), fit.effects(baseline="dry")
        assert (abs(effects["estimate"] - expected) < 4 * effects["sd"]).all()
        assert_allclose(gap["estimate"], np.diff(effects["estimate"]))
        assert_allclose(
            fit.predict(data[:3], interval="mean")["mean"], fit.predict(data[:3])["mean"]
        )
    assert_allclose(mle.effects()["sd"], post.effects()["sd"], rtol=0.15)
    u = (drift * data[list(TIMES.values())]).sum(axis=1)
    mean = (drift * WEATHER.sojourn_mean(data["duration"], data["start"], data["end"])).sum(axis=1)
    parts = np.column_stack([(data["y"] - u) ** 2, (u - mean) ** 2]) / data[["duration"]].to_numpy()
    assert_mean(parts, mle.variance_split()["estimate"][:2], sds=6)


def test_a_change_of_units_moves_only_the_intercepts():
    data = sample("gamma")
    scaled = data.assign(y=data["y"] * 1e9, x1=data["x1"] / 1000)
    first, second = (laplace(model_of("gamma", rows)) for rows in (data, scaled))
    assert_allclose(second.effects(), first.effects() * 1e9, rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("poisson", -1, "-1.0 at row 7.*whole numbers.*'gaussian'"),
        ("negative_binomial", 2.5, "2.5 at row 7.*whole numbers.*'gamma'"),
        ("gamma", 0, "0.0 at row 7.*above 0.*'negative_binomial'"),
        ("normal", 1, "family='normal' is not known"),
    ],
)
def test_impossible_responses(family, value, message):
    y = TABLE["k"].astype(float).mask(TABLE.index == 7, value)
    with pytest.raises(mb.InputError, match=message):
        model_of(family, TABLE.assign(y=y))
    with pytest.raises(mb.InputError, match=message):
        mb.response_logpdf(y, [1, 2], 1, WEATHER, 1, "dry", family=family)
    with pytest.raises(mb.InputError, match=message), pm.Model():
        mb.Response("y", [1, 2], 1, WEATHER, 1, "dry", family=family, observed=y)


@slow
def test_the_table_of_combinations_is_true():
    page = (ROOT / "docs" / "families.md").read_text(encoding="utf-8")
    lines = re.findall(r"^\| `(.*)`" + 5 * r" \| (yes|no)" + r" \|$", page, re.MULTILINE)
    assert len(lines) > 8
    runs = series(1, 4, 20).rename(columns={"x": "x1", "unit": "day"})
    cases = [
        (
            partial(model_of, family, sample("poisson" if family == "poisson" else "gamma", 60)),
            TIMES,
        )
        for family in ("gaussian", "poisson", "gamma")
    ]
    phased = mb.estimate_rates(runs, phases=2, unit="day")
    cases += [(partial(mb.Model, "y ~ x1", runs, phased), {s: f"sojourn_{s}" for s in STATES})]
    cases += [(partial(model_of, "gaussian", sample("gamma", 60), lumps=["wet"]), TIMES)]
    for call, *answers in lines:
        for (make, times), answer in zip(cases, answers, strict=True):
            names = {"times": times, "model": make(), "Model": make}
            code = call.replace("fit(", "model.build(").replace("fit_", "model.fit_")
            if answer == "yes":
                assert quietly(eval, code, names) is not None
            else:
                with pytest.raises(mb.InputError, match="Use "):
                    eval(code, names)


def test_the_flights():
    data, formula = flights(), "y ~ scheduled + hour"
    options = {"family": "negative_binomial", "groups": "week"}
    fit = quietly(mb.Model(formula, data, **options).fit_mle)
    # An independent prototype, which took 41 points for each row's sojourns, gave these.
    assert abs(fit.log_likelihood + 12_046) < 6
    assert fit.sigma == pytest.approx(0.55, abs=0.01)
    times = {state: f"sojourn_{state}" for state in fit.environment.states}
    known = mb.Model(formula, data, sojourns=times, **options).fit_mle()
    assert_allclose(fit.effects()["estimate"], known.effects()["estimate"], rtol=0.05)
