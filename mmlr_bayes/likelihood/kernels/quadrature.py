"""Integrate one row's piecewise polynomial against the density of its noise, adaptively.

That density is measured against its value at the nearest point of the support, and nodes are placed
from that point outward, so a response far outside the support loses no accuracy.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, legendre

from mmlr_bayes._helpers.jit import leaf
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.likelihood.kernels.bernstein import evaluate, place, widest_panel
from mmlr_bayes.likelihood.kernels.lanes import LANES, exp, load, total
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
# The Gauss-Hermite nodes reach 6.63 sd. With a factor z², the rule is exact up to so many terms.
_BELL_REACH = 6.8
_BELL_TERMS = 2 * LANES - 2


def _make_rule() -> Floats:
    """Gauss-Legendre nodes and weights on (0, 1), and the two highest Legendre polynomials."""
    nodes, weights = legendre.leggauss(LANES)
    highest = legendre.legvander(nodes, LANES - 1)[:, -2:].T * (2 * LANES - 2)
    return np.concatenate([(nodes + 1) / 2, weights / 2, *highest])


RULE = _make_rule()
_BELL = np.concatenate(hermite_e.hermegauss(LANES))


@leaf
def fits_bell(below: float, above: float, terms: int) -> bool:
    """Tell whether a normal noise lies so well within an interval that one rule may do."""
    return min(below, above) > _BELL_REACH and terms <= _BELL_TERMS


@leaf
def integrate_bell(
    polynomials: Floats,
    offset: int,
    layer_stride: int,
    layers: int,
    terms: int,
    largest: float,
    origin: float,
    below: float,
    above: float,
    sums: Floats,
) -> bool:
    """Set `sums` by one Gauss-Hermite rule, and return True, unless its error would show.

    The rule carries the interval's polynomial on past its knots. What it gains or loses there is
    below 1.1 exp(-d² / 2) times the `largest` coefficient of any interval, at d sds from a knot.
    """
    room = min(below, above)
    step = load(_BELL, 0)
    nodes = place(below, above, step, 0.0, terms)
    weight = load(_BELL, 1)
    values = evaluate(polynomials, offset, terms, nodes) * weight
    mass = total(values)
    if not 1.1 * largest * math.exp(-0.5 * min(room * room, 1400.0)) < _NEGLIGIBLE * mass:
        return False
    sums[MASS] = mass
    if layers > 0:
        values *= step
        sums[SQUARE] = total(values * step)
        sums[POSITION] = -total(values * (origin + below + step))
        sums[LAYERS] = -total(values)
    for layer in range(1, layers):
        tangent = evaluate(polynomials, offset + layer * layer_stride, terms, nodes)
        sums[LAYERS + layer] = -total(tangent * weight * step)
    return True


@leaf
def integrate_ray(
    polynomials: Floats,
    offset: int,
    layer_stride: int,
    layers: int,
    terms: int,
    largest: float,
    origin: float,
    below: float,
    above: float,
    direction: float,
    family: Any,
    curve: Curve,
    further: float,
    stack: Floats,
    sums: Floats,
) -> None:
    """Add to `sums` the integrals from a point of one interval to one of its ends.

    The interval starts at `origin`. The point lies `below` from its lower end and `above` from
    its upper end, and `further` from the nearest point to the response, which is behind it.
    No coefficient of the polynomial is above `largest`.
    """
    length = above if direction > 0 else below
    gap = below + above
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
            stack[0] = min(length, low + min(reach, widest_panel(terms) * gap))
            depth = 1
        high = stack[depth - 1]
        step = low + (high - low) * load(RULE, 0)
        nodes = place(below, above, direction * step, direction * 0.5 * (low + high), terms)
        density = evaluate(polynomials, offset, terms, nodes)
        fall, residual, square = at_nodes(family, curve, direction * (further + step))
        roots = exp(-0.5 * fall)
        weight = (high - low) * load(RULE, 1) * roots
        values = density * roots * weight
        mass = total(values)
        rough = abs(total(values * load(RULE, 2))) + abs(total(values * load(RULE, 3)))
        # The rule is exact to twice the degree that `rough` probes, so its error is the square.
        if depth < STACK and rough / mass * rough > _UNRESOLVED * (sums[MASS] + mass):
            stack[depth] = 0.5 * (low + high)
            depth += 1
            continue
        sums[MASS] += mass
        if layers > 0:
            sums[SQUARE] += total(values * square)
            values *= residual
            sums[POSITION] += total(values * (origin + (below + direction * step)))
            sums[LAYERS] += total(values)
            weight *= residual
        for layer in range(1, layers):
            tangent = evaluate(polynomials, offset + layer * layer_stride, terms, nodes)
            sums[LAYERS + layer] += total(tangent * roots * weight)
        low = high
        depth = depth - 1
