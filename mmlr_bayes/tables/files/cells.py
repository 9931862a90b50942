"""From the bytes of a text file or a workbook to a grid of text cells."""

import codecs
import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from itertools import groupby, islice
from typing import Any, NamedTuple

import pandas as pd

from mmlr_bayes.errors import InputError, listing, warn

MAX_BYTES = 250_000_000  # Cells are held as Python strings, which take many times as much.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1257, 1251, 1253, 1254, 1255, 1256, 932, 936, 949)]
# A comma comes last because it also turns up inside numbers.
_SEPARATORS = "\t;|,"


class Typed(str):
    """The text of a workbook's number, date or time span, which needs no guessing."""


class Grid(NamedTuple):
    """The rows that are not empty, by their line numbers; `separator` is None for a workbook."""

    rows: dict[int, list[str]]
    separator: str | None


def check_size(size: int, what: str = "The file") -> None:
    """Refuse input past the limit."""
    if size > MAX_BYTES:
        raise InputError(
            f"{what} is {size / 1e6:,.0f} MB, past the limit of {MAX_BYTES / 1e6:.0f} MB. "
            "⟦Read it with pandas or polars, and give Model the frame¦Split it, or work in Python⟧."
        )


def text_cells(raw: bytes, encoding: str | None, separator: str | None) -> Grid:
    """Decode and split delimited text."""
    text = _decode(raw, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("This is not a CSV, TSV, Excel or Parquet file. Unpack or convert it.")
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    if declared:  # Excel's own hint.
        text = text[declared.end() - 1 :]
        separator = separator or declared[1]
    separator = "\t" if separator == "\\t" else separator or _find_separator(text)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"⟦separator⟧ must be one character, and no quote; got {separator!r}.")
    reader = _reader(text, separator)
    rows = {}
    line = 1
    spread = {}
    try:
        for row in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in row]
            if any(cells):
                rows[line] = cells
            if reader.line_num > line:
                spread[line] = reader.line_num
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be read ({error}). Check its quotation marks."
        ) from None
    if spread and rows:
        _check_quotes(text, separator, spread, max(map(len, islice(rows.values(), 50))))
    return Grid(rows, separator)


def _check_quotes(text: str, separator: str, spread: dict[int, int], width: int) -> None:
    """A quoted cell may hold line breaks, but a stray quotation mark swallows whole rows."""
    lines = io.StringIO(text, newline="").readlines()
    doubtful = []
    for first, last in spread.items():
        record = lines[first - 1 : last]
        full = [line.count(separator) >= width - 1 for line in record if line.strip()]
        try:
            trimmed = re.sub(r'" +(?=[\t;|,\r\n]|$)', '"', "".join(record))
            list(_reader(trimmed if separator != " " else "".join(record), separator, strict=True))
            stray = all(full) and len(full) > 1 and width > 2
        except csv.Error:
            stray = len(full) > 1
        if stray:
            raise InputError(
                f"Line {first} opens a quotation that runs on to line {last}, and would swallow "
                "the rows between. Close or remove the quotation mark."
            )
        if sum(full) > 1:
            doubtful.append(first)
    if doubtful:
        warn(
            f"A quoted cell runs over several lines from line {listing(doubtful)}. If those lines "
            "are rows, remove the stray quotation marks."
        )


def _reader(text: str, separator: str, *, strict: bool = False) -> Any:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_separator(text: str) -> str:
    def regularity(separator: str) -> tuple[float, int]:
        try:
            widths = [len(row) for row in islice(_reader(text[:100_000], separator), 200) if row]
        except csv.Error:
            return 0, 0
        # The bottom half is data, whatever titles stand above it.
        counts = Counter(width for width in widths[len(widths) // 2 :] if width > 1)
        usual, count = next(iter(counts.most_common(1)), (0, 0))
        # A sign that recurs inside the cells is absent from the header, so its run is shorter.
        run = max((len([*same]) for width, same in groupby(widths) if width == usual), default=0)
        return count / max(len(widths) - len(widths) // 2, 1), run

    best = max(_SEPARATORS, key=regularity)
    if regularity(best)[0] >= 0.5:
        return best
    return " " if regularity(" ")[0] == 1 else ","


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"⟦encoding={encoding!r}⟧ is not known. Try 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if encoding or 0 in head:
            raise InputError(
                f"The file is not {encoding or 'plain'} text (byte {error.start:,}). "
                "Name the right ⟦encoding=⟧, or save it as CSV UTF-8."
            ) from None
    return _decode_code_page(raw)


def _decode_code_page(raw: bytes) -> str:
    """A code page leaves no mark, so the guess is shown to the user."""
    from charset_normalizer import from_bytes

    words = dict.fromkeys(re.findall(rb"[^\r\n\t,;|]*[\x80-\xff][^\r\n\t,;|]*", raw[:5_000_000]))
    sample = b" ".join(islice(words, 500))
    guesses = from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = guesses.best()
    # A few accents among ASCII letters are too little to go on, and mostly Western European.
    sparse = sum(byte > 127 for byte in sample) < 0.5 * len(sample.replace(b" ", b""))
    western = sparse and (
        len(sample) < 200 or any("cp1252" in g.could_be_from_charset for g in guesses)
    )
    name = "cp1252" if western or best is None else best.encoding
    try:
        text = raw.decode(name)
    except UnicodeDecodeError:
        raise InputError(
            "The file is not UTF-8, and its code page is unclear. Name it with ⟦encoding=⟧, such "
            "as 'cp1250', or save the file as CSV UTF-8."
        ) from None
    shown = listing((word.decode(name, "replace")[:30] for word in words), 3)
    warn(
        f"The file is not UTF-8, and was read as {name}. If {shown} looks wrong, pass ⟦encoding=⟧."
    )
    return text


def workbook_cells(raw: bytes, sheet: str | None) -> Grid:
    """Read one sheet of an Excel or OpenDocument workbook."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                size = sum(item.file_size for item in archive.infolist())
                check_size(size, "Unpacked, the workbook")
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(
                f"There is no sheet {sheet!r}. The sheets are {listing(book.sheet_names)}."
            )
        names = book.sheet_names if sheet is None else [sheet]
        pages = (book.get_sheet_by_name(name, load_merged_cells=False) for name in names)
        filled = [page for page in pages if page.height]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"This is not a readable workbook ({error}). Save it again.") from None
    if len(filled) > 1:
        raise InputError(
            f"Several sheets hold data: {listing(page.name for page in filled)}. "
            "Choose one with ⟦sheet=⟧."
        )
    table = filled[0].to_python(skip_empty_area=False) if filled else []
    rows = {line: [_cell_text(cell) for cell in row] for line, row in enumerate(table, 1)}
    return Grid({line: row for line, row in rows.items() if any(row)}, None)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Typed(int(cell) if float(cell).is_integer() and abs(cell) < 1e18 else repr(cell))
    if isinstance(cell, datetime.timedelta):
        return Typed(pd.Timedelta(cell))
    return Typed(cell.isoformat()) if isinstance(cell, datetime.date) else str(cell).strip()
