"""Move one column through its range, with the other columns as they are."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mmlr_bayes.data.design import Design
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.derived import Derived, average_drifts

_POINTS = 41
_MOST_ROWS = 5000


def sweep(design: Design, column: Hashable) -> tuple[pd.Series, list[Derived]]:
    """Return values of the column and, for each, the drifts averaged by duration.

    The values are categorical unless the formula takes the column as a number.
    """
    terms = design.regressors
    if column not in terms.columns:
        raise InputError(
            f"The formula does not read {column!r}. Its columns are "
            f"{listing(terms.columns, 20) or 'none'}."
        )
    known, step = design.data[column], -(-len(design.data) // _MOST_ROWS)
    data, weights = design.data[::step].copy(), design.rows.duration[::step]

    def average(value: object) -> Derived:
        data[column] = pd.Series(
            value, data.index, None if known.dtype.kind in "if" else known.dtype
        )
        return average_drifts(design.layout, design.matrix(terms, data), weights)

    distinct = known.drop_duplicates()
    if known.dtype.kind in "if" and len(distinct) > 2:
        values = pd.Series(np.linspace(known.min(), known.max(), _POINTS), name=column)
        try:
            return values, [average(value) for value in values]
        except InputError:  # Values between the known ones are no categories of C(column).
            pass
    if len(distinct) > 100:
        raise InputError(f"{column!r} has {len(distinct):,} values, which are too many to plot.")
    labels = distinct.sort_values(key=None if known.dtype != object else lambda v: v.astype(str))
    return labels.astype(object), [average(label) for label in labels]
