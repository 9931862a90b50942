"""Rows by start and end, against what the rates expect."""

from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.chain.phases import by_state
from mmlr_bayes.chain.spans import Spans


class Counts(NamedTuple):
    """Rows by start and end, observed and expected, with a χ² test of the difference."""

    observed: Floats
    expected: Floats
    statistic: float
    dof: int


def end_probabilities(spans: Spans) -> Floats:
    """Return the chance of each state at each row's end, given its run up to its start.

    Paths through an exact entry to a state that can be left are not counted.
    """
    return by_state(spans.ahead(), spans.n_states)


def visit_probabilities(spans: Spans) -> Floats:
    """Return the chance that each row reaches its planned end, and is then in each state."""
    return end_probabilities(spans) * _found_at_visits(spans)


def cut_short(spans: Spans) -> Mask:
    """Mark the rows in which there was an exact entry, even if its time was not recorded."""
    members = spans.scheme.ends.members(spans.n_states)
    return np.asarray(spans.entered | (members @ _found_at_visits(spans) == 0)[spans.end])


def _found_at_visits(spans: Spans) -> Mask:
    """An exactly entered state that can be left is found by a row that has not yet left it."""
    final = list(set(spans.scheme.ends.exact) - set(spans.scheme.recurring))
    return ~np.isin(np.arange(spans.n_states), final)


def transition_counts(spans: Spans) -> Counts:
    """Count the rows whose two ends were seen, and what the rates expect of them.

    An exact entry had no planned length to expect it in, so it is taken as given. A censored end is
    shared among its states as the rates expect.

    The statistic is Σ (O - E)' V⁺ (O - E) over the starts, for the multinomial covariance V. Where
    all rows have one length, that is Pearson's χ².
    """
    spans = spans.take(spans.both_seen)
    m = spans.n_states
    ends = spans.scheme.ends
    observed = np.zeros((m, m))
    expected = np.zeros((m, m))
    cov = np.zeros((m, m, m))
    for rows in blocks(len(spans), 500_000 // m**2):
        part = spans.take(rows)
        seen = ends.members(m)[part.end]
        prob = np.where(cut_short(part)[:, None], seen, visit_probabilities(part) + 1e-300)
        prob /= prob.sum(axis=1, keepdims=True)
        np.add.at(observed, part.start, seen * prob / (seen * prob).sum(axis=1, keepdims=True))
        np.add.at(expected, part.start, prob)
        np.add.at(cov, part.start, prob[:, :, None] * (np.eye(m) - prob[:, None]))
    statistic = 0.0
    dof = 0
    for i in range(m):
        values, vectors = np.linalg.eigh(cov[i])
        # The normal approximation needs a few expected counts in each direction.
        usable = values > 3
        gaps = (observed - expected)[i] @ vectors[:, usable]
        statistic += float(np.sum(gaps**2 / values[usable]))
        dof += int(usable.sum())
    return Counts(observed=observed, expected=expected, statistic=statistic, dof=dof)
