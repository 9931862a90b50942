"""Read what a table says of the chain: each row's duration, ends, group and any sojourns."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints, State
from mmlr_bayes.chain.environment import Environment, scheme_of
from mmlr_bayes.chain.labels import UNSEEN, as_list, encode_states
from mmlr_bayes.chain.periods import check_periods, period_length
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.validation import check_durations
from mmlr_bayes.errors import InputError, listing, name_rows
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.options import Observation, names_of
from mmlr_bayes.tables.columns import (
    FROM_FILE,
    column,
    gather,
    group_codes,
    has_column,
    lengths_of_time,
    quantity,
    respellings,
)
from mmlr_bayes.tables.conforming import refuse_ambiguous
from mmlr_bayes.tables.times import unit_length


class Columns(NamedTuple):
    """The columns outside the formulas' terms. `sojourns` has one for each state, or none."""

    duration: Hashable
    start: Hashable | None
    end: Hashable | None
    sojourns: tuple[Hashable, ...] = ()
    time_unit: str | None = None
    groups: tuple[Hashable, ...] = ()
    varying: str | None = None
    blocks: int | None = None

    @classmethod
    def of(cls, seen: Observation) -> Columns:
        """Take those that the options name."""
        return cls(
            duration=seen.duration,
            start=seen.start,
            end=seen.end,
            sojourns=(),
            time_unit=seen.time_unit,
            groups=names_of(seen.groups),
            blocks=seen.blocks,
        )

    def present_in(self, frame: pd.DataFrame) -> Columns:
        """Treat an absent start or end column as never recorded."""
        start = self.start if has_column(frame, self.start) else None
        end = self.end if has_column(frame, self.end) else None
        return self._replace(start=start, end=end)


def select(
    frame: pd.DataFrame, columns: Columns, sides: list[Terms | None], *, named: bool = True
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Copy the columns that a model reads, and list those that may have no gaps.

    `named` says that the caller has arguments that name the columns.
    """
    found = [values for side in sides if side for values in side.read(frame)]
    # A column that is needed both ways stays text, which gives an error and not merged labels.
    found += [column(frame, name, "the formula") for side in sides if side for name in side.labels]
    found += [quantity(frame, name, "the measured sojourns") for name in columns.sojourns]
    if columns.varying:
        found.append(column(frame, columns.varying, "the levels"))
    found += [column(frame, name, "the groups") for name in columns.groups]
    remedy = "Name it with ⟦duration=⟧." if named else "New rows need it under the same name."
    found.append(quantity(frame, columns.duration, "the duration", remedy))
    required = list(dict.fromkeys(values.name for values in found))
    for role, name in (("start", columns.start), ("end", columns.end)):
        if name is not None:
            remedy = f"Name it with ⟦{role}=⟧, or pass ⟦{role}=None⟧ if it was never recorded."
            found.append(column(frame, name, f"the {role} state", remedy))
    return gather(frame, found), required


def read_groups(frame: pd.DataFrame, columns: Columns) -> Ints | None:
    """Number the rows' groups, if there are any."""
    if not columns.groups:
        return None
    codes = group_codes(frame, columns.groups)
    if not codes.any():
        raise InputError(
            f"⟦groups={listing(columns.groups)}⟧ puts every row in one group, which leaves nothing "
            "to measure the error by. Use smaller groups, such as days."
        )
    return codes


def read_period(
    period: Any, time_unit: str | None, exact_entry: Any, env: Environment | None = None
) -> float | None:
    """Return a user's period in the rates' unit of time. A discrete `env` has its own."""
    own = None if env is None else scheme_of(env).period
    period = own if period is None else period
    if period is None:
        return None
    if isinstance(period, datetime.timedelta | np.timedelta64) and time_unit is not None:
        period = pd.Timedelta(period) / unit_length(time_unit, "period")
    length = period_length(period)
    if own and not np.isclose(length, own, rtol=1e-9, atol=0):
        raise InputError(
            f"⟦period={length:g}⟧ is not the period of the probabilities, which is {own:g}. Leave "
            "it out, or give them that period."
        )
    if exact_entry is not None and len(as_list(exact_entry)):
        raise InputError(
            "⟦period=⟧ is not built for ⟦exact_entry=⟧, since states then change only between "
            "periods. Name a death in ⟦inactive=⟧ instead, and let its row last to the end of the "
            "last period that counts."
        )
    return own or length


def read_spans(
    frame: pd.DataFrame,
    columns: Columns,
    states: Sequence[State],
    scheme: Scheme,
    w: Floats | None = None,
    *,
    new: bool = False,
) -> Spans:
    """Read the duration, which may be 0 in `new` rows, and ends that the rates need not allow."""
    duration = lengths_of_time(frame[columns.duration], columns.time_unit)
    check_durations(f"Column {columns.duration!r}", duration, frame.index, zero=new)
    if scheme.period:
        check_periods(duration, scheme.period, frame.index)
    labels = scheme.ends.labels(states)
    start, end = (
        np.full(len(frame), UNSEEN)
        if name is None
        else encode_states(f"Column {name!r}", _state_column(frame, name, labels), labels, new)
        for name in (columns.start, columns.end)
    )
    check_covariates(w, scheme.slopes, frame.index)
    return Spans.under(scheme, duration, scheme.ends.as_states(start, len(states)), end, w)


def check_covariates(w: Floats | None, slopes: Floats | None, index: pd.Index) -> None:
    """Refuse covariates that would make the rates overflow."""
    if w is None or slopes is None:
        return
    wild = ~(np.abs(np.tensordot(w, slopes, 1)).max(axis=(1, 2)) < 100)
    if wild.any():
        raise InputError(
            f"The covariates at {name_rows(wild, index)} change the rates beyond all reason. "
            "Check that they have the units in which the rates were estimated."
        )


def _state_column(frame: pd.DataFrame, name: Hashable, labels: Sequence[State]) -> pd.Series:
    values = frame[name]
    if not frame.attrs.get(FROM_FILE):
        return values
    matches = {label: respellings(frame, label, labels) for label in values.dropna().unique()}
    refuse_ambiguous(name, matches)
    spelling = {label: found[0] if len(found) == 1 else label for label, found in matches.items()}
    return values.astype(object).map(spelling)


def read_sojourns(frame: pd.DataFrame, columns: Columns, duration: Floats) -> Floats | None:
    """Read and check the measured sojourns, if there are any."""
    if not columns.sojourns:
        return None
    times = [lengths_of_time(frame[name], columns.time_unit) for name in columns.sojourns]
    measured = np.column_stack(times)
    # The slack allows for times that were rounded one by one.
    adds_up = np.abs(measured.sum(axis=1) - duration) <= 0.01 * duration
    bad = ~adds_up | (measured < 0).any(axis=1)
    if bad.any():
        raise InputError(
            f"The sojourn columns {list(columns.sojourns)} must be 0 or more and sum to "
            f"{columns.duration!r}, and do not at {name_rows(bad, frame.index)}. "
            "Correct those rows, and check that all use one unit of time."
        )
    return measured
