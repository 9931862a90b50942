import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mmlr_bayes as mb
from mmlr_bayes.estimators.search import pilot_whitening, relabellings
from tests.support.assertions import assert_recovers, assert_usually
from tests.support.helpers import (
    BETA,
    ENV,
    FORMULA,
    design_of,
    flights,
    laplace,
    paper_model,
    quietly,
    simulated,
    true_sojourns,
)
from tests.support.marks import statistical


def log_likelihood(data, kind, theta):
    drift = np.column_stack([np.ones(len(data)), data[["x1", "x2"]]]) @ theta[:9].reshape(3, 3)
    spans = data["duration"], data["start"], data["end"]
    if kind == "exact":
        return mb.response_logpdf(data["y"], drift, abs(theta[9]), ENV, *spans).sum()
    variance = theta[9] ** 2 * spans[0] + np.einsum(
        "na,nab,nb->n", drift, ENV.sojourn_cov(*spans), drift
    )
    return stats.norm.logpdf(
        data["y"], (drift * ENV.sojourn_mean(*spans)).sum(axis=1), variance**0.5
    ).sum()


@statistical
@pytest.mark.parametrize("kind", ["exact", "moments"])
def test_the_estimate_is_a_maximum_near_the_truth(kind):
    data = simulated(600, 2)
    fit = mb.Model(FORMULA, data, ENV).fit_mle(kind)
    theta, sd = fit.summary()[["estimate", "sd"]].to_numpy().T
    assert_allclose(fit.log_likelihood, log_likelihood(data, kind, theta))
    assert_allclose(fit.aic, 20 - 2 * fit.log_likelihood)
    for step in np.vstack([np.diag(sd), -np.diag(sd)]) * 0.01:
        assert log_likelihood(data, kind, theta + step) < fit.log_likelihood
    assert_recovers(fit, [*BETA.ravel(), 1])


@statistical
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_search_does_as_well_as_a_start_at_the_truth(seed):
    """With 100 rows the likelihood is rough, and now and then a mode is missed by a little."""

    def as_good(seed):
        data = simulated(100, seed)
        oracle = optimize.minimize(
            lambda theta: -log_likelihood(data, "exact", theta),
            np.append(BETA, 1),
            options={"gtol": 0.05},
        )
        return quietly(mb.Model(FORMULA, data, ENV).fit_mle).log_likelihood > -oracle.fun - 1e-3

    assert_usually(as_good, seed=seed)


@statistical
def test_ordinary_rows_cost_no_further_search():
    rows = design_of(paper_model(600)).rows
    assert relabellings(rows, pilot_whitening(rows), np.append(BETA, 0)[None]) == []


def test_a_very_long_fit_warns_first():
    env = mb.Environment(1 - np.eye(10))
    data = mb.simulate(env, [np.arange(10)], 1, n=2000, duration=100, seed=1)
    model = mb.Model("y ~ 1", data, env)
    for call in (model.fit, model.fit_mle):
        with pytest.raises(mb.MMLRWarning, match="very long"):  # Warnings are errors here.
            call()


FITS = {
    "variance": lambda model: model.fit_gls("variance"),
    "moments": lambda model: model.fit_mle("moments"),
    "exact": lambda model: model.fit_mle(),
    "laplace": laplace,
}


@statistical
@pytest.mark.parametrize("method", FITS)
def test_shared_terms_and_a_noise_formula(method):
    beta = np.array([[0, 2, 4], [1, 3, 6], [5, 5, 5]])
    design = mb.datasets.paper_design(1500, 1)
    sigma = 6 * np.exp(0.3 * (design["x1"] - design["x1"].mean()))
    data = mb.simulate(ENV, beta, sigma, design, seed=2)
    fit = FITS[method](mb.Model(FORMULA, data, ENV, shared=["x2"], noise="~ x1"))
    assert list(fit.summary().index[-3:]) == ["beta[x2]", "sigma", "noise[x1]"]
    assert fit.beta.loc["x2"].nunique() == 1
    assert_recovers(fit, [0, 2, 4, 1, 3, 6, 5, 6, 0.3])
    noise = fit.variance_split().loc["noise"]
    assert abs(noise["estimate"] - np.mean(sigma**2)) < 4 * noise["sd"]
    prediction = fit.predict(data, 0.9)
    for part in (data["x1"] < 3.5, data["x1"] > 6):
        inside = data["y"].between(prediction["lower"], prediction["upper"])[part]
        assert abs(inside.mean() - 0.9) < 4 * 0.3 / np.sqrt(len(inside))


@statistical
@pytest.mark.parametrize("method", ["variance", "moments"])
def test_noise_by_state(method):
    data = simulated(4000, 1, sigma={0: 5, 1: 10, 2: 20})
    fit = FITS[method](mb.Model(FORMULA, data, ENV, noise_by_state=True))
    assert_recovers(fit, [*BETA.ravel(), 5, 10, 20])
    assert list(fit.sigma.index) == [0, 1, 2]
    noise = fit.variance_split().loc["noise"]
    assert (
        abs(noise["estimate"] - np.mean(true_sojourns(data) @ [25, 100, 400] / data["duration"]))
        < 4 * noise["sd"]
    )


def test_flights():
    data = flights()
    formula, env = "y ~ scheduled + hour", mb.estimate_rates(data).environment
    measured = {state: f"sojourn_{state}" for state in env.states}
    known = mb.Model(formula, data, env, sojourns=measured, groups="week").fit_gls().beta
    known = known.loc["Intercept"]
    assert set(data["duration"]) == {3, 4, 5, 6, 7}
    # An independent cut of the same source into other windows gave these.
    assert_allclose(known, [3.9, 6.5, 9.6], rtol=0.06)
    by_day = quietly(mb.Model(formula, data, env, groups="day").fit_mle)
    assert "disagrees with GLS" in " ".join(repr(by_day).split())
    better = mb.Model(
        formula, data, env, groups="week", noise="~ scheduled + hour", noise_by_state=True
    )
    assert_allclose(better.fit_mle("moments").beta.loc["Intercept"], known, rtol=0.1)
