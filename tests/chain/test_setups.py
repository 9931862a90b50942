import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg

from mmlr_bayes.chain.paths import sample_paths
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.setups import Setups
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.likelihood.plan import exact_density, make_plan
from tests.support.assertions import assert_mean
from tests.support.helpers import ENV
from tests.support.marks import statistical


@statistical
def test_rows_with_their_own_generators_starts_and_end_weights():
    rng, n = np.random.default_rng(1), 6
    rates = ENV.rates.to_numpy() * rng.uniform(0.3, 3, (3, 3, 3))
    generators = rates - np.eye(3) * rates.sum(axis=2, keepdims=True)
    first, last = rng.dirichlet(np.ones(3), n), rng.random((n, 3)) * [0, 1, 2]
    setups, unseen = Setups(generators, np.arange(n) % 3, first, last), np.full(n, -1)
    spans = Spans(setups, np.arange(n), rng.uniform(1, 4, n), unseen, unseen, Scheme(generators[0]))
    drift, grid = np.array([1.0, 4, 9]), np.linspace(-12, 50, 1000)
    for row, (q, t) in enumerate(zip(generators[setups.chain], spans.duration, strict=True)):
        prob = first[row] @ linalg.expm(q * t) @ last[row]
        blocks = [np.block([[q, np.diag(unit)], [0 * q, q]]) for unit in np.eye(3)]
        mean = [first[row] @ linalg.expm(block * t)[:3, 3:] @ last[row] / prob for block in blocks]
        assert_allclose([spans.log_prob[row], *spans.mean[row]], [np.log(prob), *mean])
        plan = make_plan(spans.take(np.full(len(grid), row)))
        logp = exact_density(plan, grid, np.tile(drift, (1000, 1)), np.ones(1000), gradient=False)[
            0
        ]
        weights = np.exp(logp) * (grid[1] - grid[0])
        centred = grid - drift @ mean
        expected = [1, 0, t + drift @ spans.cov[row] @ drift]
        assert_allclose([weights @ centred**k for k in range(3)], expected, 1e-5, 1e-5)
    assert_mean(sample_paths(spans, rng, 20_000)[0], spans.mean)
