"""States that hold for a whole period, held against a brute-force discrete chain."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from mmlr_bayes.chain.environment import generator_of
from mmlr_bayes.chain.phases import split, time_shares
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.tallies import sample_tallies, tally_cov, tally_mean
from tests.support.assertions import assert_mean
from tests.support.helpers import ENV
from tests.support.marks import statistical
from tests.support.panels import discrete_paths
from tests.support.periods import MARKS

Q = generator_of(ENV)


def tallies_of(path, period):
    time = period * (path[:, :-1, None] == np.arange(3)).sum(axis=1)
    return np.hstack([time, MARKS[:, path[:, :-1], path[:, 1:]].sum(axis=2).T])


@statistical
@pytest.mark.parametrize("phased", [False, True])
@pytest.mark.parametrize(
    ("count", "period", "end"), [(1, 2, 1), (1, 2, -1), (3, 1.5, 2), (7, 9, -1)]
)
def test_moments_counts_and_draws(count, period, end, phased):
    rng, shapes = np.random.default_rng(1), np.array([[0, 1, -1], [-2, 1, 0.5]]) if phased else None
    start, generator = np.zeros(200_000, dtype=int), Q
    if phased:
        generator, start = (
            split(Q[None], shapes)[0],
            3 * (rng.random(200_000) > time_shares(shapes)[0]),
        )
    path = discrete_paths(linalg.expm(generator * period), start, count, rng) % 3
    brute = tallies_of(path if end < 0 else path[path[:, -1] == end], period)
    scheme = Scheme(Q, shapes=shapes, period=period)
    spans = Spans.under(
        scheme, np.array([count * period], float), np.zeros(1, int), np.array([end])
    )
    mean, cov = tally_mean(spans, MARKS)[0], tally_cov(spans, MARKS)[0]
    for samples in (brute, sample_tallies(spans, MARKS, rng, 50_000)[0][:, 0]):
        assert_mean(samples, mean)
        gaps = samples - mean
        assert_mean(gaps[:, :, None] * gaps[:, None] + 1e-4, cov + 1e-4)
    assert_allclose(
        spans.log_prob, replace(spans, scheme=replace(scheme, period=None)).log_prob, atol=1e-12
    )
