"""Numerical routines that know nothing of the model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints

# A solution would keep fewer than six digits.
_SINGULAR = 1e-10
# A block of a dozen columns then fits in the processor's cache.
_BLOCK_ROWS = 2048


# A stretch of so many neighbours loses only its first one's link.
_STRETCH = 500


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
    sums = [np.bincount(codes, column) for column in values.T]
    return np.column_stack(sums) if sums else np.empty((codes.max() + 1, 0))


def evenly(count: int, most: int) -> slice:
    """Pick at most so many of `count` items, at even steps."""
    return slice(None, None, math.ceil(count / most))


def in_stretches(count: int, most: int) -> Ints:
    """Pick at most so many of `count` places, in evenly spread stretches of neighbours."""
    if count <= most:
        return np.arange(count)
    firsts = np.linspace(0, count - _STRETCH, most // _STRETCH).astype(int)
    return np.unique(firsts[:, None] + np.arange(_STRETCH))


def derivatives(
    function: Callable[[Floats], Any],
    point: Floats,
    steps: Floats | float,
    *,
    along: Floats | None = None,
    central: bool = False,
    here: Floats | None = None,
) -> Floats:
    """Differentiate by finite differences, along each axis or each line of `along` in turn.

    Those are the result's first axis. `central` costs twice as much, and is good to second order.
    `here` is the value at the point, if that is known.
    """
    along = np.eye(len(point)) if along is None else along
    pairs = zip(np.broadcast_to(steps, len(along)), along, strict=True)
    if central:
        rises = [(function(point + h * v) - function(point - h * v)) / (2 * h) for h, v in pairs]
        return np.array(rises)
    here = function(point) if here is None else here
    rises = [(function(point + h * v) - here) / h for h, v in pairs]
    return np.reshape(rises, (len(along), *np.shape(here)))
