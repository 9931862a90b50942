"""Rows by start and end, against what the rates expect."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmlr_bayes._threads import blocks
from mmlr_bayes._types import Floats
from mmlr_bayes.chain.series import transition_matrices
from mmlr_bayes.chain.spans import Spans


class Counts(NamedTuple):
    """Rows by start and end, observed and expected, with a χ² test of the difference."""

    observed: Floats
    expected: Floats
    statistic: float
    dof: int


def transition_counts(spans: Spans) -> Counts:
    """Count the rows whose two ends were seen, and what the rates expect of them."""
    spans = spans.take(spans.both_seen)
    m = spans.n_states
    observed, expected, cov = np.zeros((m, m)), np.zeros((m, m)), np.zeros((m, m, m))
    np.add.at(observed, (spans.start, spans.end), 1)
    for rows in blocks(len(spans), 500_000 // m**2):
        start = spans.start[rows]
        prob = transition_matrices(spans.generator, spans.duration[rows])[range(len(start)), start]
        np.add.at(expected, start, prob)
        np.add.at(cov, start, prob[:, :, None] * (np.eye(m) - prob[:, None]))
    statistic, dof = 0.0, 0
    for i in range(m):
        values, vectors = np.linalg.eigh(cov[i])
        # The normal approximation needs a few expected counts in each direction.
        usable = values > 3
        statistic += float(
            np.sum(((observed - expected)[i] @ vectors[:, usable]) ** 2 / values[usable])
        )
        dof += int(usable.sum())
    return Counts(observed, expected, statistic, dof)
