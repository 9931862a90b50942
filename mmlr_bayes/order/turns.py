"""Rows that are put in order by their turns.

Each row has a *turn*. One row follows another if its turn is the next number, so leaving a row out
breaks its *run*, and the order of the table does not matter.
"""

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.runs import Runs
from mmlr_bayes.chain.spans import Spans


def in_turn(turn: Ints) -> tuple[Ints, Mask]:
    """Return the rows' order, and which of the ordered rows follow the one before."""
    order = np.argsort(turn, kind="stable")
    return order, np.diff(turn[order], prepend=-2) == 1


def latest(marked: Mask, follows: Mask) -> Ints:
    """For ordered rows, find each one's last marked row so far in its run, or else the first."""
    return np.maximum.accumulate(np.where(marked | ~follows, np.arange(len(marked)), 0))


def previous_rows(turn: Ints) -> Ints:
    """Return the position of the row that each one follows, or -1."""
    order, follows = in_turn(turn)
    previous = np.empty(len(turn), dtype=np.int64)
    previous[order] = np.where(follows, np.roll(order, 1), -1)
    return previous


def run_codes(turn: Ints) -> Ints:
    """Give each row the number of its run, from 1."""
    order, follows = in_turn(turn)
    return np.cumsum(~follows, dtype=np.int64)[np.argsort(order)]


def firsts(turn: Ints, unit: Ints) -> Mask:
    """Mark each unit's first row."""
    least = np.full(unit.max() + 1, turn.max())
    np.minimum.at(least, unit, turn)
    return np.asarray(turn == least[unit])


def link(
    spans: Spans, turn: Ints, opening: Floats | None = None, fresh: Mask | None = None
) -> Spans:
    """Let rows inform their neighbours, where they can. See `Runs` for the other arguments."""
    order, follows = in_turn(turn)
    phased = spans.scheme.shapes is not None
    fresh = fresh[order] if phased and fresh is not None else None
    if spans.start_seen.all() and fresh is None and not (phased and follows.any()):
        return spans
    runs = Runs(
        scheme=spans.scheme,
        duration=spans.duration[order],
        start=spans.start[order],
        end=spans.end[order],
        w=None if spans.w is None else spans.w[order],
        follows=follows,
        opening=opening,
        fresh=fresh,
    )
    return spans.within(runs, np.argsort(order))
