"""The *lines* of a forecast's tables: a weighted average of rows, for each scenario and group."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.errors import InputError, name_rows
from mmlr_bayes.tables.columns import (
    column,
    gather,
    numbers,
    quantity,
    require_complete,
    sorted_codes,
)


class Grouping(NamedTuple):
    """Each given row's `weight` and `group`. The groups' `labels` are None without `by`."""

    weight: Floats
    group: Ints
    labels: pd.Index | None

    @classmethod
    def of(cls, frame: pd.DataFrame, by: Hashable | None, weights: Hashable | None) -> Grouping:
        """Read a forecast's options."""
        weight: Floats = np.ones(len(frame))
        group: Ints = np.zeros(len(frame), dtype=np.int64)
        labels = None
        if weights is not None:
            weight = numbers(quantity(frame, weights, "the weights"))
            bad = ~(np.isfinite(weight) & (weight >= 0))
            if bad.any():
                raise InputError(
                    f"The weights in {weights!r} must be numbers of 0 or more, and are not at "
                    f"{name_rows(bad, frame.index)}."
                )
        if by is not None:
            values = column(frame, by, "the lines of the forecast")
            require_complete(gather(frame, [values]), "Fill them in or remove those rows.")
            group, found = sorted_codes(values)
            labels = pd.Index(found, name=by, tupleize_cols=False)
        empty = (np.bincount(group, weight) == 0)[group]
        if empty.any():
            raise InputError(
                f"The weights in {weights!r} are all 0 at {name_rows(empty, frame.index)}, so "
                "those rows have no average. Remove them."
            )
        return cls(weight, group, labels)

    @property
    def shares(self) -> Floats:
        """Each group's share of all the weight."""
        return np.asarray(np.bincount(self.group, self.weight) / self.weight.sum())

    def lines(self, distinct: Ints) -> tuple[Any, Ints]:
        """Weight the `distinct` rows, which are by (scenario, given row), in each distinct line.

        Returns a sparse matrix by (line, distinct row), and the line of each (scenario, group).
        """
        from scipy import sparse  # Slow to import, and GLS does not need it.

        sizes = np.bincount(self.group, self.weight)
        cell = np.arange(len(distinct))[:, None] * len(sizes) + self.group
        shares = np.tile(self.weight / sizes[self.group], len(distinct))
        weights = sparse.csr_array((shares, (cell.ravel(), distinct.ravel())))
        # Many units may each be the same one row.
        alone = np.diff(weights.indptr) == 1
        first = weights.indices[weights.indptr[:-1]]
        keys = np.where(alone, first, -1 - np.arange(len(alone)))
        _, kept, line = np.unique(keys, return_index=True, return_inverse=True)
        return weights[kept].tocsc(), line.reshape(len(distinct), -1)
