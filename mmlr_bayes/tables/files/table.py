"""`read_table`: one tidy frame from a CSV, TSV, Excel or Parquet file."""

import io
import os
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_choice
from mmlr_bayes.errors import InputError, explain, listing, warn
from mmlr_bayes.tables.columns import FROM_FILE, NUMERALS, fold, row_of_units
from mmlr_bayes.tables.files.cells import MAX_BYTES, check_size, text_cells, workbook_cells
from mmlr_bayes.tables.files.header import split_header
from mmlr_bayes.tables.files.lookalikes import Spellings, keep_apart, padded_numbers
from mmlr_bayes.tables.files.matrix import labelled_matrix
from mmlr_bayes.tables.files.values import FORMULA_START, MISSING, type_columns

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_STANDARD_NAMES = ("duration", "start", "end")
# A text column with more values than this holds identifiers, not labels.
_MOST_LABELS = 50


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    sheet: str | None = None,
    missing: Collection[str] = MISSING,
    match_case: bool = False,
) -> pd.DataFrame:
    r"""Read data or a rate matrix from a CSV, TSV, Excel or Parquet file of up to 250 MB.

    The options are detected. Where a file can be read in two ways, the error names the one
    that settles it. A rate matrix, labelled or bare, comes back ready for `Environment`.
    Amounts in one currency become numbers. Two spellings of one number give a warning: the doses
    1.5 and 1.50 are numbers, and the ids 1.1 and 1.10 stay text.

    Parameters
    ----------
    path : str or Path
    encoding : str, optional
        Such as ``"cp1250"``. Unicode is recognised; a code page is guessed, with a warning.
    separator : str, optional
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    header : int, optional
        The line of the column names, counted from 1.
    sheet : str, optional
        Needed if several sheets hold data.
    missing : collection of str
        The cells that mean a missing value. "None" is not among them.
    match_case : bool
        By default, labels that differ only in letter case are one label, and `Model` finds this
        frame's columns and states whatever their case. True keeps them apart.

    Returns
    -------
    DataFrame

    Examples
    --------
    A file with semicolons and decimal commas needs no option.

    >>> from pathlib import Path
    >>> import mmlr_bayes as mb
    >>> size = Path("rows.csv").write_text("y;duration;start\n2,5;1;dry\n7,25;3;wet\n")
    >>> mb.read_table("rows.csv")
          y  duration start
    0  2.50         1   dry
    1  7.25         3   wet
    """
    return read_with_spellings(**locals())[0]


def read_with_spellings(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    sheet: str | None = None,
    missing: Collection[str] = MISSING,
    match_case: bool = False,
) -> tuple[pd.DataFrame, Spellings]:
    """Read a table, and note how the file wrote ids such as 0001."""
    spellings: Spellings = {}
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    try:
        raw = _read_bytes(Path(path))
        if raw.startswith(b"PAR1"):
            frame = _read_parquet(raw)
        else:
            is_workbook = raw.startswith(_WORKBOOKS)
            grid = (
                workbook_cells(raw, sheet) if is_workbook else text_cells(raw, encoding, separator)
            )
            missing = [missing] if isinstance(missing, str) else missing
            cells = split_header(grid, header)
            frame = _drop_totals(type_columns(cells, grid.separator, decimal, dayfirst, missing))
            units = row_of_units(frame)
            if units:
                warn(
                    f"Line {frame.index[0]} seems to hold units and not data: {units}. It makes "
                    "those columns text. Remove it from the file, and read that again."
                )
            spellings = padded_numbers(frame, cells.loc[frame.index])
            frame = keep_apart(frame, cells.loc[frame.index]).reset_index(drop=True)
        return _tidy(frame, match_case), spellings
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {explain(error)}") from None


def _read_bytes(path: Path) -> bytes:
    try:
        check_size(path.stat().st_size)
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)  # A pipe does not know its size.
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}.") from None
    check_size(len(raw))
    return raw


def _read_parquet(raw: bytes) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns, "Unpacked, the table")
        return pd.DataFrame(file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"This is not a readable Parquet file ({error}).") from None


def _drop_totals(frame: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet's row of sums would pass for one very long interval."""
    values = frame.select_dtypes("number", exclude="timedelta").astype(float).to_numpy()
    if len(frame) < 5 or len(frame) <= frame.shape[1]:
        return frame
    sums = np.isclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-6, atol=0)
    sums &= np.count_nonzero(np.nan_to_num(values[:-1]), axis=0) > 2
    if sums.sum() < 2:
        return frame
    warn(f"Skipped line {frame.index[-1]}, which holds the sums of the columns.")
    return frame.iloc[:-1]


def _clean(text: object) -> object:
    if not isinstance(text, str):
        return text
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return re.sub(f"^'(?={FORMULA_START})", "", text)


def _tidy(frame: pd.DataFrame, match_case: bool) -> pd.DataFrame:
    frame = frame.rename(columns=_clean)
    numerals = [_clean(name) for name in frame.attrs.pop(NUMERALS, ())]
    matrix = labelled_matrix(frame, _clean)
    if matrix is not None:
        return matrix
    if frame.shape[1] > 1 and frame.columns[0] in {"", "Unnamed: 0"}:
        row_names = frame.iloc[:, 0]
        frame = frame.iloc[:, 1:]
        if row_names.dtype.kind != "i":
            frame = frame.set_axis(row_names.tolist())
    if frame.columns.has_duplicates:
        twice = listing(frame.columns[frame.columns.duplicated()].unique())
        raise InputError(f"Several columns are called {twice}. Give each its own name.")
    if len(frame) == frame.shape[1] and all(str(name).isdecimal() for name in frame.columns):
        return frame.rename(columns=int)
    text = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "string"]
    text = [name for name in text if name not in numerals]
    for name in text:
        frame[name] = _clean_labels(frame[name])
    numeral = frame.columns.isin(numerals)
    if not match_case:
        names = [fold(name) for name in frame.columns]
        ends = [name for name in text if fold(name) in {"start", "end"}]
        for group in [ends, *([name] for name in text if name not in ends)]:
            _merge_spellings(frame, group)
        frame.columns = [
            folded if folded in _STANDARD_NAMES and names.count(folded) == 1 else name
            for name, folded in zip(frame.columns, names, strict=True)
        ]
        frame.attrs[FROM_FILE] = True
    if numeral.any():
        frame.attrs[NUMERALS] = list(frame.columns[numeral])
    return frame


def _clean_labels(values: pd.Series) -> pd.Series:
    first: dict[object, object] = {}
    spelling = {label: _clean(label) for label in values.dropna().unique()}
    for label, clean in spelling.items():
        if first.setdefault(clean, label) != label:
            warn(
                f"In {values.name!r}, the cells {first[clean]!a} and {label!a} are read as one "
                "label, since they look alike. If they differ, give one another name."
            )
            break
    return values.map(spelling)


def _merge_spellings(frame: pd.DataFrame, names: list[str]) -> None:
    """Give each label its most common spelling."""
    counts = pd.Series(frame[names].to_numpy().ravel()).value_counts()
    usual: dict[str, str] = {}
    frequent = counts.index[: 4 * _MOST_LABELS]
    spelling = {label: usual.setdefault(fold(label), label) for label in frequent}
    changed = {label: common for label, common in spelling.items() if label != common}
    if changed and len(usual) <= _MOST_LABELS:
        frame[names] = frame[names].replace(changed)
        pairs = ", ".join(f"{old!r} as {new!r}" for old, new in list(changed.items())[:5])
        warn(f"In {listing(names)}, read {pairs}. Pass ⟦match_case=True⟧ if they differ.")
