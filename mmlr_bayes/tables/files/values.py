"""Give columns of text their types: numbers, amounts, truth values, dates or labels."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from mmlr_bayes.errors import InputError, explain, warn
from mmlr_bayes.tables.columns import fold
from mmlr_bayes.tables.files.cells import Typed
from mmlr_bayes.tables.money import without_currency
from mmlr_bayes.tables.times import parse_iso, parse_spans

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
FORMULA_START = r"[=+\-@\t\r]"
"""How a cell begins that a spreadsheet would evaluate, unless an apostrophe guards it."""

_SPACES = " '’\u00a0\u202f\u2009"
_CLOCK = r"(?:[ T,]+\d{1,2}:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED_MONTH = (
    rf"(?i)(?:[a-z]+,? )?(?:\d{{1,2}}[ -]{_MONTH}|{_MONTH} \d{{1,2}})[ ,-]+(?:\d\d){{1,2}}{_CLOCK}"
)


def _number_pattern(decimal: str) -> str:
    point = re.escape(decimal)
    group = f"[{_SPACES}{',' if decimal == '.' else '.'}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return rf"[-+−]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|[iI]nf)"


def type_columns(
    frame: pd.DataFrame,
    separator: str | None,
    decimal: str | None,
    dayfirst: bool | None,
    missing: Collection[str],
) -> pd.DataFrame:
    """Convert every column. The index holds line numbers, for the messages."""
    columns = [_split(values, missing, separator) for _, values in frame.items()]
    marks = [_marks(typed, text, decimal) for typed, text in columns]
    # A column that reads only one way settles those that read both ways.
    proven = {
        mark
        for found, (_, text) in zip(marks, columns, strict=True)
        if len(found) == 1 and len(text)
        for mark in found
    }
    result = []
    for (typed, text), found in zip(columns, marks, strict=True):
        if found:
            converted = _read_numbers(typed, text, found, proven, separator)
        else:
            amounts = _amounts(typed, text, decimal, proven)
            converted = _not_numbers(typed, text, dayfirst) if amounts is None else amounts
        if len(converted) < len(frame) and converted.dtype.kind in "ib":
            converted = converted.convert_dtypes()
        result.append(converted.reindex(frame.index))
    return pd.concat(result, axis=1).set_axis(frame.columns, axis=1)


def _split(
    values: pd.Series, missing: Collection[str], separator: str | None
) -> tuple[pd.Series, pd.Series]:
    """Part a workbook's typed cells from text, which is judged by itself."""
    values = values[~values.isin([*missing, ""])]
    typed = np.zeros(len(values), dtype=bool)
    if separator is None:
        typed[:] = [isinstance(cell, Typed) for cell in values]
        values = values.map(str)
    return values[typed].astype("string"), values[~typed].astype("string")


def _marks(typed: pd.Series, text: pd.Series, decimal: str | None) -> set[str]:
    """Find the decimal marks with which every cell is a number."""
    if not typed.str.fullmatch(_number_pattern(".")).all():
        return set()
    return {mark for mark in decimal or ".," if text.str.fullmatch(_number_pattern(mark)).all()}


def _read_numbers(
    typed: pd.Series, text: pd.Series, marks: set[str], proven: set[str], separator: str | None
) -> pd.Series:
    mark = next(iter(marks)) if len(marks) == 1 else _settle_decimal(text, proven, separator)
    return _numbers(pd.concat([typed, _with_point(text, mark)]))


def _amounts(
    typed: pd.Series, text: pd.Series, decimal: str | None, proven: set[str]
) -> pd.Series | None:
    """Read a column in one currency. An unclear one stays text, as it may not be needed."""
    bare = without_currency(text)
    marks = _marks(typed, bare, decimal) if bare is not None else None
    if bare is None or not marks:
        return None
    try:
        # A separator says nothing here: "1.234 €" has no comma, and is still likely a thousand.
        return _read_numbers(typed, bare, marks, proven, None)
    except InputError as error:
        warn(f"{explain(error)} Until then the column is text.")
        return None


def _settle_decimal(values: pd.Series, proven: set[str], separator: str | None) -> str:
    unclear = values[values.str.contains("[.,]")]
    if len(proven) == 1:
        return next(iter(proven))
    if unclear.empty or (separator in {",", " "} and not unclear.str.contains(",").any()):
        return "."
    raise InputError(
        f"Line {unclear.index[0]}, column {values.name!r}: {unclear.iloc[0]!r} may have a decimal "
        "mark or a thousands separator. Settle it with ⟦decimal='.'⟧ or ⟦decimal=','⟧."
    )


