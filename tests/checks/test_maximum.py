import numpy as np
import pytest

import mmlr_bayes as mb
from mmlr_bayes.checks.maximum import competitors
from mmlr_bayes.estimators.search import BestMode, Mode
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_recovers
from tests.support.helpers import ENV, FORMULA, laplace, quietly, simulated
from tests.support.marks import statistical, strict


def test_a_collapse_is_reported():
    model = mb.Model(FORMULA, simulated(150, 1, sigma=0), ENV)
    with pytest.warns(mb.MMLRWarning, match="collapsed to 0"):
        fit = model.fit_mle()
    assert fit.sigma < 0.01
    assert np.isnan(fit.summary().loc["sigma", "sd"])
    assert not fit.diagnose().ok


@statistical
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
    return " ".join(
        finding.message for finding in fitted_of(fit).findings if finding.check == check
    )


@statistical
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
    assert ("sampler", "ok") not in [finding[:2] for finding in fitted_of(fit).findings]


def test_a_posterior_finds_both_modes_where_the_likelihoods_have_no_noise():
    """Fixed rows, with less spread than their sojourns imply, so that σ collapses in each mode."""
    env = mb.Environment([[0, 0.3], [0.9, 0]])
    duration, side = np.resize([1.0, 2, 3], 1800), np.resize([-1, 1], 1800)
    sd = 4 * np.sqrt(env.sojourn_cov(duration, None)[:, 1, 1] - 0.005 * duration)
    rows = {"y": 2 * duration + side * sd, "duration": duration}
    model = mb.Model("y ~ 1", rows, env, start=None, end=None)
    assert quietly(model.fit_mle, "moments").sigma < 0.01
    assert "cannot be told apart" in said(laplace(model, likelihood="moments"))


@statistical
@strict
def test_states_that_something_tells_apart_are_not():
    like, priors = [[0, 0.3], [0.3, 0]], {"beta": mb.Prior("Normal", mu=[0, 6], sigma=1)}
    unlike = unlabelled([[0, 0.3], [0.9, 0]], [5, 1], 1300).fit_mle()
    assert_recovers(unlike, [5, 1, 0.5])
    # These two are the remedies that the warning gives.
    seen = unlabelled(like, [1, 5], 200, start="start", end="end").fit_mle()
    assert_recovers(seen, [1, 5, 0.5])
    told = unlabelled(like, [1, 5], 200, priors=priors).fit(method="laplace", seed=1)
    assert_recovers(told, [1, 5, 0.5])


def test_a_rival_competes_only_if_it_would_widen_an_interval():
    def best_mode(at, gap):
        best, other = (Mode(np.array([x]), -y, np.array([False])) for x, y in ((0, 0), (at, gap)))
        return BestMode.among([best, other, other], best, np.eye(1))

    assert best_mode(5, 4).lead == 4
    cases = [(5, 2.9), (1.5, 0.1), (5, 3.1), (1.5, 2.9), (0.5, 0)]
    assert [len(competitors(best_mode(*case))) for case in cases] == [1, 1, 0, 0, 0]
