"""The work of `recursion` for three states, the usual case, in one pass over each polynomial.

The two intervals mirror each other, so each is a *side*, whose coefficients are counted from its
outer knot. Its states are the `near` one at that knot, the `middle` one and the `far` one. Only the
far state's sweep carries a value along, since w is 1 for the other two.
"""

from typing import Any

from mmlr_bayes._helpers.jit import leaf
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.likelihood.kernels.lanes import LANES, PART, load_part, splat_part, store

_STRIDE = LANES // PART


@leaf
def build_for_three(
    layers: int,
    terms: int,
    gaps: Floats,
    jump: Floats,
    first: Floats,
    last: Floats,
    weights: Floats,
    work: Floats,
    result: Floats,
) -> None:
    """Do as `build_polynomials` does, for the first `PART` of the lanes.

    `work` holds such parts, by (layer, side, coefficient, state).
    """
    per_width = 1.0 / (_at(gaps, 0) + _at(gaps, 1))
    per_gap = 1.0 / _at(gaps, 0), 1.0 / _at(gaps, 1)
    # The chance of n - 1 events in the start state, for each of them, and the middle's derivative.
    stay = _at(first, 0), _at(first, 1), _at(first, 2)
    tangent = splat_part(0.0)
    for n in range(1, terms + 1):
        inverse = 1.0 / max(n - 1, 1)
        weight = _at(weights, n)
        for layer in range(layers - 1, -1, -1):  # Layer 1 reads what layer 0 will overwrite.
            for side in range(2):
                near = 2 * side
                far = 2 - near
                take = _at(gaps, side) * per_width
                keep = _at(gaps, 1 - side) * per_width
                to_near = _in_order(jump, 3 * near, side, 1.0)
                to_middle = _in_order(jump, 3, side, 1.0)
                to_far = _in_order(jump, 3 * far, side, take)
                ending = _in_order(last, 0, side, weight)
                entry = (stay[2] if side else stay[0]) * (layer == 0)
                in_middle = entry * to_middle[0] * (per_gap[1] if side else per_gap[0])
                in_far = entry * _at(jump, 3 * far + near) * per_width
                slot = 3 * terms * (2 * layer + side)
                at = _STRIDE * (terms * (2 * layer + side) + side * (terms - 1))
                move = -_STRIDE if side else _STRIDE
                below = splat_part(0.0)
                share = splat_part(0.0)
                for _ in range(n - 1):
                    old = _three(work, slot)
                    new = _dot(old, to_near), in_middle, in_far
                    for j in range(3):
                        store(work, slot + j, new[j])
                    in_middle = _dot(old, to_middle)
                    if layer:
                        in_middle += load_part(work, slot + 1 - 6 * terms)
                    in_far = keep * in_far + _dot(old, to_far)
                    here = load_part(result, at)
                    summed = here + (below - here) * share  # The sum so far, one degree higher.
                    for j in range(3):
                        summed += new[j] * ending[j]
                    store(result, at, summed)
                    below = here
                    share += inverse
                    slot += 3
                    at += move
                store(work, slot + 1, in_middle)
                store(work, slot + 2, in_far)
                store(result, at, below + in_middle * ending[1] + in_far * ending[2])
                # The far state's sweep passes the middle knot, and is the other side's near one.
                passing = (tangent if layer else stay[1]) * _at(jump, 3 * far + 1)
                in_far += passing * (per_gap[0] if side else per_gap[1])
                store(work, slot + (-3 if side else 3) * terms, in_far)
            for side in range(2):
                polynomial = terms * (2 * layer + side)
                at = _STRIDE * (polynomial + (terms - n if side else n - 1))
                in_near = load_part(work, 3 * (polynomial + n - 1))
                store(result, at, load_part(result, at) + in_near * _at(last, 2 * side) * weight)
        tangent = tangent * _at(jump, 4) + stay[1]
        stay = stay[0] * _at(jump, 0), stay[1] * _at(jump, 4), stay[2] * _at(jump, 8)


@leaf
def _at(vectors: Floats, slot: int) -> Any:
    """Read the first part of a whole vector."""
    return load_part(vectors, _STRIDE * slot)


@leaf
def _in_order(vectors: Floats, slot: int, side: int, factor: Any) -> tuple[Any, Any, Any]:
    """Read three states' entries as (near, middle, far), times a factor."""
    near = _at(vectors, slot + 2 * side)
    far = _at(vectors, slot + 2 - 2 * side)
    return near * factor, _at(vectors, slot + 1) * factor, far * factor


@leaf
def _three(work: Floats, slot: int) -> tuple[Any, Any, Any]:
    return load_part(work, slot), load_part(work, slot + 1), load_part(work, slot + 2)


@leaf
def _dot(a: tuple[Any, Any, Any], b: tuple[Any, Any, Any]) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
