"""Settings as JSON and columns as arrays, keeping the types that JSON would lose."""

import datetime
import decimal
import math
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes.errors import InputError, plain
from mmlr_bayes.prior import Prior
from mmlr_bayes.tables.plain import named_zone

_FROM_TEXT: dict[str, Any] = {
    "float": float,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "decimal": decimal.Decimal,
}


def encode(value: Any) -> Any:
    """Return plain JSON data. Anything but a scalar or a list becomes ``{type: content}``."""
    value = plain(value)
    match value:
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [encode(item) for item in value]
        case tuple():
            return {"tuple": encode(list(value))}
        case dict():
            return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
        case np.datetime64() | np.timedelta64():
            return encode(pd.Series([value]).iloc[0])
        case np.ndarray():
            return {"array": encode(value.tolist())}
        case _ if value is pd.NaT or value is pd.NA:
            return None
        case datetime.datetime():
            return {"timestamp": value.isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.timedelta():
            return {"timedelta": pd.Timedelta(value).isoformat()}
        case decimal.Decimal():
            return {"decimal": str(value)}
        case pd.Interval():
            return {"interval": encode([value.left, value.right, value.closed])}
        case Prior():
            return {"prior": encode([value.family, value.parameters])}
        case pd.Period():
            return {"period": [str(value), value.freqstr]}
    raise InputError(
        f"The label {value!r}, a {type(value).__name__}, cannot be stored. "
        "Use text, numbers or dates for labels and categories."
    )


def decode(value: Any) -> Any:
    """Invert `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind](content)
    if kind == "prior":
        family, parameters = decode(content)
        return Prior(family, **parameters)
    if kind in {"interval", "period"}:
        return (pd.Interval if kind == "interval" else pd.Period)(*decode(content))
    builders: dict[str, Any] = {"tuple": tuple, "dict": dict, "array": np.array}
    return builders[kind](decode(content))


def encode_column(values: pd.Series) -> tuple[dict[str, Any], Any]:
    """Return a description of the column, and one array of numbers."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        about = {"categories": list(dtype.categories), "ordered": bool(dtype.ordered)}
        return about, values.cat.codes.to_numpy()
    if isinstance(dtype, pd.DatetimeTZDtype):
        about, array = encode_column(values.dt.tz_convert(None))
        return about | {"zone": str(dtype.tz)}, array
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        array = values.to_numpy()
        return {"dtype": str(dtype)}, array.view(np.int64) if dtype.kind in "mM" else array
    codes, labels = pd.factorize(values)
    nullable = str(dtype) if str(dtype).startswith(("Int", "UInt", "Float", "boolean")) else None
    return {"labels": list(labels), "dtype": nullable}, codes


def decode_column(about: dict[str, Any], array: Any) -> pd.Series:
    """Invert `encode_column`."""
    if "categories" in about:
        categories = pd.Index(about["categories"], tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(array, categories, about["ordered"]))
    if "labels" in about:
        values = pd.Series([*about["labels"], None], dtype=object).iloc[array]
        values = values.astype(about["dtype"]) if about["dtype"] else values.infer_objects()
        return values.reset_index(drop=True)
    values = pd.Series(array.astype(np.dtype(about["dtype"])))
    if "zone" not in about:
        return values
    return values.dt.tz_localize("UTC").dt.tz_convert(named_zone(about["zone"]) or "UTC")
