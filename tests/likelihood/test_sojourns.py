from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mmlr_bayes as mb
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.estimators.choice import choose_likelihood
from mmlr_bayes.likelihood.sojourns import posterior_sojourns, simulated_log_likelihood
from tests.support import reference
from tests.support.assertions import assert_mean
from tests.support.helpers import ENV, design_of
from tests.support.lumps import AMOUNTS, CHAIN, ENDS
from tests.support.marks import statistical
from tests.support.stays import DRIFTS, patients


def at_vectors(function, rows, theta, rng):
    return function(rows, Draws.of(rows.layout, theta), rng)


def one_row(y, **options):
    data = {"y": [y], "duration": [5.0], "start": [0], "end": [1]}
    return design_of(mb.Model("y ~ 1", data, ENV, **options)).rows


@statistical
@pytest.mark.parametrize("y", [60.0, 3.0, 148.0, 160.0, -12.0])
def test_sojourns_given_the_response_match_the_score(y):
    """The derivative in drift j is E[T_j (y - r·T) | y] / (σ²t). The last rows are outliers."""
    rows, theta = one_row(y), np.array([0, 10, 30, 1.0])
    draws, approximate = at_vectors(
        posterior_sojourns, rows, np.tile(theta, (4000, 1)), np.random.default_rng(1)
    )
    assert approximate == 0
    scores = draws[:, 0] * (y - draws[:, 0] @ theta[:3])[:, None] / 5
    assert_mean(scores, choose_likelihood("exact", rows).scores(theta)[0, :3])


def test_hopeless_outliers_still_get_valid_sojourns():
    theta = np.tile([0, 10, 30, 1e-3], (5, 1))
    draws, approximate = at_vectors(
        posterior_sojourns, one_row(1e4), theta, np.random.default_rng(1)
    )
    assert approximate == 5
    assert_allclose(draws.sum(axis=2), 5)
    assert (draws[..., 2] > 4.9).all()


@statistical
@pytest.mark.parametrize("y", [60.0, 170.0])
def test_sojourns_under_noise_by_state_match_weighted_paths(y):
    theta = np.array([0, 10, 30, 1.0, 3, 6])
    rng = np.random.default_rng(1)
    draws = at_vectors(
        posterior_sojourns, one_row(y, noise_by_state=True), np.tile(theta, (2000, 1)), rng
    )[0]
    paths = ENV.sample_sojourns(np.full(2_000_000, 5.0), 0, 1, seed=2)
    weights = stats.norm.pdf(y, paths @ theta[:3], np.sqrt(paths @ theta[3:] ** 2))
    error = np.hypot(2000**-0.5, np.linalg.norm(weights) / weights.sum()) * draws[:, 0].std(axis=0)
    assert (np.abs(draws[:, 0].mean(axis=0) - weights @ paths / weights.sum()) < 4.5 * error).all()


@statistical
def test_simulated_likelihood_under_noise_by_state_matches_fourier():
    theta = np.array([0, 10, 30, 1.0, 3, 6]) * np.linspace(0.95, 1.05, 9)[:, None]
    ours = at_vectors(
        simulated_log_likelihood,
        one_row(60.0, noise_by_state=True),
        theta,
        np.random.default_rng(1),
    )
    expected = [reference.fourier_density(60, draw[:3], draw[3:], ENV, 5, 0, 1) for draw in theta]
    # About a tenth of the 32,768 paths carry weight, which gives an error near 0.02.
    assert_allclose(ours[:, 0], np.log(expected), atol=0.08)


@statistical
@pytest.mark.parametrize("family", ["gaussian", "gamma", "tweedie"])
def test_sojourns_given_the_response_allow_for_hidden_lumps(family):
    rows = patients(1)
    lumps, power = [("mid", "high"), ("high", "dead")], 1.4 if family == "tweedie" else None
    model = mb.Model("y ~ 1", rows, CHAIN, lumps=lumps, family=family, power=power, **ENDS)
    every = design_of(model).rows
    few = every.take([np.flatnonzero(rows["end"] == end)[0] for end in ("mid", "dead")])
    few = replace(few, y=np.array([12.0, 22.0]))
    means = np.append(DRIFTS, AMOUNTS)
    theta = np.append(means, 1.0) if family == "gaussian" else np.append(np.log(means), 0.2)
    rng = np.random.default_rng(1)
    drawn, approximate = at_vectors(posterior_sojourns, few, np.tile(theta, (1500, 1)), rng)
    assert not approximate
    paths = few.sample_tallies(rng, 400_000)
    weights = special.softmax(few.layout.family.logpdf(few.y, *few.given(theta, paths)), axis=0)
    gap = drawn.mean(axis=0) - np.einsum("dn,dnm->nm", weights, paths[..., :4])
    error = drawn.std(axis=0) * np.sqrt(1 / len(drawn) + np.sum(weights**2, axis=0))[:, None]
    error += few.duration[:, None] / len(drawn)  # No draw may have visited a rare state.
    assert (np.abs(gap) <= 4.5 * error).all()
