"""Bring columns of any storage type to the few that the package works with.

These are float64, int64, bool, datetime64, timedelta64, categorical, and text or other labels.
Integers and truth values that have gaps stay exact as Int64 and boolean.
"""

import datetime
import re
import zoneinfo
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes.errors import InputError, name_rows

_REAL = {"floating", "mixed-integer-float", "decimal"}


def plain_column(values: pd.Series) -> pd.Series:
    """Return the same values in a plain type."""
    if isinstance(values.dtype, pd.ArrowDtype):
        values = _from_arrow(values)
    elif isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        labels = plain_index(dtype.categories)
        array = pd.Categorical.from_codes(values.array.codes, labels, bool(dtype.ordered))
        return pd.Series(array, values.index, name=values.name)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return values.dt.tz_convert(named_zone(str(dtype.tz)) or dtype.tz)
    if dtype.kind in "mMc" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return values
    if dtype == np.int64 or dtype == np.float64 or dtype == np.bool_ or str(dtype) == "str":
        return values
    return _by_content(values)


def _from_arrow(values: pd.Series) -> pd.Series:
    import pyarrow

    array = pyarrow.array(values.array)
    converted = array.to_pandas(integer_object_nulls=True)
    return pd.Series(converted.array, values.index, converted.dtype, values.name)


def _by_content(values: pd.Series) -> pd.Series:
    missing = values.isna().to_numpy()
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind == "integer" and not missing.all():
        if values[~missing].min() >= -(2**63) and values[~missing].max() < 2**63:
            return values.mask(missing).astype("Int64") if missing.any() else values.astype("int64")
        return values.astype(object)  # Such numbers are identifiers, which a float would merge.
    if kind == "boolean":
        return values.mask(missing).astype("boolean") if missing.any() else values.astype(bool)
    if kind in _REAL or missing.all():
        floats = np.full(len(values), np.nan)
        floats[~missing] = values[~missing].to_numpy(dtype=float)
        return pd.Series(floats, values.index, name=values.name)
    labels = values.astype(object).mask(missing, None)
    if kind in {"timedelta", "timedelta64"}:
        return pd.to_timedelta(labels)
    if kind in {"datetime", "datetime64"}:
        zones = {str(getattr(time, "tzinfo", None)) for time in labels[~missing]}
        if len(zones) == 1 or "None" not in zones:
            return plain_column(pd.to_datetime(labels, utc=len(zones) > 1))
    if kind != "string" and (nested := ~labels.map(pd.api.types.is_hashable)).any():
        raise InputError(
            f"Column {values.name!r} holds lists or the like at {name_rows(nested, values.index)}. "
            "Give each cell one value."
        )
    return labels.infer_objects() if kind == "string" else labels


def plain_index(index: pd.Index, taken: Collection[Hashable] = ()) -> pd.Index:
    """Make row labels plain. They lose a name that is `taken` by a column, which is ambiguous."""
    names = [None if name in taken else name for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return index.set_names(names)
    each = map(index.get_level_values, range(len(names)))
    columns = [plain_column(pd.Series(values, copy=False)) for values in each]
    if isinstance(index, pd.MultiIndex):
        return pd.MultiIndex.from_arrays(columns, names=names)
    return pd.Index(columns[0].array, columns[0].dtype, name=names[0], tupleize_cols=False)


def named_zone(text: str) -> Any:
    """Return the standard library's form of a time zone, from how any library prints it.

    None means that the zone has no portable name, as with the machine's local one.
    """
    if text in {"UTC", "tzutc()"}:
        return datetime.UTC
    seconds = None
    match = re.fullmatch(r"UTC([+-])(\d\d):(\d\d)", text)
    if match:
        seconds = int(f"{match[1]}60") * (60 * int(match[2]) + int(match[3]))
    elif match := re.fullmatch(r"(tzoffset\(.*, |pytz\.FixedOffset\()(-?\d+)\)", text):
        seconds = int(match[2]) * (60 if text.startswith("pytz") else 1)
    if seconds is not None:
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    try:
        return zoneinfo.ZoneInfo(re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", text))
    except (KeyError, ValueError, OSError):
        return None
