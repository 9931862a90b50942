import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mmlr_bayes as mb
from mmlr_bayes.chain.eigen import eigen_moments
from mmlr_bayes.chain.environment import spans_of
from mmlr_bayes.chain.series import series_moments
from mmlr_bayes.chain.structure import stationary_shares
from tests.support import reference
from tests.support.assertions import assert_mean
from tests.support.helpers import ENV, each_chain
from tests.support.marks import statistical

RATES = [[0, 0.2, 0.3], [0.1, 0, 0.2], [0.4, 0, 0]]
TABLE_I = [
    [1.8, 3.2, 1.4, 1.5, 1.9, 2.1, 1.7, 2.6, 1.7, 2.2, 0.7, 1.1, 4.5, 4.0, 2.3],
    [2.0, 1.2, 0.1, 0.3, 3.4, 2.3, 2.0, 2.7, 5.9, 0.7, 2.2, 5.2, 1.0, 3.9, 0.2],
    [1.2, 3.6, 1.5, 4.2, 3.7, 1.6, 0.3, 0.7, 1.4, 5.1, 2.1, 0.7, 2.5, 2.1, 2.5],
]


def test_table_one_and_stationary_shares():
    rows = mb.datasets.load_paper()
    mean = ENV.sojourn_mean(rows["duration"], rows["start"], rows["end"])
    assert_allclose(mean.T, TABLE_I, atol=0.07)
    assert_allclose(mean[0], [1.797, 1.989, 1.214], atol=5e-4)
    assert_allclose(ENV.stationary, [0.364, 0.242, 0.394], atol=5e-4)


@each_chain
def test_moments_match_sixty_digits(chain):
    env = mb.Environment(chain["rates"])
    for row in chain["rows"]:
        t, start, end = row["duration"], row["start"], row["end"]
        assert_allclose(env.sojourn_mean(t, start, end)[0], row["sojourn_mean"], 0, 1e-8 * t)
        assert_allclose(env.sojourn_cov(t, start, end)[0], row["sojourn_cov"], 0, 1e-8 * t * t)
        if end is not None:
            assert_allclose(env.transition_matrix(t)[start, end], row["p_end"], rtol=1e-10)


@pytest.mark.parametrize("rates", [RATES, 1 - np.eye(3), np.roll(np.eye(3), 1, axis=1)])
def test_eigen_and_series_routes_agree(rates):
    time = np.geomspace(0.05, 300, 40)
    spans = spans_of(mb.Environment(rates), time, 0, 1)
    first, last = np.eye(3)[spans.start], np.eye(3)[spans.end]
    eigen, accurate = eigen_moments(spans.generator, time, first, last, 2)
    assert accurate.all()
    for ours, theirs in zip(eigen, series_moments(spans.routes[0][1], time, 2), strict=True):
        assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("duration", [1e-6, 1e-3, 1.0, 1e3])
def test_stiff_rates_against_high_precision(duration):
    env = mb.Environment([[0, 1e-3, 0], [10, 0, 1], [1e-4, 0, 0]])
    q = reference.generator(env)
    with mpmath.workdps(40):
        blocks = (np.block([[q, np.diag(unit)], [0 * q, q]]) for unit in np.eye(3))
        powers = [mpmath.expm(mpmath.matrix(block) * duration) for block in blocks]
        expected = [float(power[2, 4] / power[2, 1]) for power in powers]
    assert_allclose(env.sojourn_mean(duration, 2, 1)[0], expected, 0, 1e-10 * duration)


def test_an_end_too_unlikely_for_a_double():
    """Given exactly one jump at equal rates, its time is uniform, however long the row."""
    env = mb.Environment({(0, 1): 1, (1, 2): 1})
    assert_allclose(env.sojourn_mean(1e4, 0, [0, 1]), [[1e4, 0, 0], [5e3, 5e3, 0]])
    assert_allclose(env.sojourn_cov(1e4, 0, 1)[0, 0, 0], 1e8 / 12)


