"""Chains of probabilities, held against matrix powers and against sums over every path."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.chain.environment import spans_of
from mmlr_bayes.chain.jumps import ANY, jump_marks
from mmlr_bayes.chain.tallies import tally_cov, tally_mean
from tests.support.assertions import assert_mean
from tests.support.marks import statistical
from tests.support.steps import ARREARS, SURGERY, moves_of

given = mb.Environment.from_probabilities
MARKS = jump_marks([(0, 1), (ANY, 3)], 4)


def over_paths(matrix, start, end, count, period):
    """Return the mean and the covariance of the tallies."""
    paths = np.array([(start, *rest) for rest in product(range(4), repeat=count)])
    paths = paths if end is None else paths[paths[:, -1] == end]
    chance = matrix.to_numpy()[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    time = period * (paths[:, :-1, None] == np.arange(4)).sum(axis=1)
    tallies = np.hstack([time, MARKS[:, paths[:, :-1], paths[:, 1:]].sum(axis=2).T])
    return np.average(tallies, 0, chance), np.cov(tallies.T, aweights=chance, ddof=0)


@pytest.mark.parametrize("matrix", [SURGERY, ARREARS])
@pytest.mark.parametrize(("start", "end", "count"), [(0, 1, 1), (1, None, 4), (0, 3, 6), (1, 2, 5)])
def test_moments_are_sums_over_paths(matrix, start, end, count):
    env = given(matrix.to_numpy(), period=0.25)
    mean, cov = over_paths(matrix, start, end, count, 0.25)
    assert_allclose(env.sojourn_mean(count / 4, start, end)[0], mean[:4], atol=1e-12)
    assert_allclose(env.sojourn_cov(count / 4, start, end)[0], cov[:4, :4], atol=1e-12)
    spans = spans_of(env, count / 4, start, end)
    assert_allclose(tally_mean(spans, MARKS)[0], mean, atol=1e-12)
    assert_allclose(tally_cov(spans, MARKS)[0], cov, atol=1e-12)


def test_months_of_any_length_have_the_same_matrix():
    found = given(SURGERY, period=30.44).transition_matrix([0, 28, 31, 90])
    powers = [np.linalg.matrix_power(SURGERY.to_numpy(), k) for k in (0, 1, 1, 3)]
    assert_allclose(found, powers, atol=1e-14)
    assert found[1, 1, 1] == 0
    with pytest.raises(mb.InputError, match="whole number of periods"):
        given(SURGERY).transition_matrix(1.5)


def test_an_array_a_frame_and_a_mapping_agree():
    moves = {pair: SURGERY.loc[pair] for pair in moves_of(SURGERY)}
    states = list(SURGERY)
    forms = [
        given(SURGERY.to_numpy().tolist(), states=states),
        given(SURGERY[states[::-1]]),
        given(moves, states=states),
        given(SURGERY.stack().to_dict()),
        pickle.loads(pickle.dumps(given(SURGERY))),
    ]
    for env in forms:
        assert env.states == tuple(states)
        assert_allclose(env.transition_matrix(1), SURGERY, atol=1e-15)
    assert "probabilities for one period of 1" in repr(forms[0])
    assert_allclose(given([[0.33] * 3] * 3).transition_matrix(1), 1 / 3)
    assert_allclose(given([[0, 1], [0.25, 0.75]]).stationary, [0.2, 0.8])


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[0.9, 0.2], [0.3, 0.7]], "those from 0 add up to 1.1. Correct"),
        (100 * SURGERY, "percentages"),
        ({("a", "b"): 5, ("b", "a"): 20}, "percentages"),
        (SURGERY.T, "transpose"),
        (100 * SURGERY.T, "percentages.*transpose"),
        ([[40, 3], [5, 20]], "counts"),
        ([[0, 0.1], [0.3, 0]], "probability of staying"),
        ([[0.9, 0.1], [0, 0]], "never left has a 1"),
        ([[-0.1, 0.1], [0.3, -0.3]], "matrix of rates"),
        ([[0.9, np.nan], [0, 1]], "probabilities is missing"),
        (pd.DataFrame([[1, None], [0, 1]], dtype="Int64"), r"missing .* \(0, 1\). Use 0"),
        ([[0.9, 0.1]], "probabilities must be a square"),
    ],
)
def test_a_bad_matrix_names_its_cause(matrix, cause):
    with pytest.raises(mb.InputError, match=cause):
        given(matrix)


def test_what_cannot_be_done_with_one():
    with pytest.raises(mb.InputError, match="from_probabilities"):
        mb.Environment(SURGERY)
    with pytest.raises(mb.InputError, match="positive number"):
        given(SURGERY, period=0)
    with pytest.raises(mb.InputError, match="from 'current' to 'late 60' in 1 period"):
        given(ARREARS).sojourn_mean([2, 1], "current", "late 60")
    with pytest.raises(mb.InputError, match="not built for a chain of probabilities"):
        mb.response_logpdf(1, [1, 2, 3, 4], 1, given(SURGERY), 1, "well")
    with pytest.raises(mb.InputError, match="not the period of the probabilities, which is 1"):
        mb.simulate(given(SURGERY), [[1, 2, 3, 4]], 1, start="well", period=3)


@statistical
def test_draws_follow_the_matrix():
    env = given(SURGERY, period=2)
    drawn = env.sample_sojourns(np.full(20_000, 10), "well", "after", seed=1)
    assert_mean(drawn, over_paths(SURGERY, 0, 2, 5, 2)[0][:4])
    rows = mb.simulate(env, [[1, 2, 3, 4]], 1, n=20_000, duration=4, start="well", seed=1)
    ends = rows[["end"]].to_numpy() == SURGERY.index.to_numpy()
    assert_mean(1.0 * ends, (SURGERY @ SURGERY).iloc[0])
