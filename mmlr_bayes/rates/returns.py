"""Rows that are read as a return to an exactly entered state, but may never have left it."""

from collections.abc import Iterator, Sequence
from typing import Any

from mmlr_bayes._helpers.types import State
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import name_rows, typed_out
from mmlr_bayes.findings import Finding, warning


def doubtful_returns(spans: Spans, states: Sequence[State], index: Any = None) -> Iterator[Finding]:
    """Give a warning for each such state. With an `index`, the rows are named.

    A row that is shorter than every visit from its state must have been ended by the entry. The
    others cannot be told from visits, unless the user has a label for "still there".
    """
    ends = spans.scheme.ends
    visits = spans.both_seen & ~spans.entered
    labelled = [codes for _, codes in ends.censored]
    length = spans.duration * (1 + 1e-9)  # Differences of times leave rounding error.
    for code in spans.scheme.recurring:
        own = spans.start == code
        returns = own & (spans.end == code)
        if (code,) in labelled or not (returns.any() and (visits & own).any()):
            continue
        if length[returns].max() < spans.duration[visits & own].min():
            continue
        rows = returns & (length >= spans.duration[visits].min())
        state = states[code]
        which = f"{rows.sum():,} of the rows" if index is None else name_rows(rows, index)
        evidence = (
            f"A row that starts and ends in {state!r} is read as having left that state and "
            f"entered it again, because it is in ⟦exact_entry⟧. But {which} may instead end at a "
            "visit that found no change."
        )
        advice = (
            "Give the end of each such row the label 'still', and pass "
            f"⟦censored={{'still': [{typed_out(state)!r}]}}⟧. If they all are new entries, that "
            "option alone says so."
        )
        headline = "The rates and the effects may be far off, as visits may be taken for entries."
        yield warning("entries", headline, evidence, advice)
