import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mmlr_bayes as mb
from mmlr_bayes.chain.environment import spans_of
from mmlr_bayes.estimators.choice import choose_likelihood
from mmlr_bayes.likelihood.plan import exact_density, make_plan
from tests.support import reference
from tests.support.helpers import BETA, ENV, design_of, each_chain, paper_model


def columns(chain, *names):
    return ([row[name] for row in chain["rows"]] for name in names)


@each_chain
def test_logpdf_matches_saddle_point_inversion(chain):
    y, drift, sigma, expected = columns(chain, "y", "drift", "sigma", "logpdf")
    env, spans = mb.Environment(chain["rates"]), list(columns(chain, "duration", "start", "end"))
    together = mb.response_logpdf(y, drift, sigma, env, *spans)
    alone = [
        mb.response_logpdf(*row[:3], env, *row[3:])[0]
        for row in zip(y, drift, sigma, *spans, strict=True)
    ]
    for ours in (together, alone):
        assert (np.abs(ours - np.array(expected)) <= 1e-6 * np.maximum(1, np.abs(expected))).all()


@each_chain
def test_gradient_matches_finite_differences(chain):
    """The rows include tied drifts, equal drifts and far tails."""
    y, drift, sigma, time = map(np.array, columns(chain, "y", "drift", "sigma", "duration"))
    plan = make_plan(
        spans_of(mb.Environment(chain["rates"]), time, *columns(chain, "start", "end"))
    )
    _, d_drift, d_sigma = exact_density(plan, y, drift, sigma, gradient=True)

    def slope(drift_step, sigma_step):
        up, down = (
            exact_density(plan, y, drift + h * drift_step, sigma + h * sigma_step, gradient=False)
            for h in (1e-4, -1e-4)
        )
        return (up.logp - down.logp) / 2e-4

    scale = sigma / np.sqrt(time)
    for j, unit in enumerate(np.eye(drift.shape[1])):
        assert_allclose(d_drift[:, j] * scale, slope(np.outer(scale, unit), 0), 1e-5, 1e-5)
    assert_allclose(d_sigma * sigma, slope(0, sigma), 1e-5, 1e-5)


def test_log_likelihood_of_the_papers_rows():
    rows = mb.datasets.load_paper()
    drift = np.column_stack([np.ones(15), rows[["x1", "x2"]]]) @ BETA
    logp = mb.response_logpdf(
        rows["y"], drift, 1, ENV, rows["duration"], rows["start"], rows["end"]
    )
    assert_allclose(logp.sum(), -75.948351, atol=1e-6)


@pytest.mark.parametrize("states", [2, 3, 6])
def test_vector_kernel_matches_the_plain_one_and_fourier(states):
    rng = np.random.default_rng(states)
    env = mb.Environment(rng.uniform(0, 1 / states, (states, states)) * (1 - np.eye(states)))
    for start, end in ((0, 0), (0, 1), (1, None), (None, 0), (None, None)):
        drift, time = rng.normal(0, 5, states), rng.uniform(0.5, 5)
        row = drift, 1.5, env, time, start, end
        y = drift @ env.sample_sojourns(time, start, end, seed=rng)[0] + rng.normal()
        ours = np.exp(mb.response_logpdf(y, *row)[0])
        assert_allclose(ours, reference.plain_density(y, *row), rtol=1e-6)
        assert_allclose(ours, reference.fourier_density(y, *row), rtol=1e-6)


