"""Dates and time spans that are written as text, and the unit in which time is counted."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.errors import InputError, name_rows
from mmlr_bayes.tables.months import MEAN_MONTH, months_in

_OFFSET = r"\d:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$"
_CLOCK_SPAN = r"\d+:[0-5]\d:[0-5]\d(?:[.,]\d+)?"
_SPAN = rf"-?\d+ days?,?(?: \+?{_CLOCK_SPAN})?|-?{_CLOCK_SPAN}"
_PART = r"\d+(?:[.,]\d+)?"
# Months and years have no fixed length, so ISO 8601 spans that use them stay text.
_ISO_SPAN = (
    rf"^P(?=.*\d)(?:({_PART})W)?(?:({_PART})D)?(?:T(?:({_PART})H)?(?:({_PART})M)?(?:({_PART})S)?)?$"
)


def parse_iso(values: pd.Series) -> pd.Series:
    """Parse ISO 8601 text, giving NaT for anything else. Times with offsets become UTC."""
    text = values.astype("string").str.strip()
    aware = text.str.contains(_OFFSET).dropna()
    if aware.any() and not aware.all():
        raise InputError(
            f"Column {values.name!r} mixes times with and without a UTC offset "
            f"({name_rows(~aware.to_numpy(bool), aware.index)} without). Write them all one way."
        )
    text = text.str.replace(r"\s*UTC$", "Z", regex=True)
    return pd.to_datetime(text, format="ISO8601", utc=bool(aware.any()), errors="coerce")


def is_span(values: pd.Series) -> pd.Series:
    """Mark the values that are written as time spans."""
    return values.astype(str).str.strip().str.fullmatch(f"{_SPAN}|{_ISO_SPAN}", na=False)


def parse_spans(values: pd.Series) -> pd.Series | None:
    """Read ``26:30:00``, ``1 days 02:30:00`` or ``P1DT2H30M``; None unless all are such."""
    text = values.dropna().astype(object).astype(str).str.strip().str.replace(", ", " ")
    spans = pd.Series(pd.NaT, values.index, "timedelta64[ns]", values.name)
    try:
        if text.str.fullmatch(_SPAN).all():
            found = pd.to_timedelta(text.str.replace(",", "."))
        elif text.str.match(_ISO_SPAN).all():
            parts = text.str.replace(",", ".").str.extract(_ISO_SPAN).astype(float).fillna(0)
            found = pd.to_timedelta(parts @ [604_800, 86_400, 3600, 60, 1], unit="s")
        else:
            return None
        spans[values.notna().to_numpy()] = found.astype(spans.dtype).to_numpy()
    except (ValueError, OverflowError):  # Beyond 292 years.
        return None
    return spans


def unit_length(time_unit: str | None, name: Hashable) -> pd.Timedelta:
    """Parse the unit in which the times in column `name` are to be counted."""
    if time_unit is None:
        raise InputError(
            f"Column {name!r} holds clock times or time spans, so the unit of the rates must be "
            "named: pass ⟦time_unit='hours'⟧, 'days' or the like."
        )
    if months_in(time_unit):
        raise InputError(
            f"With ⟦time_unit={time_unit!r}⟧, {name!r} cannot be a time span, since a month is "
            "not a fixed length of time. Give a number of months or quarters, as intervals counts "
            "them from dates."
        )
    text = str(time_unit).strip().lower()
    calendar = {"week": "7 days", "year": "365.25 days"}.get(text.removesuffix("s"))
    try:
        # To pandas a lone "m" is a minute and a bare number is nanoseconds; both would mislead.
        if text != "m" and text[-1:].isalpha():
            length = pd.Timedelta(calendar or (text if text[0].isdigit() else f"1 {text}"))
            if length > pd.Timedelta(0):
                return length
    except ValueError:
        pass
    raise InputError(
        f"⟦time_unit={time_unit!r}⟧ is not a fixed length of time. Use 'seconds', 'minutes', "
        "'hours', 'days', 'weeks', 'years' (365.25 days), or a multiple such as '15min'. 'months' "
        "and 'quarters' count the calendar's steps."
    )


def mean_length(time_unit: str | None, name: Hashable) -> pd.Timedelta:
    """Do the same where a month of average length will do."""
    months = months_in(time_unit)
    return months * MEAN_MONTH if months else unit_length(time_unit, name)


def clock_hours(dates: pd.Series) -> Floats:
    """Count the hours since a Monday's midnight, by the clock of the dates' own time zone."""
    local = dates.dt.tz_localize(None)
    return np.asarray((local - pd.Timestamp("2001-01-01")) / pd.Timedelta(hours=1), dtype=float)
