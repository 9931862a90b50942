"""From a log of timestamped records to the model's rows."""

import datetime
from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import cycle
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_choice, check_count
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.labels import states_in
from mmlr_bayes.errors import InputError, listing, name_rows
from mmlr_bayes.tables.columns import (
    NUMERALS,
    TIME,
    UNITS,
    as_frame,
    column,
    gather,
    holds_numbers,
    is_numeral,
    numbers,
    quantity,
    require_complete,
)
from mmlr_bayes.tables.ids import warn_of_twins
from mmlr_bayes.tables.logs.clock import elapsed, read_times, warn_of_dates
from mmlr_bayes.tables.logs.doubts import warn_of_copies, warn_of_gaps, warn_of_resets
from mmlr_bayes.tables.months import months_in
from mmlr_bayes.tables.times import unit_length


def intervals(
    log: Any,
    *,
    unit: Hashable | list[Hashable] | None = None,
    time: Hashable = "time",
    state: Hashable = "state",
    total: Hashable | None = None,
    amount: Hashable | None = None,
    amount_covers: str = "previous",
    regressors: Sequence[Hashable] = (),
    time_unit: str | None = None,
    timezone: str | None = None,
    steps: int | Sequence[int] = 1,
    max_gap: float | str | datetime.timedelta | None = None,
    duplicates: str = "error",
    sojourns: bool = False,
    keep: Sequence[Hashable] = (),
    drop_repeats: bool = False,
) -> pd.DataFrame:
    """Turn a long table of records, in any order, into one row for each interval.

    A *step* runs from one record of a unit to its next. A missing state, amount or regressor
    stays missing in the rows that need it.

    Parameters
    ----------
    log : pandas or polars DataFrame
    unit : column name or list of them, optional
        The patient, machine or site. Without it the log is one series.
    time, state : column names
        Times are numbers, timedeltas, datetimes, pandas periods or ISO 8601 text.
    total, amount : column name, optional
        A running total, or an amount for each step. With neither there is no response.
    amount_covers : {"previous", "next"}
        Whether a record's amount accrued since the previous record or until the next.
    regressors : list of column names
        A value holds until the next record. Numbers are averaged over time; anything else is
        taken at the interval's start.
    time_unit : str, optional
        The unit of the durations, such as ``"hours"``. Needed unless the times are numbers.
        ``"months"`` and ``"quarters"`` count the calendar's steps, so that February is one month.
    timezone : str, optional
        The zone of clock times that carry none, so that daylight-saving changes count rightly.
    steps : int or sequence of int
        The steps in each interval. A sequence is cycled through. A series' last may be shorter.
    max_gap : float, timedelta or str, optional
        A longer step is a gap, which no interval spans. Give a number in the unit of the durations
        or, with `time_unit`, a length such as ``"5min"``.
    duplicates : {"error", "first", "last"}
        Which of a unit's records at one time to keep. Their amounts are added, with a warning if
        some are equal, as those of a copied record would be.
    sojourns : bool
        Add ``sojourn_<state>`` columns, taking each state to hold until the next record.
    keep : list of column names
        Columns to copy from each interval's first record, such as an id for ``Model(groups=)``.
    drop_repeats : bool
        First drop each record that agrees with an earlier one in every column named here.

    Returns
    -------
    DataFrame
        The unit, the starting time, the kept columns, ``y``, the regressors, ``duration``,
        ``start`` and ``end``. The table remembers which columns hold the unit and the time.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> log = {"time": [0, 1, 3], "state": ["well", "well", "ill"], "cost": [0, 2, 12]}
    >>> mb.intervals(log, total="cost")
       time     y  duration start   end
    0     0   2.0       1.0  well  well
    1     1  10.0       2.0  well   ill
    """
    check_choice("amount_covers", amount_covers, ("previous", "next"))
    check_choice("duplicates", duplicates, ("error", "first", "last"))
    if total is not None and amount is not None:
        raise InputError("Give ⟦total=⟧ (a running total) or ⟦amount=⟧ (for each step), not both.")
    longest = None if max_gap is None else _read_gap(max_gap, time_unit)
    regressors = [regressors] if isinstance(regressors, str) else list(regressors)
    keep = [keep] if isinstance(keep, str) else list(keep)
    both = [name for name in keep if name in regressors]
    if both:
        raise InputError(
            f"{listing(both)} is in both ⟦keep=⟧ and ⟦regressors=⟧, and can be in only one."
        )
    units = list(unit) if isinstance(unit, list | pd.Index) else [] if unit is None else [unit]
    units = list(dict.fromkeys(units))
    keys = [*units, time]
    frame = as_frame(log)
    roles = [(name, "the unit") for name in units] + [(time, "the time"), (state, "the state")]
    roles += [(name, "the response") for name in (total, amount) if name is not None]
    roles += [(name, "a regressor") for name in regressors] + [(name, "keep") for name in keep]
    records = gather(frame, (column(frame, name, role) for name, role in roles))
    numerals = [n for n in (*keep, *regressors) if is_numeral(frame, n)]
    records.attrs[NUMERALS] = numerals
    for name in {time, total, amount} - {None}:
        records[name] = quantity(frame, name).array
    taken = {"y", "duration", "start", "end"} & {*keys, *regressors, *keep}
    if taken:
        raise InputError(f"The result has its own column {listing(taken)}. Rename that of the log.")
    require_complete(records[keys], "Fill them in or remove those records.")
    warn_of_twins(records[name] for name in units)
    records[time] = read_times(records[time], timezone).array
    warn_of_dates(records[time], time_unit)
    if drop_repeats:
        records = records.drop_duplicates()
    records = _order(records, keys, amount, duplicates)

    positions = np.arange(len(records))
    length = elapsed(records[time], positions[:-1], positions[1:], time_unit)
    usable = np.full(len(length), True)
    for name in units:
        usable &= np.diff(records[name].factorize()[0]) == 0
    if longest is not None:
        usable &= length <= longest * (1 + 1e-9)
    elif amount is not None:
        warn_of_gaps(length, usable, records.index[:-1])
    first, last = _windows(usable, steps)

    def over_windows(by_step: Floats) -> Floats:
        return np.add.reduceat(np.where(usable, by_step, 0), first)

    opens_step = np.append(usable, False)
    closes_step = np.append(False, usable)
    rows = {name: records[name].array[first] for name in [*keys, *keep]}
    if total is not None:
        meter = _finite(records, total, np.isin(positions, [first, last]), keys)
        warn_of_resets(meter, usable, records.index, total)
        rows["y"] = meter[last] - meter[first]
    elif amount is not None:
        if amount_covers == "previous":
            rows["y"] = over_windows(_finite(records, amount, closes_step, keys)[1:])
        else:
            rows["y"] = over_windows(_finite(records, amount, opens_step, keys)[:-1])
    duration = elapsed(records[time], first, last, time_unit)
    for name in regressors:
        rows[name] = records[name].array[first]
        if name not in keys and (name in numerals or holds_numbers(records[name])):
            values = _finite(records, name, opens_step, keys)
            average = _average(values, length, usable, first)
            # Numerals that never change within an interval may be labels, and stay text.
            if name not in numerals or not np.array_equal(average, values[first], equal_nan=True):
                rows[name] = average
    states = records[state]
    rows |= {"duration": duration, "start": states.array[first], "end": states.array[last]}
    for label in states_in([states]) if sojourns else ():
        inside = np.where(states.isna(), np.nan, states.isin([label]))
        rows[f"sojourn_{label}"] = over_windows(inside[:-1] * length)
    table = pd.DataFrame(rows)
    table.attrs[UNITS] = [name for name in units if isinstance(name, str | int)]
    if isinstance(time, str | int) and len(table.attrs[UNITS]) == len(units):
        table.attrs[TIME] = time
    if numerals:
        table.attrs[NUMERALS] = numerals
    return table


