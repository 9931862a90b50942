"""Integrate one row's piecewise polynomial against the density of its noise, adaptively.

That density is measured against its value at the nearest point of the support, and nodes are placed
from that point outward, so a response far outside the support loses no accuracy.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from mmlr_bayes._helpers.jit import leaf
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.likelihood.kernels.lanes import LANES, exp, load, splat, store, total
from mmlr_bayes.likelihood.kernels.noise import Curve, at_nodes, fall_at, panel

# Entries of `sums`: integrals of 1, the derivative in log σ, z × (distance from the lowest knot),
# then z by layer, where z is the log-density's slope in the accumulated drift.
MASS = 0
SQUARE = 1
POSITION = 2
LAYERS = 3
STACK = 64  # A double cannot be halved much more often.

_NEGLIGIBLE = 1e-9  # A thousandth of the 1e-6 to which the density is tested.
_UNRESOLVED = 1e-6
# Panels that grow sixfold cross all doubles in 800 steps. Far more means that a length has
# underflowed, at parameters that only a search's wildest step tries.
_MOST_PANELS = 20_000
_HORNER_TERMS = 200
_RECIPROCALS = 1 / np.maximum(np.arange(_HORNER_TERMS), 1)


def _make_rule() -> Floats:
    """Gauss-Legendre nodes and weights on (0, 1), and the two highest Legendre polynomials."""
    nodes, weights = legendre.leggauss(LANES)
    highest = legendre.legvander(nodes, LANES - 1)[:, -2:].T * (2 * LANES - 2)
    return np.concatenate([(nodes + 1) / 2, weights / 2, *highest])


RULE = _make_rule()


@leaf
def integrate_ray(
    polynomials: Floats,
    offset: int,
    layer_stride: int,
    layers: int,
    terms: int,
    origin: float,
    below: float,
    above: float,
    direction: float,
    family: Any,
    curve: Curve,
    further: float,
    scratch: Floats,
    sums: Floats,
) -> None:
    """Add to `sums` the integrals from a point of one interval to one of its ends.

    The interval starts at `origin`. The point lies `below` from its lower end and `above` from
    its upper end, and `further` from the nearest point to the response, which is behind it.
    """
    length = above if direction > 0 else below
    largest = 0.0
    for k in range(terms):
        largest = max(largest, polynomials[offset + k * LANES])
    stack = 2 * terms * LANES
    low = 0.0
    depth = 0
    panels = 0
    while low < length:
        panels = panels + 1
        if panels > _MOST_PANELS:
            sums[MASS] = np.nan
            return
        if depth == 0:
            at = direction * (further + low)
            # Halved, since the polynomial may be as large as the density is small.
            root = math.exp(-0.5 * fall_at(family, curve, at))
            reach, tail = panel(family, curve, at, direction)
            if not largest * root * root * min(length - low, tail) > _NEGLIGIBLE * sums[MASS]:
                return
            scratch[stack] = min(length, low + reach)
            depth = 1
        high = scratch[stack + depth - 1]
        step = low + (high - low) * load(RULE, 0)
        left = below + direction * step
        right = above - direction * step
        _bernstein_weights(terms, left / (below + above), right / (below + above), scratch)
        fall, residual, square = at_nodes(family, curve, direction * (further + step))
        roots = exp(-0.5 * fall)
        weight = (high - low) * load(RULE, 1) * roots
        values = _evaluate(polynomials, offset, terms, scratch) * roots * weight
        mass = total(values)
        rough = abs(total(values * load(RULE, 2))) + abs(total(values * load(RULE, 3)))
        # The rule is exact to twice the degree that `rough` probes, so its error is the square.
        if depth < STACK and rough / mass * rough > _UNRESOLVED * (sums[MASS] + mass):
            scratch[stack + depth] = 0.5 * (low + high)
            depth += 1
            continue
        sums[MASS] += mass
        if layers > 0:
            sums[SQUARE] += total(values * square)
            values *= residual
            sums[POSITION] += total(values * (origin + left))
            sums[LAYERS] += total(values)
        for layer in range(1, layers):
            tangent = _evaluate(polynomials, offset + layer * layer_stride, terms, scratch)
            sums[LAYERS + layer] += total(tangent * roots * weight * residual)
        low = high
        depth = depth - 1


@leaf
def _bernstein_weights(terms: int, s: Floats, rest: Floats, scratch: Floats) -> None:
    """Store the factors by which `_evaluate` takes each coefficient and keeps the sum."""
    take = splat(1.0)
    if terms <= _HORNER_TERMS:
        for k in range(1, terms):
            take *= s * ((terms - k) * _RECIPROCALS[k])
            store(scratch, 2 * k, take)
            store(scratch, 2 * k + 1, rest)
        return
    # Woźny and Chudy's convex steps cost a division each, but no binomial can overflow.
    for k in range(1, terms):
        new = take * (s * (terms - k))
        old = rest * k
        inverse = 1.0 / (new + old)
        take = new * inverse
        store(scratch, 2 * k, take)
        store(scratch, 2 * k + 1, old * inverse)


@leaf
def _evaluate(polynomials: Floats, offset: int, terms: int, scratch: Floats) -> Floats:
    """Evaluate a polynomial in Bernstein form, by a scheme like Horner's."""
    value: Floats = splat(polynomials[offset])
    for k in range(1, terms):
        new = load(scratch, 2 * k) * polynomials[offset + k * LANES]
        value = load(scratch, 2 * k + 1) * value + new
    return value
