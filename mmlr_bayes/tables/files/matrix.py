"""Recognise a table that is a labelled rate matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes.errors import listing, warn
from mmlr_bayes.tables.columns import fold, holds_numbers
from mmlr_bayes.tables.files.header import TOTAL

_MOST_STATES = 1000


def labelled_matrix(frame: pd.DataFrame, clean: Callable[[Any], Any]) -> pd.DataFrame | None:
    """Find the column that repeats the header, and index by it; None if this is no matrix.

    A matrix with a mistyped label is returned as well, so that `Environment` can name it.
    """
    if not len(frame) <= min(frame.shape[1], _MOST_STATES) or frame.columns.has_duplicates:
        return None
    for place, name in enumerate(frame.columns):
        labels = frame[name].map(clean).tolist()
        spelled = {fold(label): label for label in labels}
        rest = frame.drop(columns=name).set_axis(labels)
        matched = [column for column in rest if fold(column) in spelled]
        if len(matched) == len(labels) == len(spelled) == rest.shape[1]:
            return _in_order(rest, spelled)
        if place > 0 or len(matched) < max(len(labels) - 1, 1) or len(labels) < 2:
            continue
        others = [column for column in rest if column not in matched]
        extra = [column for column in others if _is_aside(rest[column], rest[matched])]
        if len(others) - len(extra) > 1 or not all(holds_numbers(rest[c]) for c in matched):
            continue
        if extra:
            warn(f"Skipped {listing(extra)} beside the matrix, as totals or remarks.")
        return _in_order(rest.drop(columns=extra), spelled)
    return None


def _in_order(matrix: pd.DataFrame, spelled: dict[str, Any]) -> pd.DataFrame:
    matrix = matrix.rename(columns=lambda name: spelled.get(fold(name), name))
    return matrix[list(matrix.index)] if set(matrix.index) == set(matrix.columns) else matrix


def _is_aside(values: pd.Series, matrix: pd.DataFrame) -> bool:
    if fold(values.name) in {"duration", "start", "end"}:
        return False
    if TOTAL.fullmatch(str(values.name)) or values.isna().all() or not holds_numbers(values):
        return True
    sums = matrix.apply(pd.to_numeric, errors="coerce").sum(axis=1).to_numpy(float)
    return bool(sums.any() and np.allclose(values.to_numpy(float, na_value=np.nan), sums))
