import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from mmlr_bayes.chain.phases import stay_cv
from tests.support.assertions import assert_mean
from tests.support.helpers import true_sojourns
from tests.support.marks import statistical
from tests.support.phases import FACTOR, MOVING, STAY, true_spans
from tests.support.stays import MEANS, MORTAL, STATES, hide, series, two_phases


@statistical
def test_expected_sojourns_given_a_whole_run_match_simulated_paths():
    rows = hide(series(1, 4000, 6, STAY), 0.15, seed=1)
    spans, true = true_spans(rows), true_sojourns(rows)
    miss = true - spans.mean
    # Neither a row's own ends nor its neighbours' may predict what is left.
    for name, shift in (("start", 0), ("end", 0), ("start", 1), ("end", -1)):
        for state in STATES:
            marked = (rows.groupby("unit")[name].shift(shift) == state) & (rows["start"] == "low")
            assert_mean(
                pd.DataFrame(miss * marked.to_numpy()[:, None])
                .groupby(rows["unit"])
                .sum()
                .to_numpy(),
                0,
            )
    squares = (miss[:, :, None] * miss[:, None] - spans.cov).reshape(4000, 6, 9).sum(axis=1)
    assert_mean(squares, 0)
    alone = spans.alone(spans.scheme).mean
    marked = (rows["start"].shift() == "low") & (rows["start"] == "low")
    # Ignoring the neighbours would leave a miss of about five errors, which is itself nearly exact.
    assert (spans.mean - alone)[marked, 0].mean() > 4 * stats.sem((true - alone)[marked, 0])


@pytest.mark.parametrize("stretch", [1, 300], ids=["usual", "very long"])
def test_the_likelihood_is_a_product_of_matrix_exponentials(stretch):
    rows = series(2, 12, 8, STAY, jumps=MORTAL)
    rows = hide(hide(rows, 0.2, seed=1), 0.4, 2, "unwell", STATES[1:])
    rows.loc[rows.index[::7], "duration"] *= stretch
    spans = true_spans(rows, MORTAL, ((3,), (("unwell", (1, 2)),)))
    # Here the phases are laid out state by state, and are written from the stays' own law.
    q, unit = np.zeros((7, 7)), (1 + MOVING / FACTOR) / (1 + MOVING) / MEANS
    q[0:6:2, ::2] = MORTAL * unit[:, None]
    q[1:6:2, ::2] = FACTOR * q[0:6:2, ::2]
    q[[0, 2, 4], [1, 3, 5]] = MOVING * unit
    q -= np.diag(q.sum(axis=1))
    allows = {"low": [0, 1], "mid": [2, 3], "high": [4, 5], "unwell": [2, 3, 4, 5]}
    total = 0
    for _, run in rows.groupby("unit"):
        law = np.array([FACTOR, MOVING, 0, 0, 0, 0, 0]) / (FACTOR + MOVING)
        for duration, end in zip(run["duration"], run["end"], strict=True):
            law = law @ linalg.expm(q * duration)
            law = law * (q[:, 6] if end == "dead" else np.isin(range(7), allows.get(end, range(7))))
        total += np.log(law.sum())
    assert_allclose(spans.evidence(spans.scheme).sum(), total, rtol=1e-9)


@statistical
def test_the_coefficient_of_variation_is_that_of_simulated_stays():
    for moving, factor in ((MOVING, FACTOR), (5, 5)):
        stays = two_phases(moving, factor)(np.random.default_rng(1), np.zeros(200_000))
        assert_mean(stays, 1)
        assert_mean((stays - 1) ** 2, stay_cv(np.log([moving, factor])) ** 2)
