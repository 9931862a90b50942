"""Checks that turn users' durations and state labels into `Spans`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mmlr_bayes._helpers.arguments import as_floats
from mmlr_bayes._helpers.types import Floats, Mask, State
from mmlr_bayes.chain.labels import as_labels, encode_states
from mmlr_bayes.chain.periods import check_periods
from mmlr_bayes.chain.phases import by_state
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError, listing, name_rows

FIND_START = (
    "Give the start, or remove those rows. If the rows of a fit follow each other, ⟦unit=⟧ and "
    "⟦time=⟧ let the visits before stand in for it."
)


def check_durations(name: str, duration: Floats, index: Any = None, *, zero: bool = False) -> None:
    """Require finite durations that are positive or, with `zero`, not negative."""
    bad = ~(np.isfinite(duration) & (duration >= 0 if zero else duration > 0))
    if bad.any():
        raise InputError(
            f"{name} must be {'zero or ' if zero else ''}positive and finite, but is "
            f"{listing(duration[bad])} at {name_rows(bad, index)}. Correct or remove those rows."
        )


def check_possible(spans: Spans, states: Sequence[State], index: Any = None) -> None:
    """Require that the rates allow every row."""
    unseen = ~spans.start_seen
    lost = unseen & (spans.setups.first.sum(axis=1) == 0)[spans.kind]
    if lost.any():
        raise InputError(
            f"The start state is missing at {name_rows(lost, index)}, and these rates have no "
            "single stationary distribution to stand in for it. Fill it in or remove those rows."
        )
    bad = ~spans.visitable.any(axis=1)
    lost = bad & unseen
    if spans.runs and lost.any():
        raise InputError(
            f"The rates allow no path through {name_rows(lost, index)}, whose start is uncertain, "
            "that agrees with the visits before and after. Correct those visits, or allow the "
            "transition that they need."
        )
    lost = bad & unseen
    if lost.any():
        raise InputError(
            f"{missing_start(spans, lost, states, index)}, from where it cannot end as recorded. "
            f"{FIND_START}"
        )
    out_of_step = spans.out_of_step
    if out_of_step.any():
        _refuse_out_of_step(spans, out_of_step, states, index)
    if bad.any():
        over = bad & (spans.start == spans.end)
        if over.any():
            raise InputError(
                f"The start and the end are {states[spans.start[over][0]]!r} at "
                f"{name_rows(over, index)}, but ⟦exact_entry⟧ says that such a row ends by "
                "entering it. Remove the rows that follow the entry, or give the end of a row that "
                "was only found there a label of its own, and name that in ⟦censored=⟧."
            )
        names = spans.scheme.ends.labels(states)
        pairs = dict.fromkeys(zip(spans.start[bad], spans.end[bad], strict=True))
        moves = "; ".join(f"from {names[i]!r} to {names[j]!r}" for i, j in list(pairs)[:5])
        raise InputError(
            f"The rates make the start and end impossible at {name_rows(bad, index)}: no path "
            f"leads {moves}. Correct those rows, or give the transition a positive rate "
            "(rows of the matrix are the 'from' states)."
        )


def _refuse_out_of_step(spans: Spans, bad: Mask, states: Sequence[State], index: Any) -> None:
    names = [*spans.scheme.ends.labels(states), None]
    counts = spans.by_period.counts
    kinds = dict.fromkeys(zip(spans.start[bad], spans.end[bad], counts[bad], strict=True))
    moves = "; ".join(
        f"from {names[i]!r} to {names[j]!r} in {count} period{'s' * (int(count) != 1)}"
        for i, j, count in list(kinds)[:5]
    )
    raise InputError(
        f"The probabilities cannot produce {name_rows(bad, index)}: no path leads {moves}. Correct "
        "those rows, or let that move happen: in the matrix, whose rows are the 'from' states, or "
        "in ⟦allowed=⟧ if it is estimated. A row's end is the state of the period after its last."
    )


def missing_start(spans: Spans, rows: Mask, states: Sequence[State], index: Any) -> str:
    """Begin a message on `rows` whose missing start the long run cannot stand in for."""
    shares = by_state(spans.setups.first[spans.kind[rows][0]], len(states))
    settled = np.flatnonzero(shares).tolist()
    return (
        f"The start state is missing at {name_rows(rows, index)}. A missing start is taken from "
        f"the long run, when the chain is only in {listing(states[j] for j in settled)}"
    )


def make_spans(
    scheme: Scheme, states: Sequence[State], duration: Any, start: Any, end: Any, rows: int = 1
) -> Spans:
    """Validate scalars or sequences and broadcast them together, and against `rows`."""
    times = np.atleast_1d(as_floats("duration", duration))
    if times.ndim > 1:
        raise InputError(f"duration must have one value for each row; got shape {times.shape}.")
    check_durations("duration", times)
    if scheme.period:
        check_periods(times, scheme.period)
    first = encode_states("start", as_labels(start, states), states)
    last = encode_states("end", as_labels(end, states), states)
    try:
        shape = np.broadcast_shapes(times.shape, first.shape, last.shape, (rows,))
    except ValueError:
        raise InputError(
            f"duration, start and end have lengths {len(times)}, {len(first)} and {len(last)}"
            f"{f', for {rows} rows' if rows != 1 else ''}. Give each one value, or one a row."
        ) from None
    first = np.resize(first, shape)
    last = np.resize(last, shape)
    spans = Spans.under(scheme, np.resize(times, shape), first, last)
    check_possible(spans, states)
    return spans
