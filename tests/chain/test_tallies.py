from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mmlr_bayes as mb
from mmlr_bayes.chain.jumps import ANY, jump_marks
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.tallies import sample_tallies, tally_cov, tally_mean
from tests.support.assertions import assert_mean
from tests.support.helpers import design_of, true_sojourns
from tests.support.lumps import CHAIN, ENDS
from tests.support.marks import statistical
from tests.support.phases import FACTOR, MOVING, STAY, true_spans
from tests.support.stays import MORTAL, STATES, exponential, hide, patients, series

MARKS = jump_marks([(1, 2), (ANY, 1), (2, 3), (ANY, 3)], 4)


def residual_stay(rng, state):
    """Draw what is left of a stay at a random moment, which is where the model starts a run."""
    late = rng.random(len(state)) < MOVING / (MOVING + FACTOR)
    second = rng.exponential(size=len(state)) * (1 + MOVING) / (FACTOR + MOVING)
    return np.where(late, second, STAY(rng, state))


@statistical
@pytest.mark.parametrize("stay", [exponential, STAY], ids=["one phase", "two phases"])
def test_counts_and_their_covariances_match_simulated_paths(stay):
    rows = series(
        1,
        5000,
        4,
        stay,
        jumps=MORTAL,
        lengths=(2, 8),
        first=residual_stay if stay is STAY else None,
    )
    rows = hide(rows, 0.3, 1, "unwell", STATES[1:])
    spans = true_spans(rows, MORTAL, ((3,), (("unwell", (1, 2)),)), phases=stay is STAY)
    true = np.column_stack(
        [
            true_sojourns(rows), np.zeros(len(rows)), rows["jumps_mid_high"],
            rows.filter(regex="jumps_.*_mid").sum(axis=1), rows["jumps_high_dead"],
            rows["end"] == "dead",
        ]
    )  # fmt: skip
    miss = true - tally_mean(spans, MARKS)
    squares = miss[:, :, None] * miss[:, None] - tally_cov(spans, MARKS)
    for end in ("low", "unwell", "dead"):
        for values in (miss, squares.reshape(len(rows), -1)):
            chosen = (rows["end"] == end).to_numpy()
            sums = pd.DataFrame(values[chosen]).groupby(rows["unit"][chosen].to_numpy()).sum()
            assert_mean(sums.to_numpy().round(9), 0)
    some = spans.take(np.flatnonzero(rows["end"].isin(["dead", "unwell"]))[:6])
    drawn = sample_tallies(some, MARKS, np.random.default_rng(1), 20_000)[0]
    assert_mean(drawn, tally_mean(some, MARKS).round(12))


def test_every_route_gives_the_same_counts():
    """A chain in a line has no eigenvectors to use, and covariates give each row its own."""
    env = mb.Environment({(0, 1): 0.5, (1, 2): 0.5, (2, 3): 0.5})
    rows = mb.simulate(env, [[1, 2, 3, 4]], 1, n=200, start=0, duration=3, seed=1)
    counts = design_of(
        mb.Model(
            "y ~ 1",
            rows.assign(end=rows["end"].mask(rows.index < 100)),
            env,
            lumps=[(1, 2)],
            shared="Intercept",
        )
    ).rows.counts
    assert_allclose(counts[:100, 0], special.gammainc(2, 1.5))
    assert_allclose(counts[100:, 0], rows["end"][100:] >= 2, atol=1e-9)
    spans = design_of(mb.Model("y ~ 1", patients(1, 40), CHAIN, **ENDS)).rows.spans
    apart = replace(spans.scheme, slopes=np.zeros((1, 4, 4)))
    each = Spans.under(
        apart, spans.duration, spans.start, spans.end, np.arange(len(spans))[:, None] * 1.0
    )
    assert_allclose(tally_cov(each, MARKS), tally_cov(spans, MARKS), atol=1e-6)
