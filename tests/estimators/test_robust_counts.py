"""The robust posterior under a log link, where a drift is near zero or is zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mmlr_bayes as mb
from mmlr_bayes.estimators import equations
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.model import fitter_of
from mmlr_bayes.results.fit import fitted_of
from tests.support.counts import by_category, counts
from tests.support.helpers import WEATHER, design_of, laplace, quietly, short_fit
from tests.support.marks import nuts, statistical

TIMES = {state: f"sojourn_{state}" for state in WEATHER.states}


def limits_on_a_grid(model):
    """Integrate a Poisson posterior of two intercepts, for the first drift's 95% interval."""
    quiet, busy = np.linspace(-14, 1.5, 160), np.linspace(0.1, 1.3, 25)
    grid = np.stack(np.meshgrid(quiet, busy, indexing="ij"), axis=2).reshape(-1, 2)
    log_posterior = Robust(design_of(model).rows).totals(grid) + fitter_of(model).priors.logpdf(
        grid
    ).sum(axis=1)
    mass = special.softmax(log_posterior).reshape(len(quiet), -1).sum(axis=1)
    return np.exp(np.interp([0.025, 0.975], np.cumsum(mass) - mass / 2, quiet))


@statistical
@pytest.mark.parametrize(("drift", "sojourns"), [(0.02, None), (0.2, None), (0.02, TIMES)])
def test_intervals_cover_a_small_drift_and_end_near_those_of_gls(drift, sojourns):
    limits, theirs = [], []
    for seed in range(60):
        data = counts(drift, 200, seed)
        model = mb.Model("y ~ 1", data, WEATHER, family="poisson", sojourns=sojourns)
        limits.append(limits_on_a_grid(model))
        theirs.append(quietly(model.fit_gls).effects().loc["dry", "upper"])
    lower, upper = np.transpose(limits)
    assert np.sum((lower < drift) & (drift < upper)) >= stats.binom.ppf(1e-3, 60, 0.95)
    assert upper.max() < drift + 0.5
    assert upper.mean() < 1.25 * np.mean(theirs)


@statistical
@nuts
def test_the_sampler_finds_that_posterior():
    model = mb.Model("y ~ 1", counts(0.02, 200, 1), WEATHER, family="poisson")
    fit = short_fit(model, likelihood="robust", draws=2000)
    draws = np.exp(fit.idata["posterior"]["beta"].to_numpy()[..., 0, 0]).ravel()
    error = np.sqrt(0.025 * 0.975 / fit.summary()["ess"].min())
    assert_allclose(
        (draws[:, None] > limits_on_a_grid(model)).mean(0), [0.975, 0.025], 0, 4 * error
    )


@statistical
@nuts
def test_a_category_without_events_gets_the_upper_limit_of_its_likelihood():
    data = by_category("z")
    model = mb.Model("y ~ g", data, WEATHER, family="poisson", shared="g")
    fit = short_fit(model, likelihood="robust", draws=1000)
    # The rows would give this many events as the first category, and gave none.
    expected = fit.predict(data[:20].assign(g="m"), interval="mean")["mean"].sum()
    upper = fit.summary().loc["beta[g[T.z]]", "upper"]
    assert 0.3 < expected * np.exp(upper) < 4


@statistical
@pytest.mark.parametrize("family", ["negative_binomial", "gamma"])
def test_a_sample_of_the_rows_stands_in_for_all(family, monkeypatch):
    data = counts(0.1, 3000, 1, family, slope=0.5)
    data["g"] = np.where(data.index % 150, "usual", "rare")
    model = mb.Model("y ~ x1 + g", data, WEATHER, family=family, shared="g")
    fit = laplace(model, likelihood="robust", max_memory=1e-9)
    sampled = fitted_of(fit).likelihood.totals(fitted_of(fit).fixed_rate_draws.theta[0])
    monkeypatch.setattr(equations, "_LEAST_POINTS", len(data))
    whole = Robust(design_of(model).rows)
    assert len(fitted_of(fit).likelihood.equations.points) < len(whole.equations.points) / 9
    # An error of this sd in the log-density moves no mean by more than this share of its sd.
    assert np.std(whole.totals(fitted_of(fit).fixed_rate_draws.theta[0]) - sampled) < 0.1


def test_the_built_model_is_the_likelihood_with_shared_terms_and_an_inactive_state():
    import pytensor

    env = mb.datasets.paper_environment()
    options = {"family": "negative_binomial", "inactive": [1]}
    data = mb.simulate(env, [[0, 1], [0.3, 0.3]], 0.4, n=400, seed=1, **options)
    model = mb.Model("y ~ x1", data, env, shared="x1", **options)
    built, theta = model.build("robust"), np.array([0.2, 0.8, 0.1, 0.5])
    logp = built.logp(built.potentials)
    outputs = [logp, *pytensor.grad(logp, built.value_vars)]
    point = {"beta_0": theta[:3], "sigma_log__": np.log(theta[3])}
    theirs = built.compile_fn(outputs, inputs=built.value_vars, mode="FAST_COMPILE")(point)
    value, gradient = Robust(design_of(model).rows).value_and_gradient(theta)
    assert_allclose(np.concatenate([np.ravel(p) for p in theirs]), [value, *gradient], rtol=1e-7)


@statistical
def test_a_quiet_state_with_groups_deaths_and_estimated_rates_survives_saving(tmp_path):
    life = mb.Environment({("well", "ill"): 0.4, ("ill", "well"): 0.3, ("ill", "dead"): 0.3})
    options = {"family": "poisson", "exact_entry": ["dead"]}
    start = np.resize(["well", "ill"], 900)
    data = mb.simulate(life, [[-4, 1]], 0, n=900, duration=1, start=start, seed=1, **options)
    data = data.assign(id=data.index // 3, age=np.resize([50, 60, 70, 80, 90], 900))
    allowed = [("well", "ill"), ("ill", "well"), ("ill", "dead")]
    rates = mb.estimate_rates(data, allowed=allowed, exact_entry=["dead"], covariates="~ age")
    fit = laplace(mb.Model("y ~ 1", data, rates, groups="id", **options), likelihood="robust")
    effects = fit.effects()
    assert (effects["lower"][::-1][:2] < np.exp([-4, 1])).all()
    assert effects.loc["well", "upper"] < 0.25
    fit.save(tmp_path / "fit.nc")
    new = pd.DataFrame({"age": [60], "start": "well", "duration": 5})
    again = mb.load(tmp_path / "fit.nc")
    assert again.predict(new).equals(fit.predict(new))
    assert again.loo().elpd == fit.loo().elpd
