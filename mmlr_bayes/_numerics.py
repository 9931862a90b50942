"""Numerical routines that know nothing of the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmlr_bayes._threads import blocks
from mmlr_bayes._types import Floats, Ints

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


def one_of_each(codes: Ints) -> Ints:
    """Return a position of each code, from 0 up."""
    one = np.zeros(codes.max(initial=-1) + 1, dtype=np.int64)
    one[codes] = np.arange(len(codes))
    return one


def totals_by(codes: Ints, values: Floats) -> Floats:
    """Add up the lines of `values` that share a code."""
    return np.column_stack([np.bincount(codes, column) for column in values.T])


def differences(
    function: Callable[[Floats], Any], point: Floats, steps: Floats, *, central: bool = False
) -> Floats:
    """Return how far a function rises over each line of `steps`, which is the result's first axis.

    Dividing by a step's size gives a derivative. A `central` difference costs twice as much, and
    its error falls as the square of the step.
    """
    if central:
        return np.array([(function(point + step) - function(point - step)) / 2 for step in steps])
    base = function(point)
    return np.reshape(
        [function(point + step) - base for step in steps], (len(steps), *np.shape(base))
    )