def _with_point(values: pd.Series, decimal: str) -> pd.Series:
    bare = values.str.replace(f"[{_SPACES}{',' if decimal == '.' else '.'}]", "", regex=True)
    return bare.str.replace(",", ".").str.replace("−", "-").str.removeprefix("+")


def _numbers(bare: pd.Series) -> pd.Series:
    if len(bare) and bare.str.fullmatch(r"-?\d{1,18}").all():
        return bare.astype("int64")
    if (
        len(bare)
        and bare.str.fullmatch(r"\d{1,100}").all()
        and bare.nunique() > bare.astype(float).nunique()
    ):
        return bare.astype(object).infer_objects()  # Long identifiers, which floats would merge.
    floats = pd.Series(bare.to_numpy(dtype=object).astype(float), bare.index)
    whole = len(floats) and ((floats.abs() < 2**53) & (floats == np.floor(floats))).all()
    return floats.astype("int64") if whole else floats


def _not_numbers(typed: pd.Series, text: pd.Series, dayfirst: bool | None) -> pd.Series:
    values = pd.concat([typed, text]).rename(text.name)
    if values.str.lower().isin(["true", "false"]).all():
        return (values.str.lower() == "true").astype(bool)
    spans = parse_spans(values) if _means_spans(values) else None
    if spans is not None:
        return spans
    parts = [_dates(part, dayfirst) for part in (typed, text) if len(part)]
    if all(part is not None and not part.hasnans for part in parts):
        dates = pd.concat(parts)
        if dates.dtype.kind == "M":
            return dates
    return values.astype(object).infer_objects()


def _means_spans(values: pd.Series) -> bool:
    """08:00:00 may be a time of day, and "30 days" or "P1D" a label; those need another sign."""
    named = re.match("duration|sojourn", fold(values.name))
    sign = r"days?,? \+?\d|^[01] days$|^(?:-\d+|2[4-9]|[3-9]\d|\d{3,}):|^P.*T\d"
    return bool(named or values.str.contains(sign).any())


def _dates(values: pd.Series, dayfirst: bool | None) -> pd.Series | None:
    if values.str.fullmatch(r"\d{4}-\d\d-\d\d" + _CLOCK).all():
        iso = parse_iso(values)
        if not iso.hasnans:
            return iso
    if values.str.fullmatch(r"\d{4}[-/.]\d\d?[-/.]\d\d?" + _CLOCK).all():
        return _parse_loosely(values, dayfirst=False)
    if values.str.fullmatch(_NAMED_MONTH).all():
        return _parse_loosely(values, dayfirst=False)
    if not values.str.fullmatch(r"\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}" + _CLOCK).all():
        return None
    first, second = (values.str.extract(r"(\d+)\D(\d+)")[k].astype(int) for k in (0, 1))
    fits = {True: (second <= 12).all(), False: (first <= 12).all()}
    dotted = values.str.match(r"\d+\.").all()  # These are written day first everywhere.
    if dayfirst is None and all(fits.values()) and (first != second).any() and not dotted:
        line = (first != second).idxmax()
        raise InputError(
            f"Line {line}, column {values.name!r}: {values[line]!r} may be day first or month "
            "first. Settle it with ⟦dayfirst=True⟧ or ⟦dayfirst=False⟧."
        )
    order = bool(fits[True]) if dayfirst is None else dayfirst
    if not fits[order]:
        line = ((second if order else first) > 12).idxmax()
        raise InputError(
            f"Line {line}, column {values.name!r}: {values[line]!r} is not a "
            f"{'day' if order else 'month'}-first date like the rest. Mend it, or set ⟦dayfirst=⟧."
        )
    return _parse_loosely(values, dayfirst=order)


def _parse_loosely(values: pd.Series, *, dayfirst: bool) -> pd.Series | None:
    aware = values.str.contains(r":\d\d\s*(?:Z|UTC|GMT|[+-]\d\d:?\d\d)$").all()
    try:
        return pd.to_datetime(values, format="mixed", dayfirst=dayfirst, utc=bool(aware))
    except ValueError:
        return None
