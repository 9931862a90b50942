import arviz_stats as azs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes._helpers.resampling import smooth_weights, too_uneven
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_same_posterior
from tests.support.helpers import TABLE, WEATHER, laplace, paper_model, short_fit, small_model
from tests.support.marks import nuts, statistical, stops_at


@statistical
@nuts
def test_laplace_agrees_with_nuts(post600):
    fit = paper_model(600).fit(method="laplace", seed=1)
    assert fit.pareto_k < 0.7
    assert set(fit.idata.children) == set(post600.idata.children)
    assert_same_posterior(fit, post600)


@statistical
@stops_at("method='nuts'")
def test_laplace_says_when_it_fails():
    with pytest.raises((mb.InputError, mb.MMLRWarning), match=r"method='nuts'"):
        paper_model().fit(method="laplace", seed=1)


@statistical
def test_nearly_equal_weights_pass_whatever_their_tail():
    heavy = stats.lomax.ppf((np.arange(1000) + 0.5) / 1000, 1)  # A sample's k would be 1 ± 0.2.
    weights, k = smooth_weights(ratios := np.log([1 + 1e-4 * heavy, heavy, np.ones(1000)]))
    assert_allclose(k, [1, 1, np.nan], atol=0.1)
    assert too_uneven(ratios, k).tolist() == [False, True, False]
    assert_allclose(weights.sum(axis=1), 1)
    data = mb.simulate(WEATHER, [[0, 1.5], [0.2, 0.4]], 0.5, n=400, seed=1, family="gamma")
    model = mb.Model(
        "y ~ x1", data.assign(id=data.index // 40), WEATHER, family="gamma", groups="id"
    )
    cases = ("robust", 1, 1000, "ok"), ("robust", 2, 1000, "ok"), ("exact", 1, 200, "note")
    for likelihood, seed, draws, status in cases:
        fit = laplace(model, likelihood=likelihood, draws=draws, seed=seed)
        assert ("sampler", status) in [finding[:2] for finding in fitted_of(fit).findings]


@statistical
def test_arviz_sees_that_a_laplace_fit_repeats_its_draws():
    times = {state: f"sojourn_{state}" for state in WEATHER.states}
    fit = laplace(mb.Model("y ~ x1", TABLE[:8], WEATHER, sojourns=times), draws=1000)
    distinct = len(np.unique(fitted_of(fit).fixed_rate_draws.theta[0], axis=0))
    assert distinct < 700
    assert azs.ess(fit.idata, var_names=["sigma"], method="mean")["sigma"] < distinct


@statistical
@pytest.mark.parametrize("n", [200, 600])
def test_the_robust_laplace_fit_seldom_warns_of_sound_rows(n):
    """At a rate of one in fifty, three of 12 would warn once in 600 runs."""
    fits = (laplace(small_model(n, seed), likelihood="robust", draws=1000) for seed in range(12))
    assert sum(fit.pareto_k <= 0.7 for fit in fits) > 9


@statistical
@nuts
def test_the_robust_laplace_fit_agrees_with_nuts():
    model = small_model()
    nuts_fit = short_fit(model, likelihood="robust", draws=2000)
    assert_same_posterior(laplace(model, likelihood="robust", draws=4000), nuts_fit)
