"""Cells that differ as text but not as numbers: the ids 1.1 and 1.10, or 7 and 007."""

import re
from typing import TypeAlias

import pandas as pd

from mmlr_bayes.errors import listing, warn
from mmlr_bayes.tables.columns import NUMERAL, NUMERALS, fold
from mmlr_bayes.tables.money import split_amount

# The cells alone cannot tell the ids 1.1 and 1.10 from doses, so a telling heading decides.
_LABEL_HEADING = re.compile(
    r"(?:^| )(?:id|no|nr|number|code|key|label|unit|group|site|patient|subject|machine|batch|lot"
    r"|plot|ward|version|state|start|end|from)$"
)
_QUANTITY_HEADING = re.compile(
    r"\b(?:y|dose|dosage|cost|price|amount|total|weight|size|age|time|duration|sojourn|rate)s?\b"
)
# Leading zeros, an exponent, more digits than a float holds, or the tenth item of a numbering.
_NUMBERING = r"0\d.*|.*[eE].*|[\d.,]{17,}|[1-9]\d*[.,]10"


Spellings: TypeAlias = dict[str, dict[int, str]]
"""For each column's folded name, the cells behind some of its whole numbers."""


def padded_numbers(frame: pd.DataFrame, cells: pd.DataFrame) -> Spellings:
    """Find the whole numbers that begin with a zero. `cells` is `frame` before it was typed."""
    found = {}
    for (name, values), (_, text) in zip(frame.items(), cells.items(), strict=True):
        if values.dtype.kind == "i":
            padded = [cell for cell in text.unique() if re.fullmatch(r"0\d+", str(cell))]
            found[fold(name)] = {int(cell): str(cell) for cell in padded}
    return {name: spelt for name, spelt in found.items() if spelt}


def keep_apart(frame: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Give such columns their text back if they may hold labels, and warn either way.

    `cells` is `frame` before it was typed. A column that stays text is listed under `NUMERALS`,
    so that it serves wherever numbers are needed, with no second warning.
    """
    if frame.columns.has_duplicates:
        return frame
    frame = frame.copy()
    numerals = []
    typed = [name for name in frame if frame[name].dtype.kind in "ifM"]
    ends = [name for name in typed if fold(name) in {"start", "end"}]
    for names in filter(None, [ends, *([name] for name in typed if name not in ends)]):
        values = pd.concat([frame[name].dropna() for name in names], ignore_index=True)
        text = pd.concat([cells[name][frame[name].notna()] for name in names], ignore_index=True)
        if names is ends:  # A gap in a column makes pandas write the state 1 as 1.0.
            text = text.str.replace(r"[.,]0$", "", regex=True)
        alike = _first_alike(values, text)
        if not alike:
            continue
        facts = f"In {listing(names)}, the cells {alike[0]!r} and {alike[1]!r}"
        if not (_may_be_labels(values, text) and _seem_labels(names[0], values, text)):
            warn(
                f"{facts} are read as one value. If they are labels that differ, put a letter "
                "before each cell of the column."
            )
            continue
        for name in names:
            frame[name] = cells[name].map(str).where(frame[name].notna()).infer_objects()
        numerals += names
        warn(
            f"{facts} would be one number, so the cells are kept as text. As units, groups, states "
            "or in C() they differ, and elsewhere they still serve as numbers."
        )
    if numerals:
        frame.attrs[NUMERALS] = numerals
    return frame


def _first_alike(values: pd.Series, text: pd.Series) -> list[str]:
    """Find two spellings of one value. Sums of money and clock times are never labels."""
    repeated = values.duplicated(keep=False)
    spelt = values[repeated][~text[repeated].duplicated()]
    twice = spelt[spelt.duplicated()]
    if twice.empty:
        return []
    amounts = filter(None, map(split_amount, text.unique()))
    if any(":" in cell for cell in text) or any(amount.currency for amount in amounts):
        return []
    return [str(cell) for cell in text[spelt.index[spelt == twice.iloc[0]][:2]]]


def _may_be_labels(values: pd.Series, text: pd.Series) -> bool:
    """Tell whether a column lacks every sign of a quantity."""
    if not text.str.fullmatch(NUMERAL).all():
        return False
    grouped = (text.str.replace(",", ".").astype(float) != values.astype(float)).any()
    hundredths = text.str.contains(r"[.,]0\d").any()
    zero_among_fractions = (text == "0").any() and text.str.contains("[.,]").any()
    only_point_zero = text.str.replace(r"[.,]0$", "", regex=True).nunique() == values.nunique()
    return not (grouped or hundredths or zero_among_fractions or only_point_zero)


def _seem_labels(name: object, values: pd.Series, text: pd.Series) -> bool:
    """Look for a sign of labels, in the heading or in the cells that would become one number."""
    heading = re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).strip().casefold()
    if _LABEL_HEADING.search(heading):
        return True
    if _QUANTITY_HEADING.search(heading):
        return False
    merged = text[text.groupby(values).transform("nunique") > 1]
    return bool(merged.str.fullmatch(_NUMBERING).any())
