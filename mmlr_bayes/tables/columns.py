"""Read single columns of a user's table, with errors that name them."""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.numerics import one_of_each
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.tables.money import split_amount
from mmlr_bayes.tables.plain import plain_column, plain_index
from mmlr_bayes.tables.times import is_span, parse_spans, unit_length

FROM_FILE = "mmlr_bayes.from_file"
"""The key in `DataFrame.attrs` by which `read_table` asks for lenient matching of names."""

UNITS = "mmlr_bayes.units"
"""The key under which `intervals` lists the columns that name a row's unit."""

TIME = "mmlr_bayes.time"
"""The key under which it names the column of the time at which each row starts."""

NUMERALS = "mmlr_bayes.numerals"
"""The key that lists columns of numbers which were kept as text, since 1.1 and 1.10 may differ."""

NUMERAL = r"\d+(?:[.,]\d+)?(?:[eE]\d+)?"
"""The form of each cell in such a column."""

NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,:/ '’\u00a0\u202feETZ+-]*")
"""A cell that is a number, a date or a time, in any style."""

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas or polars frame, or a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        return pd.DataFrame(data.lazy().collect().to_pandas())
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    raise InputError(
        f"The data must be a pandas or polars DataFrame, not {type(data).__name__}. "
        "To read a file, use mmlr_bayes.read_table."
    )


def snapshot(data: Any) -> pd.DataFrame:
    """Accept a table, and keep it safe from later edits, even of the arrays behind it."""
    return as_frame(data).copy(deep=True)


def respellings(frame: pd.DataFrame, name: Hashable, names: Iterable[Any]) -> list[Any]:
    """List the `names` that match but for case and spaces, if the frame was read from a file.

    A number matches each way to write it, since the file may have had any of them.
    """
    if not frame.attrs.get(FROM_FILE):
        return []
    number = isinstance(name, Real)
    return [
        other for other in names if fold(other) == fold(name) or (number and _value(other) == name)
    ]


def _value(label: Any) -> float | None:
    text = str(label).replace(",", ".")
    return float(text) if re.fullmatch(r"\d{1,15}(\.\d+)?([eE]\d+)?", text) else None


def fold(label: Any) -> str:
    """Reduce a label to what stays the same however a person or a spreadsheet writes it."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", " ".join(str(label).split()).casefold())


def column(frame: pd.DataFrame, name: Hashable, role: str, remedy: str = "") -> pd.Series:
    """Return the one column of that name, in a plain type; `role` says what it is wanted for."""
    if not pd.api.types.is_hashable(name):
        raise InputError(f"Give {role} as the name of a column, not a {type(name).__name__}.")
    alike = respellings(frame, name, frame.columns) if name not in frame.columns else []
    if len(alike) == 1:
        return column(frame, alike[0], role).rename(name)
    if name not in frame.columns and name is not None and frame.index.names.count(name) == 1:
        return plain_column(frame.index.get_level_values(name).to_series(frame.index, name))
    parts = _joined_parts(frame, name) if name not in frame.columns else None
    if parts:
        return _joined([column(frame, part, role) for part in parts]).rename(name)
    if name not in frame.columns:
        spelled = {str(label).casefold(): label for label in frame.columns}
        close = difflib.get_close_matches(str(name).casefold(), spelled, n=1, cutoff=0.7)
        guess = f"Did you mean {spelled[close[0]]!r}? " if close else ""
        raise InputError(
            f"The data have no column {name!r}, needed for {role}. {guess}"
            f"The columns are {listing(frame.columns, 20)}. {remedy}".strip()
        )
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"The data have several columns called {name!r}. Rename or drop one.")
    return plain_column(values)


def _joined_parts(frame: pd.DataFrame, name: Hashable) -> list[str]:
    """Split a name such as "region:no", if the table has each of those columns."""
    parts = name.split(":") if isinstance(name, str) and ":" in name else []
    return parts if all(has_column(frame, part) for part in parts) else []


def _joined(parts: list[pd.Series]) -> pd.Series:
    """Label each combination as R does, as in "north:3". It is missing where any part is."""
    table = gather(parts[0].to_frame(), parts)
    codes = group_codes(table, table.columns)
    distinct = table.iloc[one_of_each(codes)].itertuples(index=False)
    # Without the backslash, "a:b" with "c" would be "a" with "b:c".
    labels = [":".join(id_text(cell).replace(":", "\\:") for cell in row) for row in distinct]
    joined = np.array(labels, dtype=object)[codes]
    joined[table.isna().any(axis=1).to_numpy()] = None
    return plain_column(pd.Series(joined, parts[0].index, dtype=object))


def id_text(label: Any) -> str:
    """Write an id in a way that a trip through a file does not change."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return re.sub(r"^(\d{4}-\d\d-\d\d)[ T]", r"\1 ", str(label)).removesuffix(" 00:00:00")


