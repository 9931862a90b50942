"""Find the header and the body in a grid of cells."""

import re
from collections.abc import Hashable, Sequence
from itertools import islice

import pandas as pd

from mmlr_bayes.errors import InputError, listing, warn
from mmlr_bayes.tables.columns import NUMERIC
from mmlr_bayes.tables.files.cells import Grid

TOTAL = re.compile(r"(?i)(?:grand |row |column )?(?:totals?|sums?|averages?|means?):?")
_SEARCHED = 50  # A report's title and remarks fit on one page.


def split_header(grid: Grid, header: int | None) -> pd.DataFrame:
    """Return the body as text, indexed by line number. A bare matrix has numbered columns."""
    if not grid.rows:
        raise InputError("The file is empty.")
    if header is not None and header not in grid.rows:
        raise InputError(f"⟦header={header!r}⟧ is not a line with text on it. Lines count from 1.")
    line = _find_header(grid.rows) if header is None else header
    names = grid.rows[line]
    if header is None:
        # A lone line of text is a title, and cannot be a row.
        above = [at for at, row in grid.rows.items() if at < line and not _is_lone(row)]
        _without(grid.rows, above, "what stands above the header")
    body = {at: row for at, row in grid.rows.items() if at > line}
    if not _all_numeric(names):
        repeats = [at for at, row in body.items() if row == names]
        body = _without(body, repeats, "repeats of the header")
    body = _without(body, _totals(body, names), "totals")
    if header is None and _all_numeric(names):
        everything = {line: names} | body
        size = _filled(names)
        if len(everything) == size:
            bare = _as_frame(everything, range(max(map(len, everything.values()))))
            return bare.loc[:, (bare != "").any()].set_axis(range(size), axis=1)
        if len(body) != size:
            raise InputError(
                f"Line {line} holds numbers where the column names should be, and the table is "
                "not a square matrix. Add a header, or name its line with ⟦header=⟧."
            )
    body = _drop_notes(body, len(names))
    if not body:
        raise InputError(f"There are no rows below the header on line {line}.")
    if _has_row_names(list(body.values()), len(names), grid.separator):
        names = ["", *names]
    needed = max(place for place, name in enumerate(names) if name) + 1
    for at, row in body.items():
        if len(row) < needed or any(row[len(names) :]):
            raise InputError(
                f"Line {at} has {len(row)} fields, but the header on line {line} has "
                f"{len(names)}. Mend the line, or set ⟦separator=⟧ or ⟦header=⟧."
            )
    frame = _as_frame(body, list(map(str, names)))
    return frame.loc[:, (frame.columns != "") | (frame != "").any().to_numpy()]


def _as_frame(rows: dict[int, list[str]], names: Sequence[Hashable]) -> pd.DataFrame:
    padded = [row[: len(names)] + [""] * (len(names) - len(row)) for row in rows.values()]
    return pd.DataFrame(padded, list(rows), names, dtype=object)


def _has_row_names(rows: list[list[str]], width: int, separator: str | None) -> bool:
    """R's write.table gives its row names no heading. Unquoted decimal commas look the same."""
    if any(len(row) != width + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    first = [row[0] for row in rows]
    numbered = first == [str(number + 1) for number in range(len(rows))]
    distinct = len(set(first)) == len(rows)
    return numbered or (distinct and (separator != "," or not _all_numeric(first)))


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _all_numeric(row: list[str]) -> bool:
    return all(NUMERIC.fullmatch(cell) for cell in row if cell)


def _find_header(rows: dict[int, list[str]]) -> int:
    """The header is the fullest row above the data; titles are narrower."""
    top = dict(islice(rows.items(), _SEARCHED))
    lower = list(top.values())[len(top) // 2 :]
    width = sorted(map(_filled, lower))[len(lower) // 2]
    wide = [line for line, row in top.items() if _filled(row) >= max(width - 1, min(width, 2))]
    above = []
    for line in wide:
        if any(NUMERIC.fullmatch(cell) for cell in top[line]):
            break
        above.append(line)
    # Row names have no heading, so a header may lack its first cell.
    return max(above, key=lambda line: _filled(top[line][1:])) if above else wide[0]


def _drop_notes(body: dict[int, list[str]], width: int) -> dict[int, list[str]]:
    """Skip comments, and lone lines of text below the table."""
    lone = {at for at, row in body.items() if _is_lone(row) and row[0]}
    last = max(body.keys() - lone, default=0)
    notes = [at for at in sorted(lone) if width > 2 and (at > last or body[at][0].startswith("#"))]
    return _without(body, notes, "notes")


def _is_lone(row: list[str]) -> bool:
    return _filled(row) == 1 and not _all_numeric(row)


def _totals(body: dict[int, list[str]], names: list[str]) -> list[int]:
    """Find the last rows, if they are labelled as a spreadsheet's totals or averages."""
    found: list[int] = []
    for at in reversed(body):
        if _is_lone(body[at]):
            continue
        label = next(filter(None, body[at]))
        # A label that other rows have too is a category.
        if not TOTAL.fullmatch(label) or sum(label in row for row in body.values()) > 1:
            break
        # "average" may be a matrix's last state, between "good" and "poor".
        if label in names and not re.search("(?i)total|sum", label):
            break
        found.insert(0, at)
    return found if len(found) < len(body) - 1 else []


def _without(rows: dict[int, list[str]], lines: list[int], what: str) -> dict[int, list[str]]:
    """Leave lines out, and say so."""
    if not lines:
        return rows
    shown = listing(" ".join(filter(None, rows[at]))[:40] for at in lines)
    warn(f"Skipped {what} on line{'s' if len(lines) > 1 else ''} {listing(lines)}: {shown}.")
    skipped = set(lines)
    return {at: row for at, row in rows.items() if at not in skipped}