def _read_gap(max_gap: Any, time_unit: str | None) -> float:
    """Return the longest step, in the durations' unit."""
    length = max_gap
    if time_unit is not None and isinstance(max_gap, datetime.timedelta | np.timedelta64):
        length = pd.Timedelta(max_gap) / unit_length(time_unit, "max_gap")
    elif time_unit is not None and isinstance(max_gap, str) and not months_in(time_unit):
        unit = unit_length(time_unit, "max_gap")
        with suppress(InputError):
            length = unit_length(max_gap, "max_gap") / unit
    if isinstance(length, np.timedelta64) or not (isinstance(length, Real) and float(length) > 0):
        raise InputError(
            "⟦max_gap⟧ is a positive number, in the durations' unit. With a ⟦time_unit=⟧ of fixed "
            f"length it may also be such a length, as in '5min' or '31 days'; got {max_gap!r}."
        )
    return float(length)


def _finite(records: pd.DataFrame, name: Hashable, used: Mask, keys: list[Hashable]) -> Floats:
    """Read a column's numbers. An infinite one is refused if it is `used`, and else is missing."""
    values = numbers(quantity(records, name))
    bad = np.isinf(values) & used
    if bad.any():
        which = " and ".join(f"{key} {listing(records[key][bad][:1])}" for key in keys)
        raise InputError(
            f"Column {name!r} is infinite at {name_rows(bad, records.index)} of the log, first in "
            f"the record with {which}. Correct the value, or leave the cell empty if it is unknown."
        )
    return np.where(np.isinf(values), np.nan, values)


