"""Read a log's times."""

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.tables.columns import holds_numbers, numbers, require_finite
from mmlr_bayes.tables.months import month_steps, months_in
from mmlr_bayes.tables.plain import plain_column
from mmlr_bayes.tables.times import mean_length, parse_iso, parse_spans, unit_length

# Numbers in these ranges are spreadsheets' dates or Unix times, from about 1990 to 2050.
_EPOCHS = {
    "days": (33_000, 55_000),
    **{
        unit: (6e8 * 1000**k, 2.5e9 * 1000**k)
        for k, unit in enumerate(("seconds", "ms", "us", "ns"))
    },
}
_QUARTER = r"\d{4}[- ]?Q[1-4]"
_DIGITS = "%Y%m%d%H%M%S"
_AS_DATES = "write or format the column as dates, such as 2024-01-31 13:30"


def read_times(values: pd.Series, timezone: str | None) -> pd.Series:
    """Return numbers, timedeltas or datetimes, whose differences are elapsed time."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain_column(values.astype(object))
    if values.dtype.kind == "O" and values.astype(str).str.fullmatch(_QUARTER).all():
        values = values.astype(str).str.replace(" ", "-").astype("period[Q]")
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    # A bare 08:00:00 may be a time of day, which would be sorted across midnight.
    if values.dtype.kind == "O" and values.astype(str).str.contains("day|^P").all():
        spans = parse_spans(values)
        values = values if spans is None else spans
    if holds_numbers(values):
        require_finite(f"Column {values.name!r}", numbers(values), values.index)
        # Integers stay exact, as nanosecond counts would not in a float.
        return values.astype("int64" if values.dtype.kind in "iu" else float)
    if values.dtype.kind == "m":
        return values
    times = values if values.dtype.kind == "M" else parse_iso(values)
    if times.hasnans:
        if pd.to_numeric(values.astype(str), errors="coerce").notna().mean() > 0.5:
            numbers(values)  # Among numbers, this names only the stray cells.
        raise InputError(
            f"Column {values.name!r} has times that are not numbers or ISO dates: "
            f"{listing(values[times.isna()])} ({name_rows(times.isna(), values.index)}). "
            f"Correct them, and {_AS_DATES}.⟦ In Python, read_table and pandas.to_datetime "
            "read other forms too.¦⟧"
        )
    if timezone is None or times.dt.tz is not None:
        return times
    try:
        local = times.dt.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
    except (KeyError, ValueError, TypeError):
        raise InputError(f"⟦timezone={timezone!r}⟧ is not a zone such as 'Europe/Riga'.") from None
    if local.hasnans:
        raise InputError(
            f"In {timezone} a daylight-saving change skips or repeats "
            f"{listing(map(str, times[local.isna()]))} ({name_rows(local.isna(), values.index)}). "
            "Give those times with their UTC offset, or remove them."
        )
    return local


def warn_of_dates(times: pd.Series, time_unit: str | None) -> None:
    """Warn of numbers that look like dates, where their differences would not be elapsed time."""
    if times.dtype.kind not in "if" or not len(times):
        return
    low = times.min()
    high = times.max()
    remedy = ""
    call = ""
    width = len(f"{low:.0f}")
    if (
        width in range(6, 15, 2)
        and 1900 <= low / 10 ** (width - 4) <= high / 10 ** (width - 4) < 2100
    ):
        form = _DIGITS[: width - 2]
        if not pd.to_datetime(
            times.astype("int64").astype(str), format=form, errors="coerce"
        ).hasnans:
            unit = "months" if form == "%Y%m" else "days"
            remedy = f"If they are dates, {_AS_DATES}, and pass ⟦time_unit={unit!r}⟧ or the like."
            call = f"times.astype(int).astype(str), format={form!r}"
    for unit, (first, last) in _EPOCHS.items() if time_unit and not remedy else ():
        if first <= low <= high <= last and mean_length(time_unit, None) != unit_length(unit, None):
            kind = "a spreadsheet's dates" if unit == "days" else "Unix times"
            remedy = (
                f"If they are {kind}, the durations are in {unit}. To accept that, pass "
                f"⟦time_unit={unit!r}⟧. To have them in {time_unit}, {_AS_DATES}."
            )
            origin = "'D', origin='1899-12-30'" if unit == "days" else repr(unit)
            call = f"times, unit={origin.replace('seconds', 's')}"
    if remedy:
        warn(
            f"Column {times.name!r} holds numbers that look like dates, such as {low:.14g}. They "
            f"are not converted: the durations are their plain differences. {remedy}"
            f"⟦ In Python, pandas.to_datetime({call}) converts them.¦⟧"
        )


def elapsed(times: pd.Series, first: np.ndarray, last: np.ndarray, time_unit: str | None) -> Floats:
    """Return the time from each position in `first` to its partner in `last`."""
    months = months_in(time_unit)
    if months and times.dtype.kind == "M":
        # Steps are added up as sojourns are, and whole months apart, so that those stay exact.
        steps = month_steps(times)
        whole, part = (np.append(0, np.cumsum(each)) for each in np.divmod(steps, 1))
        return np.asarray((whole[last] - whole[first] + (part[last] - part[first])) / months)
    difference = times.array[last] - times.array[first]
    if times.dtype.kind in "mM":
        difference = difference / unit_length(time_unit, times.name)
    return np.asarray(difference, dtype=float)
