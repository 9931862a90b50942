"""Visits whose state is missing or censored, in the middle of a run of rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError, name_rows
from mmlr_bayes.order.turns import in_turn, latest


def needs_links(spans: Spans, absorbing: Sequence[int]) -> bool:
    """Tell whether some start is so uncertain that the long run cannot stand in for it."""
    missing = len(absorbing) > 0 and (spans.start == UNSEEN).any()
    return bool(missing or (spans.start >= spans.n_states).any())


def refuse_censored_starts(spans: Spans, index: pd.Index) -> None:
    """Require that rows which stand alone have a plain start."""
    unsure = spans.start >= spans.n_states
    if unsure.any():
        raise InputError(
            f"The start is censored at {name_rows(unsure, index)}, which needs the visits before "
            "it. Name the columns that say which row follows which, with ⟦unit=⟧ and ⟦time=⟧, or "
            "remove these rows."
        )


def origins(spans: Spans, turn: Ints) -> Ints:
    """Return the state in which each row's run was last seen for sure, or `UNSEEN`."""
    order, follows = in_turn(turn)
    result = np.empty_like(spans.start)
    sure = spans.start_seen[order]
    result[order] = np.where(sure, spans.start[order], UNSEEN)[latest(sure, follows)]
    return result


def bridged(spans: Spans, turn: Ints) -> Mask:
    """Mark the rows from each run's first sure state to its last recorded one."""
    order, follows = in_turn(turn.max() - turn)
    later = np.empty(len(spans), dtype=bool)
    recorded = spans.end[order] != UNSEEN
    later[order] = recorded[latest(recorded, follows)]
    return np.asarray(later & (origins(spans, turn) != UNSEEN))


def fill_from_neighbours(spans: Spans, before: Ints, after: Ints) -> Spans:
    """Copy a state that only one of two adjoining rows has recorded to the other.

    A row that ends in an exactly entered state has stopped on entry, so such an end is not copied.
    """
    start = spans.start.copy()
    end = spans.end.copy()
    ends = spans.scheme.ends
    m = spans.n_states
    later = start[after]
    earlier = end[before]
    unsure = ~spans.end_seen[before]
    shown = spans.start_seen[after] & ~np.isin(later, ends.exact)
    shown[shown] = ends.members(m)[earlier[shown], later[shown]] > 0
    end[before[unsure & shown]] = later[unsure & shown]
    missing = (later == UNSEEN) & ~unsure
    start[after[missing]] = earlier[missing]
    return Spans.under(spans.scheme, spans.duration, start, end, spans.w)


def fill_absorbed(spans: Spans, turn: Ints, absorbing: Sequence[int]) -> Spans:
    """Fill in the states that a log leaves empty after a death."""
    origin = origins(spans, turn)
    over = np.isin(origin, absorbing)
    start = np.where(over & (spans.start == UNSEEN), origin, spans.start)
    end = np.where(over & (spans.end == UNSEEN), origin, spans.end)
    return Spans.under(spans.scheme, spans.duration, start, end, spans.w)


def opening_shares(spans: Spans, turn: Ints) -> Floats | None:
    """Return the states in which runs begin, if the long run cannot stand in for a first visit."""
    absorbing = spans.scheme.absorbing
    if not absorbing:
        return None
    order, follows = in_turn(turn)
    heads = order[~follows]
    counts = np.bincount(spans.start[heads[spans.start_seen[heads]]], minlength=spans.n_states)
    weights = (counts + 0.5) * ~np.isin(np.arange(spans.n_states), absorbing)
    return np.asarray(weights / weights.sum()) if weights.any() else None