def is_numeral(frame: pd.DataFrame, name: Hashable) -> bool:
    """Tell whether a column holds numbers that are text, as `read_table` keeps 1.1 and 1.10.

    A merge drops the table's `attrs`, so two spellings of one number are a sign too.
    """
    values = column(frame, name, "numbers")
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind != "O":
        return False
    cells = values.dropna().unique()
    if not all(isinstance(cell, str) and re.fullmatch(NUMERAL, cell) for cell in cells):
        return False
    if is_listed(frame, name):
        return True
    # A comma before three digits may part thousands, which only `read_table` can settle.
    if any(re.search(r",\d{3}$", cell) for cell in cells):
        return False
    return len({float(cell.replace(",", ".")) for cell in cells}) < len(cells)


def is_listed(frame: pd.DataFrame, name: Hashable) -> bool:
    """Tell whether the table still has `read_table`'s note that a column's text is numbers."""
    numerals = frame.attrs.get(NUMERALS, ())
    return name in numerals or (name not in frame and bool(respellings(frame, name, numerals)))


def quantity(
    frame: pd.DataFrame, name: Hashable, role: str = "numbers", remedy: str = ""
) -> pd.Series:
    """As `column`, but numbers that `read_table` kept as text become numbers again."""
    values = column(frame, name, role, remedy)
    if values.dtype.kind != "O" or not is_numeral(frame, name):
        return values
    if not is_listed(frame, name):
        warn(
            f"Column {name!r} holds numbers as text, and is used as numbers, so cells such as "
            "'1.1' and '1.10' are one value. If they are labels, use C() in the formula. If not, "
            "convert the column with pandas.to_numeric."
        )
    text = values.astype("string").str.replace(",", ".").to_numpy(object, na_value=np.nan)
    return pd.Series(text.astype(float), values.index, name=values.name)


def gather(frame: pd.DataFrame, found: Iterable[pd.Series]) -> pd.DataFrame:
    """Copy columns of `frame` into a table of their own, with plain row labels."""
    columns = {values.name: values.reset_index(drop=True) for values in found}
    table = pd.DataFrame(columns, pd.RangeIndex(len(frame)), copy=True)
    table.index = plain_index(frame.index, columns)
    table.attrs[FROM_FILE] = bool(frame.attrs.get(FROM_FILE))
    return table


def sorted_codes(values: pd.Series) -> tuple[Ints, list[Any]]:
    """Number a column's labels in their order, and list them."""
    try:
        codes, labels = pd.factorize(values, sort=True)
    except TypeError:  # Labels of several types have no order.
        codes, labels = pd.factorize(values)
    return np.asarray(codes, dtype=np.int64), labels.tolist()


def group_codes(frame: pd.DataFrame, names: Iterable[Hashable]) -> Ints:
    """Number the combinations of some columns' values, from 0."""
    codes = np.zeros(len(frame), dtype=np.int64)
    for name in names:
        found, labels = pd.factorize(frame[name], use_na_sentinel=False)
        codes = pd.factorize(codes * len(labels) + found)[0] if codes.any() else found
    return codes


def has_column(frame: pd.DataFrame, name: Hashable | None) -> bool:
    """Tell whether an optional column is there. One that is only misspelt is not passed over."""
    if name is None:
        return False
    if name in frame or name in frame.index.names or respellings(frame, name, frame.columns):
        return True
    if _joined_parts(frame, name):
        return True
    alike = [other for other in frame.columns if fold(other) == fold(name)]
    if alike:
        raise InputError(
            f"The data have no column {name!r}. Did you mean {alike[0]!r}? Rename it to use it, "
            "or drop it."
        )
    return False


def holds_numbers(values: pd.Series) -> bool:
    """Tell whether a column holds real numbers, whatever its dtype."""
    return pd.api.types.infer_dtype(values, skipna=True) in _NUMBERS


