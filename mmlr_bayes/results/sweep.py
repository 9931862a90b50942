"""Move one column through its range, with the other columns as they are."""

import ast
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.derived import Derived, average_drifts

_FEW = 12  # As many as there are months.
_POINTS = 41
_MOST_LABELS = 100  # More would overlap on any axis.
_MOST_POINTS = 400
_MOST_ROWS = 5000  # So many give an average to 1.5% of the rows' sd.
_REPEATING = {"Mod", "BitAnd", "mod", "fmod", "remainder"}
_SELECTING = {"Compare", "isin", "between", "eq", "ne", "equal", "not_equal", "isclose"}


def sweep(design: Design, column: Hashable) -> tuple[pd.Series, list[Derived]]:
    """Return values of the column and, for each, the drifts averaged by duration.

    The values are floats, to be joined by a line, if the formula takes the column as a number
    and it has more than a few. Otherwise they are its own, as labels.
    """
    terms = design.regressors
    if column not in terms.columns:
        raise InputError(
            f"The formula does not read {column!r}. Its columns are "
            f"{listing(terms.columns, 20) or 'none'}."
        )
    known = design.data[column]
    kept = evenly(len(design.data), _MOST_ROWS)
    data = design.data.iloc[kept].copy()
    weights = design.rows.duration[kept]

    def average(value: Any) -> Derived:
        whole = known.dtype.kind == "i" and value == np.round(value)
        free = known.dtype.kind in "if" and not whole
        data[column] = pd.Series(value, data.index, None if free else known.dtype)
        x, offset = design.regressors_on(data)
        return average_drifts(design.layout, x, weights, offset)

    distinct = known.drop_duplicates()
    if known.dtype.kind in "if" and len(distinct) > _FEW and column not in terms.labels:
        points = _points(np.sort(distinct.to_numpy(float)), terms.trees_of(column), column)
        try:
            return pd.Series(points, name=column), [average(value) for value in points]
        except InputError:  # Values between the known ones are no categories of C(2 * column).
            pass
    if len(distinct) > _MOST_LABELS:
        raise InputError(f"{column!r} has {len(distinct):,} values, which are too many to plot.")
    labels = distinct.sort_values(key=None if known.dtype != object else lambda v: v.astype(str))
    return labels.astype(object), [average(label) for label in labels]


def _points(known: Floats, trees: list[ast.expr], column: Hashable) -> Floats:
    """Choose where to draw a line. An even grid would step over what ``==`` or ``%`` picks out."""
    nodes = [node for tree in trees for node in ast.walk(tree)]
    words = {getattr(node, "attr", type(node).__name__) for node in nodes}
    grid = np.linspace(known[0], known[-1], _POINTS)
    if (known == known.round()).all():
        grid = np.unique(grid.round())
    if words & _REPEATING:
        if len(known) > _MOST_POINTS:
            raise InputError(
                f"The formula takes a remainder of {column!r}, whose {len(known):,} values are too "
                "many to plot. Compute that term as a column of its own, and plot that."
            )
        return known
    if not words & _SELECTING:
        return grid
    if len(known) <= _MOST_LABELS:
        return np.union1d(grid, known)
    constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
    named = [value for value in constants if isinstance(value, int | float)]
    # A constant may be negated, and its neighbours make the step a sharp one.
    near = np.searchsorted(known, [*named, *np.negative(named)])[:, None] + np.arange(-1, 2)
    return np.union1d(grid, known[near.clip(0, len(known) - 1)])
