"""Scaled QR factors, and the names of collinear columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mmlr_bayes._threads import blocks
from mmlr_bayes._types import Floats
from mmlr_bayes.data.formula.terms import Terms
from mmlr_bayes.errors import InputError, listing

_SINGULAR = 1e-10
_BLOCK_ROWS = 2048


def triangular_factor(matrix: Floats) -> Floats:
    """Return R of a tall matrix's QR, block by block so that the work stays in cache."""
    pieces = [np.linalg.qr(matrix[rows], mode="r") for rows in blocks(len(matrix), _BLOCK_ROWS)]
    return np.asarray(np.linalg.qr(np.vstack(pieces), mode="r"))


def column_norms(matrix: Floats) -> Floats:
    """Return each column's length, with 1 for a column of zeros."""
    norms = np.sqrt(np.einsum("np,np->p", matrix, matrix))
    return np.where(norms > 0, norms, 1.0)


def collinear(factor: Floats, names: Sequence[str]) -> list[str]:
    """Name the columns that take part in a linear dependence, given their R factor."""
    _, values, directions = np.linalg.svd(factor / column_norms(factor))
    null = directions[np.count_nonzero(values > _SINGULAR * values.max()) :]
    involved = np.linalg.norm(null, axis=0) > 1e-6
    return [name for name, flag in zip(names, involved, strict=True) if flag]


def check_rank(matrix: Floats, terms: Terms, frame: pd.DataFrame) -> None:
    """Refuse a formula whose terms are collinear."""
    if not terms.names:
        raise InputError(f"The formula {terms.formula!r} has no terms. Use 'y ~ 1' at least.")
    # With fewer rows than terms there is always a dependence, and priors can still settle it.
    if len(matrix) >= matrix.shape[1] and (
        names := collinear(triangular_factor(matrix), terms.names)
    ):
        raise InputError(
            terms.rare_category(frame, names, 1)
            or f"The terms {listing(names, 10)} of {terms.formula!r} are collinear: one is zero, "
            "or a combination of the others. Remove one of them."
        )
