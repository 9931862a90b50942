import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support import reference
from tests.support.helpers import quietly

seeds = st.integers(0, 2**32)


def random_row(seed, states):
    """A sparse chain, maybe with absorbing states, and a start and end that it allows."""
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-2, 0.5, (states, states)) * (rng.random((states, states)) < 0.6)
    env = mb.Environment(rates * (1 - np.eye(states)))
    start = int(rng.integers(states))
    end = rng.choice([None, *np.flatnonzero(env.transition_matrix(1)[start] > 0)])
    return rng, env, start, end


@settings(max_examples=100)
@given(seeds, st.integers(1, 6), st.floats(-6, 3))
def test_sojourns_sum_to_the_duration(seed, states, exponent):
    _, env, start, end = random_row(seed, states)
    row = 10.0**exponent, start, end
    for sojourns in (env.sojourn_mean(*row), env.sample_sojourns(*row, seed=seed)):
        assert sojourns.min() >= 0
        assert_allclose(sojourns.sum(), row[0])
    cov = env.sojourn_cov(*row)[0] / row[0] ** 2
    assert_allclose(cov.sum(axis=0), 0, atol=1e-12)
    assert np.linalg.eigvalsh(cov).min() > -1e-9


@settings(max_examples=40)
@given(seeds, st.integers(1, 5), st.floats(-3, 0.7))
def test_densities_have_mass_one_and_the_stated_moments(seed, states, exponent):
    rng, env, start, end = random_row(seed, states)
    t, drift, sigma = 10.0**exponent, rng.integers(-5, 6, states), rng.uniform(0.5, 3)
    sd = sigma * t**0.5
    mass, mean, variance = reference.density_moments(
        lambda y: mb.response_logpdf(y, drift, sigma, env, t, start, end),
        -5 * t - 9 * sd,
        5 * t + 9 * sd,
        401,
    )
    assert_allclose(mass, 1, atol=1e-6)
    assert_allclose(mean, env.sojourn_mean(t, start, end)[0] @ drift, atol=1e-5 * (t + sd))
    assert_allclose(variance, sd**2 + env.sojourn_cov(t, start, end)[0] @ drift @ drift, rtol=1e-5)


METHODS = st.sampled_from(
    [("fit_gls", "duration"), ("fit_gls", "variance"), ("fit_mle", "moments"), ("fit_mle", "exact")]
)


def random_data(seed, states):
    rng = np.random.default_rng(seed)
    env = mb.Environment(rng.uniform(0.05, 0.3, (states, states)) * (1 - np.eye(states)))
    return rng, env, mb.simulate(env, rng.normal(0, 2, (2, states)), 2, n=400, seed=rng)


def fitted(data, env, method):
    return quietly(getattr(mb.Model("y ~ x1", data, env), method[0]), method[1])


@settings(max_examples=12)
@given(seeds, st.integers(2, 3), METHODS)
def test_relabelling_states_and_shuffling_rows_change_nothing(seed, states, method):
    rng, env, data = random_data(seed, states)
    order, names = rng.permutation(states), np.array(list("abc"))
    other = mb.Environment(env.rates.to_numpy()[np.ix_(order, order)], names[order])
    shuffled = data.assign(start=names[data["start"]], end=names[data["end"]]).sample(
        frac=1, random_state=rng
    )
    first, second = fitted(data, env, method), fitted(shuffled, other, method)
    assert_allclose(second.beta[names[:states]], first.beta, atol=1e-4)
    assert_allclose(second.sigma, first.sigma, rtol=1e-4)


@settings(max_examples=12)
@given(seeds, st.integers(2, 3), METHODS)
def test_a_change_of_units_rescales_the_answer(seed, states, method):
    rng, env, data = random_data(seed, states)
    y, x, t = 10.0 ** rng.integers(-6, 7, 3)
    scaled = data.assign(y=data["y"] * y, x1=data["x1"] * x, duration=data["duration"] * t)
    factor = np.append(np.repeat([y / t, y / t / x], states), y / t**0.5)
    first, second = fitted(data, env, method), fitted(scaled, mb.Environment(env.rates / t), method)
    assert_allclose(second.summary().div(factor, axis=0), first.summary(), rtol=1e-3, atol=1e-4)
