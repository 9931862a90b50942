import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from tests.support.assertions import assert_recovers
from tests.support.helpers import BETA, ENV, FORMULA, TRUTH, by_state, paper_model, simulated
from tests.support.marks import statistical

PAPER = mb.datasets.load_paper()
X = np.column_stack([np.ones(15), PAPER[["x1", "x2"]]])
MEAN = ENV.sojourn_mean(PAPER["duration"], PAPER["start"], PAPER["end"])
MEASURED = {state: f"sojourn_{state}" for state in range(3)}


def kronecker(data, sojourns):
    x = np.column_stack([np.ones(len(data)), data[["x1", "x2"]]])
    return (x[:, :, None] * sojourns[:, None]).reshape(len(data), -1)


def test_formula_ten():
    fit = paper_model().fit_gls()
    expected = [
        -10.988480,
        4.947621,
        8.258651,
        -2.565221,
        -8.512317,
        18.644510,
        3.055646,
        8.515553,
        0.765134,
    ]
    assert_allclose(fit.beta, by_state(expected), atol=1e-6)
    assert_allclose([fit.rss, fit.sigma**2], [4657.3045, 931.4609], atol=1e-4)


def test_formula_three():
    fit = mb.Model(FORMULA, PAPER.drop(columns=["start", "end"]), mb.Environment([[0]])).fit_gls()
    assert_allclose(fit.beta[0], [4.178487, 2.312198, 6.018704], atol=1e-6)
    assert_allclose([fit.rss, fit.sigma**2 * 11], 9790.7304, atol=1e-4)
    printed = PAPER["y"] - X @ [2.060, 3.454, 5.090] * PAPER["duration"]
    assert round((printed**2 / PAPER["duration"]).sum()) == 10225


def test_the_printed_expectation_is_the_third_states_share():
    printed = [
        44.7,
        193.3,
        131.1,
        122.9,
        295.1,
        54.9,
        9.8,
        65.1,
        99.9,
        247.8,
        148.7,
        32.8,
        70.9,
        126.7,
        155.5,
    ]
    shares = MEAN * (X @ BETA)
    assert_allclose(np.delete(shares[:, 2], 1), np.delete(printed, 1), atol=0.2)
    assert_allclose(shares[1, 2], 193.9, atol=0.05)
    assert_allclose(shares.sum(axis=1)[:3], [94.607, 261.043, 156.832], atol=5e-4)
    fit = mb.Model(FORMULA, PAPER.assign(y=shares.sum(axis=1)), ENV).fit_gls()
    assert_allclose(fit.beta, BETA, atol=1e-9)


def test_the_r_package():
    b_est = [
        21.974200138,
        -3.933847177,
        -1.495049480,
        -7.255073152,
        -4.028296949,
        18.139031149,
        -10.129864101,
        14.569492785,
        2.737493237,
    ]
    assert_allclose(paper_model(end=None).fit_gls().beta, by_state(b_est), atol=1e-8)
    drift, cov = X @ BETA, ENV.sojourn_cov(PAPER["duration"], PAPER["start"])
    variance = PAPER["duration"] + np.einsum("na,nab,nb->n", drift, cov, drift)
    assert_allclose(variance[:3], [872.58087, 5804.35261, 3752.59493], rtol=1e-6)


def test_measured_sojourns_match_statsmodels():
    data = simulated(80, 1).drop(columns=["start", "end"])
    theirs = sm.WLS(
        data["y"], kronecker(data, data[list(MEASURED.values())].to_numpy()), 1 / data["duration"]
    ).fit()
    for env in (ENV, None):
        model = mb.Model(FORMULA, data, env, sojourns=MEASURED)
        summary = model.fit_gls().summary()
        assert_allclose(summary["estimate"], [*theirs.params, (theirs.ssr / (80 - 10)) ** 0.5])
        assert_allclose(summary["sd"][:9], theirs.HC2_se)
    classical = model.fit_mle().summary()
    assert_allclose(classical[["lower", "upper"]][:9], theirs.conf_int(), atol=1e-5)


def test_degrees_of_freedom_match_their_definition():
    design = kronecker(PAPER, MEAN) / np.sqrt(PAPER["duration"].to_numpy())[:, None]
    reach = np.linalg.pinv(design)
    maker = np.eye(15) - design @ reach
    roots = [np.linalg.eigvalsh(maker * row**2 / np.diag(maker) @ maker) for row in reach]
    dof = [values.sum() ** 2 / (values**2).sum() for values in roots]
    summary = paper_model().fit_gls().summary()[:9]
    assert_allclose(
        (summary["upper"] - summary["estimate"]) / summary["sd"], stats.t.ppf(0.975, dof)
    )


@statistical
@pytest.mark.parametrize("n", [30, 300])
def test_intervals_cover(n):
    result = mb.study(
        ENV,
        **TRUTH,
        data=mb.datasets.paper_design,
        sizes=[n],
        estimators=["gls"],
        replicates=200,
        seed=1,
        progressbar=False,
    )
    # The error is at most that of one coefficient, √(0.95 × 0.05 / 200) = 0.015.
    assert abs(result.table["coverage"].item() - 0.95) < 3 * 0.0154


@statistical
def test_missing_starts_and_ends():
    data = simulated(6000, 1)
    data = data.assign(
        start=data["start"].mask(data.index % 3 == 0), end=data["end"].mask(data.index % 4 == 0)
    )
    summary = mb.Model(FORMULA, data, ENV).fit_gls().summary()[:9]
    assert (np.abs(summary["estimate"] - BETA.ravel()) < 4 * summary["sd"]).all()


@statistical
def test_variance_weights_reach_their_fixed_point():
    data = simulated(600, 1)
    model = mb.Model(FORMULA, data, ENV)
    fit, spans = model.fit_gls("variance"), (data["duration"], data["start"], data["end"])
    drift = np.column_stack([np.ones(600), data[["x1", "x2"]]]) @ fit.beta.to_numpy()
    variance = fit.sigma**2 * data["duration"] + np.einsum(
        "na,nab,nb->n", drift, ENV.sojourn_cov(*spans), drift
    )
    theirs = sm.WLS(data["y"], kronecker(data, ENV.sojourn_mean(*spans)), 1 / variance).fit()
    assert_allclose(fit.beta.to_numpy().ravel(), theirs.params, atol=1e-4)
    assert_recovers(fit, [*BETA.ravel(), 1])
    assert (fit.summary()["sd"][:9] < model.fit_gls().summary()["sd"][:9]).all()


@statistical
def test_categoricals_interactions_and_transforms():
    rng = np.random.default_rng(1)
    design = pd.DataFrame({"x": rng.uniform(1, 9, 3000), "site": rng.choice(["a", "b"], 3000)})
    beta, formula = rng.normal(0, 2, (4, 3)), "kwh ~ np.log(x) * site"
    data = mb.simulate(ENV, beta, 1, design, formula=formula, seed=rng)
    fit = mb.Model(formula, data, ENV).fit_gls("variance")
    assert list(fit.beta.index) == ["Intercept", "np.log(x)", "site[T.b]", "np.log(x):site[T.b]"]
    assert_recovers(fit, [*beta.ravel(), 1])


def test_a_far_off_centre_regressor_loses_nothing():
    data = simulated(300, 1)
    plain, shifted = (
        mb.Model(FORMULA, d, ENV).fit_gls() for d in (data, data.assign(x1=data["x1"] + 1e6))
    )
    assert_allclose(shifted.beta[1:], plain.beta[1:], rtol=1e-6)
