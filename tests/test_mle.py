import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mmlr_bayes as mb
from mmlr_bayes.checks.maximum import competitors
from mmlr_bayes.estimators.search import BestMode, Mode, pilot_whitening, relabellings

from helpers import (
    BETA,
    ENV,
    FORMULA,
    assert_recovers,
    assert_usually,
    flights,
    laplace,
    paper_model,
    quietly,
    simulated,
    true_sojourns,
)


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


def test_a_collapse_is_reported():
    model = mb.Model(FORMULA, simulated(150, 1, sigma=0), ENV)
    with pytest.warns(mb.MMLRWarning, match="collapsed to 0"):
        fit = model.fit_mle()
    assert fit.sigma < 0.01
    assert np.isnan(fit.summary().loc["sigma", "sd"])
    assert not fit.diagnose().ok


def test_a_boundary_keeps_its_coefficients():
    """These rows spread less than their sojourns alone would make them, so σ is best at 0."""
    env = mb.Environment([[0, 2], [2, 0]])
    data = mb.simulate(env, [[0, 10]], 0, n=400, duration=3, seed=1)
    data["y"] = data["y"].mean() + 0.9 * (data["y"] - data["y"].mean())
    shares = env.sojourn_mean(data["duration"], data["start"], data["end"])
    data["y"] += 3 * (shares[:, 1] - 1.5)
    with pytest.warns(mb.MMLRWarning, match="coefficients still stand"):
        summary = mb.Model("y ~ 1", data, env).fit_mle("moments").summary()
    assert summary["sd"].notna().tolist() == [True, True, False]


def unlabelled(rates, drifts, n, **options):
    env = mb.Environment(rates)
    data = mb.simulate(env, [drifts], 0.5, n=n, duration=np.resize([1, 2, 3], n), seed=1)
    return mb.Model("y ~ 1", data, env, **{"start": None, "end": None} | options)


def said(fit, check="maximum"):
    return " ".join(finding.message for finding in fit._findings if finding.check == check)


@pytest.mark.parametrize(
    ("rates", "drifts", "n", "likelihood", "states"),
    [
        ([[0, 0.3], [0.3, 0]], [1, 5], 1300, "exact", "0, 1"),
        ([[0, 0.3], [0.305, 0]], [1, 5], 400, "exact", "0, 1"),
        # The mean and the variance are the same for either sign of the drifts' difference.
        ([[0, 0.3], [0.9, 0]], [1, 5], 1300, "moments", "0, 1"),
        (0.2 * (1 - np.eye(3)), [0, 5, 10], 45, "exact", "0, 1, 2"),
        ([[0, 0.1, 0.1], [0.5, 0, 0.2], [0.5, 0.2, 0]], [0, 5, 10], 1300, "exact", "1, 2"),
    ],
)
def test_states_that_can_trade_places_are_named(rates, drifts, n, likelihood, states):
    model = unlabelled(rates, drifts, n)
    for fit in quietly(model.fit_mle, likelihood), laplace(model, likelihood=likelihood):
        assert f"The states {states} cannot be told apart" in said(fit)
    assert ("sampler", "ok") not in [finding[:2] for finding in fit._findings]


def test_states_that_something_tells_apart_are_not():
    like, priors = [[0, 0.3], [0.3, 0]], {"beta": mb.Prior("Normal", mu=[0, 6], sigma=1)}
    unlike = unlabelled([[0, 0.3], [0.9, 0]], [5, 1], 1300).fit_mle()
    assert_recovers(unlike, [5, 1, 0.5])
    # These two are the remedies that the warning gives.
    seen = unlabelled(like, [1, 5], 200, start="start", end="end").fit_mle()
    assert_recovers(seen, [1, 5, 0.5])
    told = unlabelled(like, [1, 5], 200, priors=priors).fit(method="laplace", seed=1)
    assert_recovers(told, [1, 5, 0.5])


def test_ordinary_rows_cost_no_further_search():
    rows = paper_model(600)._design.rows
    assert relabellings(rows, pilot_whitening(rows), np.append(BETA, 0)[None]) == []


def test_a_rival_competes_only_if_it_would_widen_an_interval():
    def best_mode(at, gap):
        best, other = (Mode(np.array([x]), -y, np.array([False])) for x, y in ((0, 0), (at, gap)))
        return BestMode.among([best, other, other], best, np.eye(1))

    assert best_mode(5, 4).lead == 4
    cases = [(5, 2.9), (1.5, 0.1), (5, 3.1), (1.5, 2.9), (0.5, 0)]
    assert [len(competitors(best_mode(*case))) for case in cases] == [1, 1, 0, 0, 0]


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


def test_the_agreement_check():
    assert_usually(lambda seed: paper_model(600, seed).fit_mle().agreement.p_value > 0.01, seed=2)
    wrong = mb.Model(FORMULA, simulated(10_000, 1, sigma={0: 2, 1: 2, 2: 40}), ENV)
    with pytest.warns(mb.MMLRWarning, match="disagrees with GLS.*noise_by_state"):
        fit = wrong.fit_mle()
    assert "disagrees" in repr(mb.compare(wrong.fit_gls(), fit))
    assert ("agreement", "warning") in [finding[:2] for finding in fit.diagnose()]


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
