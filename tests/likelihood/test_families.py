"""The exact density of counts and amounts, against routes that share nothing with the kernel."""

from itertools import pairwise

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import mmlr_bayes as mb
from mmlr_bayes.chain.environment import spans_of
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.families import FAMILIES
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.likelihood.plan import exact_density, make_plan
from mmlr_bayes.likelihood.sojourns import posterior_sojourns
from tests.support import reference
from tests.support.helpers import ENV, WEATHER, design_of, each_chain
from tests.support.marks import statistical

NEW = ["poisson", "negative_binomial", "gamma"]


def assert_log(ours, expected):
    assert (np.abs(ours - expected) <= 1e-6 * np.maximum(1, np.abs(expected))).all(), (
        ours,
        expected,
    )


def block_poisson(most, drift, env, duration, start, end):
    """P(y = 0, ..., most), from the chain of (count, state)."""
    q, (first, last), events = (
        reference.generator(env),
        reference.ends(env, start, end),
        np.diag(drift),
    )
    chain = np.kron(np.eye(most + 1), q - events) + np.kron(np.eye(most + 1, k=1), events)
    joint = first @ linalg.expm(chain * duration)[: len(q)]
    return joint.reshape(most + 1, -1) @ last / (first @ linalg.expm(q * duration) @ last)


@pytest.mark.parametrize(
    "drift", [[0.5, 2, 4], [2, 2, 2], [1, 3, 3], [3, 0.003, 0.003], [0, 1, 2], [0, 0, 2]]
)
@pytest.mark.parametrize("ends", [(0, 0), (1, 2), (2, None), (None, 1)])
def test_counts_match_the_block_exponential(drift, ends):
    drift, y = np.array(drift, float), np.arange(13)
    ours = mb.response_logpdf(y, drift, None, ENV, 2, *ends, family="poisson")
    assert_log(ours, np.log(block_poisson(12, drift, ENV, 2, *ends)))
    # The negative binomial is a gamma mixture of that.
    factors, weights = special.roots_genlaguerre(50, 8)
    mixed = [block_poisson(12, drift * factor / 9, ENV, 2, *ends) for factor in factors]
    ours = mb.response_logpdf(y, drift, 1 / 3, ENV, 2, *ends, family="negative_binomial")
    assert_log(ours, np.log(weights @ mixed / weights.sum()))


def given_u(family, y, u, sigma):
    k, log, lgamma = mpmath.mpf(sigma) ** -2, mpmath.log, mpmath.loggamma
    if family == "poisson":
        return y * log(u) - u - lgamma(y + 1)
    if family == "gamma":
        return k * log(k * y / u) - k * y / u - lgamma(k) - log(y)
    return lgamma(y + k) - lgamma(k) - lgamma(y + 1) + k * log(k / (k + u)) + y * log(u / (k + u))


@pytest.mark.parametrize(
    ("family", "y", "drift", "sigma"),
    [
        ("poisson", 0, [30, 900], 1),
        ("poisson", 5_000_000, [1e6, 3e6], 1),
        ("poisson", 2_001_000, [1e6, 3e6], 1),
        ("poisson", 400, [1, 9], 1),
        ("poisson", 3, [0.5, 500], 1),
        ("negative_binomial", 0, [2, 2000], 0.5),
        ("negative_binomial", 0, [2, 2000], 3),
        ("negative_binomial", 7_000_000, [1e6, 3e6], 0.4),
        ("negative_binomial", 4_000_000, [3e6, 1e6], 1e-6),
        ("negative_binomial", 100_000, [1, 9], 0.7),
        ("negative_binomial", 7, [1, 9], 1e-6),
        ("gamma", 9.5, [1, 9], 1e-6),
        ("gamma", 2.000001, [1, 9], 1e-6),
        ("gamma", 1e-3, [1, 9], 0.3),
        ("gamma", 1e4, [1, 9], 0.3),
        ("gamma", 0.7, [0.1, 100], 0.2),
        ("gamma", 0.7, [100, 0.1], 4),
        ("gamma", 3e-9, [1e-9, 5e-9], 0.5),
    ],
)
def test_two_states_match_the_bessel_form(family, y, drift, sigma):
    """From dry to dry, the time w in wet has an atom at 0, and a density with I₁ in it."""
    with mpmath.workdps(40):
        a, b, t, y = 0.3, 0.5, 2, mpmath.mpf(y)

        def noise(w):
            return mpmath.exp(given_u(family, y, drift[0] * (t - w) + drift[1] * w, sigma) - top)

        def path(w):
            bessel = mpmath.hyp0f1(2, a * b * w * (t - w))
            return mpmath.exp(-a * (t - w) - b * w) * a * b * (t - w) * bessel

        peak = min(max((y - drift[0] * t) / (drift[1] - drift[0]), mpmath.mpf(0)), mpmath.mpf(t))
        top = given_u(family, y, drift[0] * (t - peak) + drift[1] * peak, sigma)
        steps = [peak + side * 4.0**-k for k in range(14) for side in (-1, 1)]
        edges = sorted({0, peak, t, *(w for w in steps if 0 < w < t)})
        rule = list(zip(*np.polynomial.legendre.leggauss(24), strict=True))
        total = mpmath.exp(-a * t) * noise(mpmath.mpf(0))
        for low, high in pairwise(edges):
            nodes = [(low + (high - low) * (x + 1) / 2, weight) for x, weight in rule]
            total += (high - low) / 2 * sum(weight * path(w) * noise(w) for w, weight in nodes)
        expected = float(top + mpmath.log(total / WEATHER.transition_matrix(t)[0, 0]))
    ours = mb.response_logpdf(float(y), drift, sigma, WEATHER, t, "dry", "dry", family=family)
    assert_log(ours, expected)