@pytest.mark.parametrize("sigma", [0.02, 3.0])
@pytest.mark.parametrize("time", [2.0, 12.0, 60.0, 200.0])
def test_three_states_match_four_of_which_two_are_alike(time, sigma):
    """Three states have a recursion of their own. The times reach each way of evaluating it."""
    three = np.array([[0, 0.2, 0.8], [0.3, 0, 0.4], [0.5, 0.1, 0]])
    four = three[[0, 1, 2, 2]][:, [0, 1, 2, 2]] * [1, 1, 0.5, 0.5]
    rng = np.random.default_rng(1)
    drift = rng.uniform(0, 10, (21, 3))
    y = time * (drift.min(axis=1) + np.linspace(0, 1, 21) * np.ptp(drift, axis=1))
    start = rng.integers(3, size=21)
    end = rng.integers(2, size=21)

    def density(rates, drift):
        plan = make_plan(spans_of(mb.Environment(rates), np.full(21, time), start, end))
        return exact_density(plan, y, drift, np.full(21, sigma), gradient=True)

    ours = density(three, drift)
    theirs = density(four, drift[:, [0, 1, 2, 2]])
    assert_allclose(ours.logp, theirs.logp, 1e-6, 1e-6)
    assert_allclose(ours.d_drift, theirs.d_drift @ np.eye(3)[[0, 1, 2, 2]], 1e-5, 1e-5)
    assert_allclose(ours.d_sigma, theirs.d_sigma, 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("t", "sigma", "shares"),
    [
        (1000.0, 0.1, [-0.4, 0.0005, 0.03, 0.5, 0.999, 1.1]),
        (100.0, 30.0, [-0.4, 0.03, 0.5, 1.1]),
        # The noise's sd is a fiftieth of t, so these lie either side of 6.8 sd from each knot.
        (6.25, 0.05, [0.13, 0.14, 0.2, 0.5, 0.86, 0.87]),
    ],
)
def test_two_states_against_the_bessel_form(t, sigma, shares):
    """From 0 to 1, the time u in state 1 has density a·exp(-a(t - u) - bu)·I₀(2√(ab·u(t - u)))."""
    a, b = 1.0, 0.02
    y = t * np.array(shares)
    env = mb.Environment([[0, a], [b, 0]])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = np.unique(
        np.r_[np.linspace(0, t, 4001), np.geomspace(1e-6, 1, 200), t - np.geomspace(1e-6, 1, 200)]
    )
    u = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    z = 2 * np.sqrt(a * b * u * (t - u))
    terms = np.log(a * special.i0e(z)) + z - a * (t - u) - b * u
    terms = terms + stats.norm.logpdf(y[:, None, None], u, sigma * t**0.5)
    joint = special.logsumexp(terms, (1, 2), b=np.diff(edges)[:, None] * weights / 2)
    expected = joint - np.log(-np.expm1(-(a + b) * t) * a / (a + b))
    assert_allclose(mb.response_logpdf(y, [0, 1], sigma, env, t, 0, 1), expected, rtol=1e-6)


def test_extreme_tails_stay_finite_and_keep_falling():
    y = 10.0 ** np.arange(3, 100, 8)
    logp = mb.response_logpdf(y, [1, 2, 3], 1, ENV, 2, 0, 1)
    assert_allclose(logp, -((y - 6) ** 2) / 4, rtol=1e-3)


def test_one_state_is_gaussian():
    logp = mb.response_logpdf([1, 9], [2], 3, mb.Environment([[0]]), 4, 0)
    assert_allclose(logp, stats.norm.logpdf([1, 9], 8, 6))


@pytest.mark.parametrize(("states", "duration"), [(13, 0.1), (2, 1300)])
def test_limits_point_to_moments(states, duration):
    env = mb.Environment(1 - np.eye(states))
    with pytest.raises(mb.InputError, match="likelihood='moments'"):
        mb.response_logpdf(1, np.arange(states), 1, env, duration, 0)


@pytest.mark.parametrize(
    ("y", "drift", "sigma"),
    [(np.nan, [1, 2, 3], 1), (1, [1, 2], 1), (1, [1], 1), (1, [1, 2, 3], 0)],
)
def test_bad_arguments(y, drift, sigma):
    with pytest.raises(mb.InputError):
        mb.response_logpdf(y, drift, sigma, ENV, 1, 0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("exact", {}), ("moments", {}), ("moments", {"noise_by_state": True})],
)
def test_parameter_gradients(kind, options):
    rows = design_of(paper_model(40, shared=["x2"], noise="~ x1", **options)).rows
    likelihood, layout = choose_likelihood(kind, rows), rows.layout
    free = np.r_[0, 2, 4, 1, 3, 6, 5, np.linspace(1, 0.1, layout.size - 7)]

    def value(point):
        return likelihood.value_and_gradient(layout.constrain(point))[0]

    expected = [(value(free + h) - value(free - h)) / 2e-5 for h in 1e-5 * np.eye(len(free))]
    theta = layout.constrain(free)
    assert_allclose(likelihood.value_and_gradient(theta)[1], expected, 1e-5, 1e-4)
    assert_allclose(likelihood.scores(theta).sum(axis=0), expected, 1e-5, 1e-4)