def _average(values: Floats, length: Floats, usable: Mask, first: Ints) -> Floats:
    """Average as a change from the first value, so that a constant code stays exact."""
    owner = np.maximum(np.searchsorted(first, np.arange(len(length)), side="right") - 1, 0)
    change = np.where(usable, (values[:-1] - values[first][owner]) * length, 0)
    return values[first] + np.add.reduceat(change, first) / np.add.reduceat(length * usable, first)


def _order(
    records: pd.DataFrame, keys: list[Hashable], amount: Hashable | None, duplicates: str
) -> pd.DataFrame:
    records = records.sort_values(keys, kind="stable")
    repeated = records.duplicated(keys, keep=False).to_numpy()
    if not repeated.any():
        return records
    if duplicates == "error":
        advice = (
            ["If they are of different units, name those with ⟦unit=⟧."] if len(keys) == 1 else []
        )
        copies = records.duplicated()
        if copies.any():
            advice.append(
                f"To drop those that only copy another record ({copies.sum():,}), pass "
                "⟦drop_repeats=True⟧."
            )
        advice.append("To keep one record of each time, pass ⟦duplicates='first'⟧ or 'last'.")
        if amount is not None:
            advice.append("That record then gets the sum of their amounts.")
        raise InputError(
            f"Records share one {' and '.join(map(repr, keys))} at "
            f"{name_rows(repeated, records.index)}. {' '.join(advice)} If the clocks went back, "
            "give the UTC offsets."
        )
    kept = records.drop_duplicates(keys, keep=duplicates).copy()
    if amount is not None:
        warn_of_copies(records, keys, amount)
        firsts = np.flatnonzero(~records.duplicated(keys))
        kept[amount] = np.add.reduceat(numbers(records[amount]), firsts)
    return kept


def _windows(usable: Mask, steps: int | Sequence[int]) -> tuple[Ints, Ints]:
    """Return the positions of each interval's first and last record."""
    sizes = list(steps) if isinstance(steps, Sequence | np.ndarray) else [steps]
    for size in sizes or [0]:
        check_count("steps", size)
    if not usable.any():
        raise InputError("No unit has two records close enough to make an interval.")
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    bounds = []
    upcoming = cycle(sizes)
    for position, stop in edges.tolist():
        while position < stop:
            end = min(position + next(upcoming), stop)
            bounds.append((position, end))
            position = end
    first, last = np.array(bounds).T
    return first, last