def numbers(values: pd.Series) -> Floats:
    """Copy a column into floats, with NaN for what is missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if not holds_numbers(values):
        text = pd.to_numeric(values.astype(str), errors="coerce").isna() & values.notna()
        text = _beyond_money(values, text)
        bad = text if text.any() else values.notna()
        remedy = "Correct them, or convert the column."
        if _heads_numbers(values):
            remedy = "If that row holds units, remove it from the file. If not, correct the cell."
        raise InputError(
            f"Column {values.name!r} must hold numbers, but has {listing(values[bad].unique())} "
            f"({name_rows(bad, values.index)}). {remedy}"
        )
    return values.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _beyond_money(values: pd.Series, text: pd.Series) -> pd.Series:
    """Of the cells that are `text`, blame those that are no amounts, or else the currencies."""
    amounts = {cell: split_amount(str(cell)) for cell in values[text].unique()}
    first = {a.currency: cell for cell, a in reversed(amounts.items()) if a and a.currency}
    if len(first) > 1:
        examples = [cell for cell in amounts if cell in first.values()]
        rows = values.isin(examples) & ~values.duplicated()
        raise InputError(
            f"Column {values.name!r} must hold numbers, but mixes currencies, as in "
            f"{listing(examples)} ({name_rows(rows, values.index)}). Convert them to one."
        )
    if first and all(amounts.values()):
        raise InputError(
            f"Column {values.name!r} must hold numbers, but has text such as "
            f"{listing(first.values())}. Write every amount with the same decimal mark, and "
            "⟦read the file with read_table, which takes off the currency¦name it with --decimal⟧."
        )
    return values.isin([cell for cell, a in amounts.items() if not a]) if first else text


def lengths_of_time(values: pd.Series, time_unit: str | None) -> Floats:
    """Read numbers as they are, and time spans in `time_unit`."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain_column(values.astype(object))
    if values.dtype.kind == "O" and not holds_numbers(values):
        spans = parse_spans(values)
        if spans is None and values.astype(str).str.fullmatch(r"\d+:\d\d").all():
            raise InputError(
                f"Column {values.name!r} has spans such as {listing(values[:1])}, which may be "
                "hours and minutes, or minutes and seconds. Write them as h:mm:ss."
            )
        odd = ~is_span(values) & values.notna()
        if spans is None and 0 < odd.mean() < 0.5:
            raise InputError(
                f"Column {values.name!r} holds time spans, but also "
                f"{listing(values[odd].unique())} ({name_rows(odd, values.index)}). Correct them."
            )
        values = values if spans is None else spans
    if values.dtype.kind == "m":
        values = values / unit_length(time_unit, values.name)
    return numbers(values)


def row_of_units(frame: pd.DataFrame) -> str:
    """Quote the first row's words that stand above numbers, unless that row has a number too."""
    if len(frame) < 3 or any(NUMERIC.fullmatch(str(cell)) for cell in frame.iloc[0].dropna()):
        return ""
    found = [f"{v.iloc[0]!r} in {name!r}" for name, v in frame.items() if _heads_numbers(v)]
    return ", ".join(found[:5])


def _heads_numbers(values: pd.Series) -> bool:
    """Tell whether a column has a word in its first cell, and numbers in all the others."""
    first = values.iloc[0] if len(values) >= 3 else None
    if not isinstance(first, str) or NUMERIC.fullmatch(first):
        return False
    rest = values.iloc[1:].dropna()
    return len(rest) > 0 and all(NUMERIC.fullmatch(str(cell)) for cell in rest)


def require_complete(frame: pd.DataFrame, remedy: str) -> None:
    """Refuse missing values, column by column."""
    gaps = [
        f"column {name!r} at {name_rows(values.isna(), frame.index)}"
        for name, values in frame.items()
        if values.hasnans
    ]
    units = row_of_units(frame) if gaps else None
    if units:
        raise InputError(
            f"The first row is missing values, and seems to hold units and not data: {units}. "
            "Remove it from the file, and read that again."
        )
    if gaps:
        raise InputError(f"Values are missing in {'; '.join(gaps)}. {remedy}")


def require_finite(name: str, values: Floats, index: pd.Index) -> None:
    """Refuse infinite or undefined values."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"{name} is infinite or undefined at {name_rows(bad, index)}. "
            "Correct or remove those rows."
        )
