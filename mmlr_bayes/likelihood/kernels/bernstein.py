"""Evaluate one row's polynomial, Σ c_k C(d, k) s^k (1 - s)^(d - k), at the nodes of a panel.

Every term is positive, so the result keeps its relative accuracy.
"""

from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._helpers.jit import leaf
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.likelihood.kernels.lanes import LANES, splat

# Horner's scheme takes powers of `Nodes.ratio`, which is at most 190 in any panel, and 3 in one of
# half an interval. Up to these counts of terms, no power passes 1e150.
_ANY_PANEL_TERMS = 64
_HORNER_TERMS = 200
_RECIPROCALS = 1 / np.maximum(np.arange(_HORNER_TERMS), 1)


class Nodes(NamedTuple):
    """A panel's nodes, by their distances from an interval's near and far end, as shares of it.

    `ratio` is near / far, and `scale` is far^d. The coefficients are taken from the far end on:
    at `first`, and then a `move` apart.
    """

    ratio: Any
    scale: Any
    first: int
    move: int


@leaf
def widest_panel(terms: int) -> float:
    """Return the largest share of an interval that one panel may cover."""
    return 0.5 if _ANY_PANEL_TERMS < terms <= _HORNER_TERMS else np.inf


@leaf
def place(below: float, above: float, step: Any, centre: float, terms: int) -> Nodes:
    """Place nodes that are a `step` up from a point, and whose `centre` is that far up.

    The point lies `below` from the interval's lower end, and `above` from its upper end.
    """
    is_high = below + centre > above - centre
    sign = -1.0 if is_high else 1.0
    near = (above if is_high else below) + sign * step
    far = (below if is_high else above) - sign * step
    scale = _power(far * (1.0 / (below + above)), terms - 1)
    first = 0 if is_high else (terms - 1) * LANES
    return Nodes(near / far, scale, first, LANES if is_high else -LANES)


@leaf
def _power(base: Any, exponent: int) -> Any:
    result = splat(1.0)
    while exponent:
        if exponent & 1:
            result *= base
        base *= base
        exponent >>= 1
    return result


@leaf
def evaluate(polynomials: Floats, offset: int, terms: int, nodes: Nodes) -> Any:
    """Evaluate the polynomial whose coefficients lie a vector apart, from `offset` on."""
    if terms > _HORNER_TERMS:
        return _by_convex_steps(polynomials, offset, terms, nodes)
    at = offset + nodes.first
    value = splat(polynomials[at])
    binomial = 1.0
    for k in range(1, terms):
        at += nodes.move
        binomial *= (terms - k) * _RECIPROCALS[k]
        value = value * nodes.ratio + binomial * polynomials[np.uint64(at)]
    return value * nodes.scale


@leaf
def _by_convex_steps(polynomials: Floats, offset: int, terms: int, nodes: Nodes) -> Any:
    """Woźny and Chudy's scheme costs a division a term, but nothing in it can overflow."""
    at = offset + nodes.first
    value = splat(polynomials[at])
    take = splat(1.0)
    for k in range(1, terms):
        at += nodes.move
        new = take * (terms - k)
        old = nodes.ratio * k
        inverse = 1.0 / (new + old)
        take = new * inverse
        value = old * inverse * value + take * polynomials[at]
    return value
