"""Read a log's times."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mmlr_bayes._types import Floats
from mmlr_bayes.data.columns import holds_numbers, numbers, require_finite, unit_length
from mmlr_bayes.errors import InputError, listing, name_rows

_OFFSET = r"\d:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$"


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


def read_times(values: pd.Series, timezone: str | None) -> pd.Series:
    """Return numbers, timedeltas or datetimes, whose differences are elapsed time."""
    if holds_numbers(values):
        require_finite(f"Column {values.name!r}", numbers(values), values.index)
        # Integers stay exact, as nanosecond counts would not in a float.
        return values.astype("int64" if values.dtype.kind in "iu" else float)
    if values.dtype.kind == "m":
        return values
    times = values if values.dtype.kind == "M" else parse_iso(values)
    if times.hasnans:
        raise InputError(
            f"Column {values.name!r} has times that are not numbers or ISO dates: "
            f"{listing(values[times.isna()])} ({name_rows(times.isna(), values.index)}). "
            "Convert it with pandas.to_datetime, or read the file with read_table."
        )
    if timezone is None or times.dt.tz is not None:
        return times
    try:
        local = times.dt.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
    except (KeyError, ValueError, TypeError):
        raise InputError(f"timezone={timezone!r} is not a zone such as 'Europe/Riga'.") from None
    if local.hasnans:
        raise InputError(
            f"In {timezone} a daylight-saving change skips or repeats "
            f"{listing(map(str, times[local.isna()]))} ({name_rows(local.isna(), values.index)}). "
            "Give those times with their UTC offset, or remove them."
        )
    return local


def elapsed(times: pd.Series, first: np.ndarray, last: np.ndarray, time_unit: str | None) -> Floats:
    """Return the time from each position in `first` to its partner in `last`."""
    difference = times.array[last] - times.array[first]
    if times.dtype.kind in "mM":
        difference = difference / unit_length(time_unit, times.name)
    return np.asarray(difference, dtype=float)
