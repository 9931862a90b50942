"""Rows that start in a state which is never left, as when a log goes on after a death."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mmlr_bayes._types import Floats, Mask, State
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.data.formula.terms import Terms
from mmlr_bayes.errors import InputError, listing, name_rows, warn


def rows_to_set_aside(
    spans: Spans,
    measured: Floats | None,
    states: Sequence[State],
    inactive: Sequence[int],
    response: Terms,
    frame: pd.DataFrame,
) -> Mask:
    """Mark the rows in which nothing can happen, and say so. Their zeros would shrink σ."""
    stuck = spans.stays_in(spans.scheme.absorbing)
    if measured is not None:
        stuck &= np.count_nonzero(measured, axis=1) == 1
        stuck &= measured[np.arange(len(spans)), spans.start] > 0
    idle = stuck & np.isin(spans.start, [*inactive, *spans.scheme.ends.exact])
    for code in np.unique(spans.start[stuck & ~idle]) if len(states) > 1 else ():
        if not _responses(response, frame[stuck & (spans.start == code)]).any():
            warn(
                f"The response is zero in every row that starts in {states[code]!r}, which is "
                "never left. The fit takes those zeros for measurements, which understates the "
                f"noise. If nothing accumulates there, pass inactive=[{states[code]!r}]."
            )
    if not idle.any():
        return idle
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
    return idle


def _responses(response: Terms, frame: pd.DataFrame) -> Floats:
    """A response that is undefined on these rows, as the log of 0 is, gives NaN."""
    try:
        return response.learn(frame)[1][:, 0]
    except InputError:
        return np.full(len(frame), np.nan)
