"""The main job on each route, with margins that chance cannot reach.

Each margin is seven standard errors or more. A fit that took the sojourn randomness for noise
would still be far outside them, as would one that mixed up the states.
"""

import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import WEATHER, laplace, short_fit
from tests.support.marks import nuts

BETA = [[1, 11], [0.5, 4]]
ROWS = mb.simulate(WEATHER, BETA, 1, n=1500, duration=2, seed=1)
MODEL = mb.Model("y ~ x1", ROWS, WEATHER)
FEWER = mb.Model("y ~ x1", ROWS[:400], WEATHER)
ROUTES = {
    "marginal": lambda: short_fit(FEWER, sampler="nutpie"),
    "latent sojourns": lambda: short_fit(FEWER, marginalize=False, draws=100, tune=100),
    "laplace": lambda: laplace(FEWER),
}


def test_the_papers_gls_finds_the_coefficients_and_overstates_the_noise():
    fit = MODEL.fit_gls()
    assert_allclose(fit.beta, BETA, atol=1.5)
    assert 2 < fit.sigma < 5


@nuts
@pytest.mark.parametrize("route", ROUTES)
def test_the_exact_posterior_finds_the_coefficients_and_the_noise(route):
    post = ROUTES[route]()
    assert_allclose(post.beta, BETA, atol=1.5)
    assert 0.6 < post.sigma < 1.6
    assert post.variance_split().loc["sojourn randomness", "share"] > 0.7
    comparison = mb.compare(FEWER.fit_gls(), post)
    assert list(comparison.table.columns.unique(0)) == ["GLS (paper)", post.label]


@pytest.mark.parametrize("likelihood", ["moments", "robust"])
def test_the_other_likelihoods_find_the_coefficients(likelihood):
    assert_allclose(laplace(MODEL, likelihood=likelihood, max_memory=1).beta, BETA, atol=1.5)
