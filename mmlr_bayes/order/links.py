"""Which row follows which: by its unit and its time, or else by the order of the table.

A row follows its unit's row before it if it starts in the state in which that one ended and, where
times can be set against durations, when that one ended.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError, listing, name_rows
from mmlr_bayes.order.turns import in_turn
from mmlr_bayes.tables.columns import (
    TIME,
    UNITS,
    column,
    gather,
    group_codes,
    has_column,
    quantity,
    require_complete,
    respellings,
)
from mmlr_bayes.tables.logs.clock import read_times
from mmlr_bayes.tables.months import DRIFT, month_count, months_in
from mmlr_bayes.tables.times import clock_hours, unit_length

# The share of neighbours that truly follow each other: in an ordered table, and in a clean one.
_ORDERED = 0.3
_CLEAN = 0.7
# The standard errors beyond chance at which a table that nobody vouched for shows its order.
_SURE = 4.0
NAME_THEM = "Name the columns that say which row follows which, with ⟦unit=⟧ and ⟦time=⟧."


class Order(NamedTuple):
    """The columns of a row's unit, and the column of the time at which it starts."""

    unit: tuple[Hashable, ...] = ()
    time: Hashable | None = None

    @property
    def names(self) -> list[Hashable]:
        """All those columns."""
        return list(self.unit) if self.time is None else [*self.unit, self.time]

    def otherwise(self, other: Order) -> Order:
        """Fill in what is not named."""
        return Order(self.unit or other.unit, other.time if self.time is None else self.time)

    def found_in(self, frame: pd.DataFrame) -> Order:
        """Keep what a table has. Without their units, times would mix several series."""

        def present(name: Hashable) -> bool:
            count = [*frame.columns, *frame.index.names].count(name)
            joined = count == 0 and ":" in str(name) and has_column(frame, name)
            return joined or count == 1 or len(respellings(frame, name, frame.columns)) == 1

        if not all(map(present, self.unit)):
            return Order()
        return Order(self.unit, self.time if self.time is not None and present(self.time) else None)

    @classmethod
    def of_log(cls, frame: pd.DataFrame) -> Order:
        """Read what `intervals` left with its rows."""
        return cls(tuple(frame.attrs.get(UNITS, ())), frame.attrs.get(TIME)).found_in(frame)

    def read(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Copy those columns."""
        found = [column(frame, name, "the unit") for name in self.unit]
        if self.time is not None:
            found.append(quantity(frame, self.time, "the time"))
        return gather(frame, found)


class Links(NamedTuple):
    """Each row's turn, as in `order.turns`, its time if that is known, and any doubt about them.

    The times come from a `column`, which may be `numeric`. If it holds dates, `clock` has their
    `clock_hours`.
    """

    turn: Ints
    time: Floats | None = None
    doubt: str = ""
    column: Hashable | None = None
    numeric: bool = False
    clock: Floats | None = None

    @property
    def pairs(self) -> int:
        """The number of rows that follow another."""
        return int(np.sum(np.diff(np.sort(self.turn)) == 1))

    def pace(self, duration: Floats, *, across_gaps: bool) -> float:
        """Return how far the times advance in a unit of duration, from rows that follow each other.

        If none do, it is 1, unless rows may be compared `across_gaps`.
        """
        if self.time is None:
            return 1.0
        order, follows = in_turn(self.turn)
        paces = np.diff(self.time[order]) / duration[order[:-1]]
        paces = paces[follows[1:] if follows.any() or not across_gaps else paces > 0]
        return float(np.median(paces)) if len(paces) else 1.0

    def cut(self, dropped: Ints, dropped_in_series: Ints) -> Links:
        """Break links by position across rows that were dropped from the table.

        The arguments count those above each row: all of them, and those of its own series.
        """
        order, follows = in_turn(self.turn)
        next_line = np.diff(order) == 1
        between = np.where(next_line, np.diff(dropped[order]), np.diff(dropped_in_series[order]))
        return self._replace(turn=turns_of(order, follows[1:] & (between == 0)))

    def take(self, rows: Ints | Mask) -> Links:
        """Select rows."""
        return self._replace(
            turn=self.turn[rows],
            time=None if self.time is None else self.time[rows],
            clock=None if self.clock is None else self.clock[rows],
        )


def find_links(
    frame: pd.DataFrame, order: Order, spans: Spans, time_unit: str | None, group: Ints | None
) -> Links:
    """Link rows that are said to follow each other, and refuse those that cannot."""
    table = order.read(frame)
    require_complete(table, "They say which row follows which. Fill them in or remove those rows.")
    unit = group_codes(table, order.unit)
    if order.time is not None:
        values = table[order.time]
        links = _by_time(values, unit, spans, time_unit, order)
        times = read_times(values, None)
        clock = clock_hours(times) if times.dtype.kind == "M" else None
        return links._replace(column=order.time, numeric=values.dtype.kind in "iuf", clock=clock)
    for together in [unit] if order.unit or group is None else [group, unit]:
        links, share, _ = _by_position(spans, together)
        if share >= _ORDERED:
            doubt = (
                f"The rows were linked by their order in the table, where only about {share:.0%} "
                "seem to follow the row above. Others are linked by chance, which hides memory. "
                f"{NAME_THEM}"
            )
            return links if share >= _CLEAN else links._replace(doubt=doubt)
    raise InputError(
        "The rows cannot be linked: they do not start in the state in which the row above ended"
        f"{' for the same unit' if order.unit else ''}, so the table is not in order. {NAME_THEM}"
    )


def links_by_time(
    frame: pd.DataFrame, order: Order, spans: Spans, time_unit: str | None
) -> Links | None:
    """Link rows that nobody asked to have linked, if their times allow it."""
    with suppress(InputError):
        if order.time is not None and len(spans):
            return find_links(frame, order, spans, time_unit, None)._replace(doubt="")
    return None


def links_by_position(spans: Spans, *units: Ints | None) -> Links | None:
    """Link a table that shows itself to be in order, within one of some `units` or as a whole."""
    whole = np.zeros(len(spans), dtype=np.int64)
    for together in (*(codes for codes in units if codes is not None), whole):
        links, share, surety = _by_position(spans, together)
        if share >= _ORDERED and surety > _SURE:
            return links
    return None


def _by_position(spans: Spans, unit: Ints) -> tuple[Links, float, float]:
    """Also estimate the share of neighbours that truly follow each other, and its z statistic.

    Only rows that changed state are evidence, since a table sorted by state matches in the others.
    """
    order = np.argsort(unit, kind="stable")
    start, end = _states(spans, order)
    same = np.diff(unit[order]) == 0
    agree = start[1:] == end[:-1]
    starts = np.bincount(start + 1, minlength=end.max() + 2) / len(start)
    chance = starts[end[:-1] + 1]
    moved = same & (start != end)[:-1] & (chance > 0) & (chance < 1)
    excess = np.sum(agree[moved] - chance[moved])
    chance = chance[moved]
    links = Links(turns_of(order, same & agree))
    if not moved.any():
        return links, 1.0, 0.0
    return links, excess / np.sum(1 - chance), excess / np.sqrt(chance @ (1 - chance))


def adjoining(
    frame: pd.DataFrame, order: Order, duration: Floats, time_unit: str | None
) -> tuple[Ints, Ints]:
    """Return the rows that end as another of their unit begins, and those others.

    Only the times are asked, so they must be in the durations' unit, or no rows are found.
    """
    none = np.empty(0, dtype=np.int64)
    if order.time is None:
        return none, none
    table = order.read(frame)
    if table.isna().any(axis=None):
        return none, none
    try:
        time, dated = on_one_scale(table[order.time], time_unit)
    except InputError:  # `find_links` says why, if the times are needed.
        return none, none
    unit = group_codes(table, order.unit)
    rows = np.lexsort((time, unit))
    before = rows[:-1]
    after = rows[1:]
    same = unit[before] == unit[after]
    late = time[after] - time[before] - duration[before]
    slack = np.maximum(slack_of(duration), _calendar_slack(duration, time_unit))[before]
    if (dated and not time_unit) or (same & (late < -slack)).any():
        return none, none
    return before[same & (late <= slack)], after[same & (late <= slack)]


def on_one_scale(values: pd.Series, time_unit: str | None) -> tuple[Floats, bool]:
    """Return the times since the first, and whether they are dates or time spans."""
    times = read_times(values, None)
    dated = times.dtype.kind in "mM"
    months = months_in(time_unit)
    if months and times.dtype.kind == "M":
        count = month_count(times)
        return (count - count.min(initial=np.inf)) / months, True
    tick = unit_length(time_unit or "seconds", values.name) if dated else 1
    return ((times - times.min()) / tick).to_numpy(dtype=float), dated


def _by_time(
    values: pd.Series, unit: Ints, spans: Spans, time_unit: str | None, names: Order
) -> Links:
    time, dated = on_one_scale(values, time_unit)
    index = values.index
    order = np.lexsort((time, unit))
    same = np.diff(unit[order]) == 0
    gap = np.diff(time[order])

    def named(pairs: Mask) -> str:
        marked = np.zeros(len(order), dtype=bool)
        marked[order[:-1][pairs]] = True
        marked[order[1:][pairs]] = True
        return name_rows(marked, index)

    within = f" for one {listing(names.unit)}" if names.unit else ""
    hint = "" if names.unit else " If they belong to several series, name those with ⟦unit=⟧."
    repeated = same & (gap == 0)
    if repeated.any():
        raise InputError(
            f"Column {values.name!r} has a repeated time{within}, at {named(repeated)}. Each row "
            f"needs a time of its own, so correct or remove those rows.{hint}"
        )
    start, end = _states(spans, order)
    length = spans.duration[order[:-1]]
    agree = start[1:] == end[:-1]
    if not same.any():
        return Links(turns_of(order, same), time)
    pace = 1.0 if dated and time_unit else _pace(gap[same], length[same], agree[same], dated)
    doubt = ""
    early = same & (gap < 0.9 * length)
    if pace != 1 and not dated and early.any() and (gap[same] != 1).any():
        doubt = (
            f"Column {values.name!r} does not advance by the rows' durations, so it is taken to "
            "be in another unit of time, or only to put the rows in order. If it is the rows' "
            f"start in the durations' unit, then {named(early)} overlap: correct them."
        )
    if pace is None:
        return Links(turns_of(order, same & agree), time, doubt)
    late = gap / pace - length
    slack = slack_of(length)
    close = same & (np.abs(late) <= slack)
    if close.any():  # Times that are not rounded are held to more.
        least = 0.01 * np.median(length)
        slack = np.minimum(slack, max(10 * np.quantile(np.abs(late[close]), 0.9), least))
    slack = np.maximum(slack, _calendar_slack(length, time_unit))
    early = same & (late < -slack)
    if early.any():
        raise InputError(
            f"Rows overlap{within}: at {named(early)}, one starts before the one before it has "
            f"ended. Column {values.name!r} must hold the time at which each row starts. Correct "
            f"or remove those rows.{hint}"
        )
    return Links(turns_of(order, same & agree & (late <= slack)), time, doubt)


def _states(spans: Spans, order: Ints) -> list[Ints]:
    """Return the starts and the ends. A row that ends "still down" leads to one from "down"."""
    ends = spans.scheme.ends
    return [ends.as_states(codes[order], spans.n_states) for codes in (spans.start, spans.end)]


def slack_of(length: Floats) -> Floats:
    """Allow for rounding, and for months of unequal length."""
    return np.asarray(0.05 * (length + np.median(length)))


def _calendar_slack(length: Floats, time_unit: str | None) -> Floats:
    """A row of whole months may begin and end on days that are not quite the same share of them."""
    months = months_in(time_unit)
    return DRIFT / months * (length * months > 1 - 1e-9) if months else 0 * length


def _pace(gap: Floats, length: Floats, agree: Mask, dated: bool) -> float | None:
    """Find how far the times advance in a unit of duration, or None if they only give an order.

    Rows that truly join up agree in their states, and so they can vouch for a pace.
    """
    ratios = (gap / length)[agree]
    # Gaps between rows only raise a ratio, so a low quantile is tried too.
    paces = np.quantile(ratios, [0.5, 0.1]).tolist() if len(ratios) else []
    for pace in paces if dated else [1.0, *paces]:
        fits = np.abs(gap / pace - length) <= slack_of(length)
        if fits.sum() > 0.4 * agree.sum() and agree[fits].mean() > 0.9:
            return float(pace)
    return None if dated or agree.mean() > 0.9 else 1.0


def turns_of(order: Ints, follows: Mask) -> Ints:
    """Number rows in this `order`, given which of those after the first follow the one before."""
    turn = np.empty(len(order), dtype=np.int64)
    turn[order] = np.append(0, np.cumsum(2 - follows))
    return turn