@each_chain
@pytest.mark.parametrize("family", NEW)
def test_gradient_matches_finite_differences(chain, family):
    time, start, end = ([row[key] for row in chain["rows"]] for key in ("duration", "start", "end"))
    spans, rng = (
        spans_of(mb.Environment(chain["rates"]), time, start, end),
        np.random.default_rng(1),
    )
    drift = rng.choice([0.05, 1, 1, 4, 50], spans.mean.shape) / spans.duration[:, None]
    y = rng.choice([0, 1, 3, 20, 300], len(time)) + 0.3 * (family == "gamma")
    sigma, plan = rng.choice([0.05, 0.5, 2], len(time)), make_plan(spans)

    def run(drift, sigma, gradient=False):
        return exact_density(
            plan, y, drift, sigma, gradient=gradient, code=FAMILIES[family].kernel_code
        )

    _, d_drift, d_sigma = run(drift, sigma, True)
    for j, unit in enumerate(np.eye(drift.shape[1])):
        # A short step magnifies the density's error of 1e-9, and a long one misses sharp bends.
        misses = []
        for h in (1e-4, 1e-5, 1e-6):
            up, down = (run(drift * (1 + step * unit), sigma).logp for step in (h, -h))
            misses.append(np.abs(d_drift[:, j] * drift[:, j] - (up - down) / (2 * h)))
        # Tied drifts share their slope, which is held to its total's precision.
        scale = 1 + np.abs(d_drift * drift).sum(axis=1)
        assert_allclose(np.min(misses, axis=0) / scale, 0, 0, 1e-4)
    up, down = (run(drift, sigma * (1 + h)).logp for h in (1e-5, -1e-5))
    assert_allclose(d_sigma * sigma, (up - down) / 2e-5, 1e-4, 1e-4)


@pytest.mark.parametrize("family", NEW)
def test_a_known_path_gives_the_familys_own_law(family):
    y, mean, sigma = np.array([1.0, 4, 900]), np.array([2.5, 0.1, 700]), np.full((3, 1), 0.4)
    setups = {
        "poisson": stats.poisson.logpmf(y, mean),
        "negative_binomial": stats.nbinom.logpmf(y, 6.25, 6.25 / (6.25 + mean)),
        "gamma": stats.gamma.logpdf(y, 6.25, scale=mean / 6.25),
    }
    assert_allclose(FAMILIES[family].logpdf(y, mean, sigma, sigma), setups[family])
    one = mb.Environment([[0]])
    assert_allclose(
        mb.response_logpdf(y, mean[:, None], 0.4, one, 1, 0, family=family), setups[family]
    )


@statistical
@pytest.mark.parametrize("family", NEW)
@pytest.mark.parametrize("y", [900, 3, 2950, 3300])
def test_sojourns_given_the_response_match_the_score(family, y):
    """The derivative in drift j is E[T_j ∂ log p(y | u) / ∂u | y]. The last rows are outliers."""
    data = {"y": [y], "duration": [5.0], "start": [0], "end": [1]}
    rows = design_of(mb.Model("y ~ 1", data, ENV, family=family)).rows
    drift = np.array([0.4, 100, 600])
    theta = np.append(np.log(drift), 0.03)[: rows.layout.size]
    draws, approximate = posterior_sojourns(
        rows, Draws.of(rows.layout, np.tile(theta, (2000, 1))), np.random.default_rng(1)
    )
    assert approximate == 0
    slope = FAMILIES[family].slopes(y, draws[:, 0] @ drift, theta[None, 3:], None)[0]
    parts = draws[:, 0] * slope[:, None] * drift
    # A state that only a few draws visit shows too little spread, so the error counts one more.
    error = np.hypot(parts.std(axis=0) / np.sqrt(2000), np.abs(parts).max() / 2000)
    assert (np.abs(parts.mean(axis=0) - Exact(rows).scores(theta)[0, :3]) < 4.5 * error).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "gamma", "tweedie"])
def test_the_wildest_steps_of_a_search_end(family):
    """At such parameters the quadrature could stand still, as lengths underflow, or overflow."""
    rows = mb.simulate(ENV, np.ones((2, len(ENV.states))), 0.5, n=100, family=family, seed=1)
    options = {"power": 1.5} if family == "tweedie" else {}
    exact = Exact(design_of(mb.Model("y ~ x1", rows, ENV, family=family, **options)).rows)
    rng, layout = np.random.default_rng(1), exact.rows.layout
    steps = rng.normal(0, 100, (30, layout.size))
    steps[:, layout.sigma] /= 10
    overflows = np.array([3.0, -5, 90, -91, -63, 33, -25])[: layout.size]
    for free in (*steps, overflows):
        assert exact.objective(free)[0] < 0
