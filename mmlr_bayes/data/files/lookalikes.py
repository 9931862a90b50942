"""Cells that differ as text but not as numbers: the ids 1.1 and 1.10, or 7 and 007."""

from __future__ import annotations

import pandas as pd

from mmlr_bayes.data.columns import NUMERALS, fold
from mmlr_bayes.data.money import split_amount
from mmlr_bayes.errors import listing, warn

_PLAIN = r"\d+(?:[.,]\d+)?(?:[eE]\d+)?"


def keep_apart(frame: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Give such columns their text back if they may hold labels, and warn either way.

    `cells` is `frame` before it was typed. A column that stays text is listed under `NUMERALS`,
    so that it still serves wherever numbers are needed.
    """
    if frame.columns.has_duplicates:
        return frame
    frame, numerals = frame.copy(), []
    typed = [name for name in frame if frame[name].dtype.kind in "ifM"]
    ends = [name for name in typed if fold(name) in {"start", "end"}]
    for names in filter(None, [ends, *([name] for name in typed if name not in ends)]):
        values = pd.concat([frame[name].dropna() for name in names], ignore_index=True)
        text = pd.concat([cells[name][frame[name].notna()] for name in names], ignore_index=True)
        if names is ends:  # A gap in a column makes pandas write the state 1 as 1.0.
            text = text.str.replace(r"[.,]0$", "", regex=True)
        if not (alike := _first_alike(values, text)):
            continue
        facts = f"In {listing(names)}, the cells {alike[0]!r} and {alike[1]!r}"
        if not _may_be_labels(values, text):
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
    if not text.str.fullmatch(_PLAIN).all():
        return False
    grouped = (text.str.replace(",", ".").astype(float) != values.astype(float)).any()
    hundredths = text.str.contains(r"[.,]0\d").any()
    zero_among_fractions = (text == "0").any() and text.str.contains("[.,]").any()
    only_point_zero = text.str.replace(r"[.,]0$", "", regex=True).nunique() == values.nunique()
    return not (grouped or hundredths or zero_among_fractions or only_point_zero)