@statistical
def test_paths_to_an_end_too_unlikely_for_a_double():
    env = mb.Environment({(0, 1): 1, (1, 2): 1})
    draws = env.sample_sojourns(np.full(2000, 1e4), 0, 1, seed=1)
    assert stats.kstest(draws[:, 0] / 1e4, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(("start", "end"), [(None, 1), (None, None), (2, None)])
def test_unseen_ends(start, end):
    assert_allclose(ENV.sojourn_mean(3, start, end)[0], reference.block_mean(ENV, 3, start, end))


@statistical
@each_chain
def test_sampled_paths_have_the_reference_moments(chain):
    env = mb.Environment(chain["rates"])
    for row in chain["rows"][:6]:
        t = row["duration"]
        draws = env.sample_sojourns(np.full(4000, t), row["start"], row["end"], seed=1)
        assert draws.min() >= 0
        assert_allclose(draws.sum(axis=1), t)
        error = np.sqrt(np.diag(row["sojourn_cov"]) / len(draws))
        assert (np.abs(draws.mean(axis=0) - row["sojourn_mean"]) <= 4.5 * error + 1e-9 * t).all()
        widest = error.argmax()
        squares = (draws[:, widest] - row["sojourn_mean"][widest]) ** 2
        assert_mean(squares, row["sojourn_cov"][widest][widest])


@statistical
def test_sampled_paths_match_a_jump_by_jump_walk():
    rng = np.random.default_rng(1)
    sojourns, ends = map(
        np.array, zip(*(reference.walk(ENV, 4, 0, rng) for _ in range(6000)), strict=True)
    )
    for end, theirs in ((None, sojourns), (0, sojourns[ends == 0]), (1, sojourns[ends == 1])):
        ours = ENV.sample_sojourns(np.full(6000, 4.0), 0, end, seed=2)
        for j in range(3):
            assert (
                stats.ks_2samp(ours[:, j].round(9), theirs[:, j].round(9)).pvalue > 1e-4
            )  # One of nine.


def test_one_state():
    env = mb.Environment([[0]], states=["on"])
    assert env.sojourn_mean([1, 2], "on").tolist() == [[1], [2]]
    assert env.sample_sojourns(3, "on", "on", seed=1).tolist() == [[3]]
    assert env.sojourn_cov(3, None).tolist() == [[[0]]]


def test_transition_matrices():
    q = reference.generator(ENV)
    assert_allclose(ENV.transition_matrix([0, 2.5]), [np.eye(3), linalg.expm(2.5 * q)], atol=1e-14)


@pytest.mark.parametrize(
    ("rates", "states"),
    [
        (RATES, "abc"),
        (reference.generator(ENV), "abc"),
        (pd.DataFrame(RATES, list("abc"), list("abc"))[list("cab")], None),
        (pd.DataFrame(RATES, list("abc"), list("abc")).loc[list("cab")], "abc"),
        (pd.DataFrame(RATES, columns=list("abc")), None),
        (
            {("a", "b"): 0.2, ("a", "c"): 0.3, ("b", "a"): 0.1, ("b", "c"): 0.2, ("c", "a"): 0.4},
            None,
        ),
    ],
)
def test_ways_to_give_rates(rates, states):
    env = mb.Environment(rates, states and list(states))
    assert env.states == ("a", "b", "c")
    assert env.rates.to_numpy().tolist() == RATES


def test_any_labels():
    env = mb.Environment(RATES, [("on", 1), 2.5, "None"])
    assert_allclose(
        env.sojourn_mean(2, ("on", 1), ["None", None]), ENV.sojourn_mean(2, 0, [2, None])
    )


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ([[0, -1], [1, 0]], r"negative at \(from, to\) = \(0, 1\)"),
        ([[0, np.inf], [np.nan, 0]], "not finite"),
        ([[0.9, 0.1], [0.3, 0.7]], "probability matrix"),
        ([[-1, 2], [1, -2]], "transpose"),
        ([[0, 1, 2], [1, 0, 2]], "square"),
        ([[0, 1], [1]], "regular shape"),
        ({"ab": 1}, "pairs"),
        (pd.DataFrame(1 - np.eye(2), list("ab"), list("ac")), "same states"),
    ],
)
def test_bad_rates(rates, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Environment(rates)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 0), "positive"),
        ((np.timedelta64(1, "h"), 0), "timedelta"),
        ((1, [1, 2, 3]), "1-based"),
        (([1, 2], [0, 1, 2]), "lengths 2, 3"),
    ],
)
def test_bad_rows(arguments, message):
    with pytest.raises(mb.InputError, match=message):
        ENV.sojourn_mean(*arguments)


def test_stationary_shares_of_many_chains_are_where_each_ends_up():
    rng = np.random.default_rng(1)
    rates = rng.uniform(0.5, 2, (20, 10, 4, 4)) * (rng.random((20, 10, 4, 4)) < 0.4)
    rates *= 1 - np.eye(4)
    limits = linalg.expm(2000 * (rates - rates.sum(axis=-1, keepdims=True) * np.eye(4)))
    single = np.ptp(limits, axis=-2).max(axis=-1) < 1e-6
    expected = limits[..., 0, :] * single[..., None]
    assert_allclose(stationary_shares(rates), expected, atol=1e-9)
    # Among them are chains with no single law, and chains whose first state is left for good.
    assert not single.all()
    assert (expected[single][:, 0] < 1e-9).any()


def test_no_single_stationary_shares():
    env = mb.Environment({(0, 1): 1, (0, 2): 1})
    with pytest.raises(mb.InputError, match="stationary"):
        _ = env.stationary
    with pytest.raises(mb.InputError, match="start state is missing"):
        env.sojourn_mean(1, None)
