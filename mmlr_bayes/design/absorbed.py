"""Rows that start in a state which is never left, as when a log goes on after a death."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Mask, State
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError, listing, name_rows, typed_out, warn
from mmlr_bayes.formulas.terms import Terms


class Aside(NamedTuple):
    """The rows that were set aside: a mask of the others with the whole index, and their own y."""

    fitted: pd.Series
    y: Floats


def absorbed(spans: Spans, measured: Floats | None) -> Mask:
    """Mark the rows that start in an absorbing state, and whose end and sojourns agree."""
    stuck = spans.stays_in(spans.scheme.absorbing)
    if measured is not None:
        stuck &= measured[np.arange(len(spans)), spans.start * stuck] == measured.sum(axis=1)
    return stuck


def rows_to_set_aside(
    spans: Spans,
    measured: Floats | None,
    states: Sequence[State],
    inactive: Sequence[int],
    response: Terms,
    frame: pd.DataFrame,
) -> Aside | None:
    """Find the rows in which nothing can happen, and say so. Their zeros would shrink σ."""
    stuck = absorbed(spans, measured)
    spent = [*inactive, *spans.scheme.ends.exact]
    idle = stuck & np.isin(spans.start, spent)
    if measured is not None:  # Without a start, nothing shows whether the state absorbs.
        unsure = (spans.start == UNSEEN) & ~np.delete(measured, spent, axis=1).any(axis=1)
        if unsure.any() and not _responses(response, frame[unsure]).any():
            warn(
                f"All the time is in {listing(states[j] for j in sorted(set(spent)))} at "
                f"{name_rows(unsure, frame.index)}, and the response is zero there. The fit takes "
                "those zeros for measurements, which understates the noise. Remove those rows."
            )
    for code in np.unique(spans.start[stuck & ~idle]) if len(states) > 1 else ():
        if not _responses(response, frame[stuck & (spans.start == code)]).any():
            warn(
                f"The response is zero in every row that starts in {states[code]!r}, which is "
                "never left. The fit takes those zeros for measurements, which understates the "
                f"noise. If nothing accumulates there, pass "
                f"⟦inactive=[{typed_out(states[code])!r}]⟧."
            )
    if not idle.any():
        return None
    where = listing(states[code] for code in np.unique(spans.start[idle]))
    if idle.all():
        raise InputError(
            f"Every row starts in {where}, which is never left and where nothing accumulates, so "
            "there is nothing to fit. Check the start column and the rates."
        )
    message = (
        f"The model sets aside the rows that start in {where}, which is never left and where "
        f"nothing accumulates: {idle.sum():,} of {len(idle):,} ({name_rows(idle, frame.index)})."
    )
    y = _responses(response, frame[idle])
    if y.any():
        total = f", and adds up to {y.sum():.6g}" if np.isfinite(y).all() else ""
        message += (
            f" The response is not zero in {np.count_nonzero(y):,} of them "
            f"({name_rows(y, frame.index[idle])}){total}. The fit leaves that out. If it accrued "
            "earlier, add it to the row that enters the state."
        )
    warn(message)
    return Aside(pd.Series(~idle, frame.index), y)


def _responses(response: Terms, frame: pd.DataFrame) -> Floats:
    """Evaluate the response, as 0 where its columns are, and NaN if it is undefined otherwise."""
    if (frame[list(response.columns)] == 0).all(axis=None):
        return np.zeros(len(frame))
    try:
        return response.learn(frame)[1][:, 0]
    except InputError:
        return np.full(len(frame), np.nan)
