"""The density of the mean drift r·T/t as piecewise polynomials, for `LANES` rows at once.

States are in order of drift, and the drifts are the knots. Between two knots the density is a
polynomial in Bernstein form, built up one uniformized event at a time. Every step is a convex
combination, so the tails keep their relative accuracy. docs/methods.md gives the recursion.

Layer 0 is the density. Layer v, for each inner state v, is its derivative in P[v, v], which is
Λ times the density weighted by T_v. The gradient follows from these without cancellation.
"""

import numpy as np

from mmlr_bayes._helpers.jit import kernel, leaf
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.likelihood.kernels.lanes import LANES, load, splat, store


@kernel
def aligned(vectors: int) -> Floats:
    """Allocate vectors that do not straddle cache lines."""
    raw = np.empty(vectors * LANES + 8)
    skip = (8 - np.int64(raw.ctypes.data) // 8 % 8) % 8
    return raw[skip : skip + vectors * LANES]


@kernel
def build_polynomials(
    m: int,
    layers: int,
    terms: int,
    gaps: Floats,
    jump: Floats,
    first: Floats,
    last: Floats,
    weights: Floats,
    old: Floats,
    new: Floats,
    result: Floats,
) -> None:
    """Fill `result` (layer, interval, coefficient) with the sum over 1 to `terms` events.

    All arrays hold vectors. `jump` is (to, from); `weights[n]` is n times the Poisson weight.
    `old` and `new` are scratch space of shape (layer, interval, coefficient, end state).
    """
    intervals = m - 1
    blend = _blend_factors(m, gaps, jump, first)
    # P[i, i]^(n - 1) and its derivative.
    stay = np.zeros(2 * m * LANES)
    stay[: m * LANES] = 1.0
    for n in range(1, terms + 1):
        for layer in range(layers):
            for j in range(m):
                for upward in (True, False):
                    value = splat(0.0)
                    for step in range(j if upward else intervals - j):
                        i = step if upward else intervals - 1 - step
                        knot = i if upward else i + 1
                        slot = 3 * (j * intervals + i)
                        take = load(blend, slot)
                        keep = load(blend, slot + 1)
                        if layer == 0 or layer == knot:
                            value += load(blend, slot + 2) * load(stay, knot + m * (layer > 0))
                        density = i * terms * m
                        base = layer * intervals * terms * m + density
                        store(new, base + (0 if upward else n - 1) * m + j, value)
                        # Two or three states are the usual case: keep their column in registers.
                        p0 = take * load(jump, j * m)
                        p1 = take * load(jump, j * m + 1)
                        p2 = take * load(jump, j * m + 2) if m > 2 else splat(0.0)
                        source = layer > 0 and layer == j
                        at, move = (base, m) if upward else (base + (n - 2) * m, -m)
                        for _ in range(n - 1):
                            mixed = load(old, at) * p0 + load(old, at + 1) * p1
                            if m > 2:
                                mixed += load(old, at + 2) * p2
                                for other in range(3, m):
                                    mixed += load(old, at + other) * (
                                        take * load(jump, j * m + other)
                                    )
                            if source:
                                mixed += take * load(old, at - base + density + j)
                            value = keep * value + mixed
                            store(new, at + upward * m + j, value)
                            at += move
        _add_term(m, layers * intervals, terms, n, last, weights, new, result)
        for i in range(m):
            loop = load(jump, i * m + i)
            store(stay, m + i, load(stay, m + i) * loop + load(stay, i))
            store(stay, i, load(stay, i) * loop)
        old, new = new, old


@kernel
def _blend_factors(m: int, gaps: Floats, jump: Floats, first: Floats) -> Floats:
    """For each end state and interval: w, 1 - w, and what a first jump adds at the entry."""
    blend = np.empty(3 * m * (m - 1) * LANES)
    for j in range(m):
        for upward in (True, False):
            near = splat(0.0)
            for step in range(j if upward else m - 1 - j):
                i = j - 1 - step if upward else j + step
                knot = i if upward else i + 1
                far = near + load(gaps, i)
                slot = 3 * (j * (m - 1) + i)
                store(blend, slot, load(gaps, i) / far)
                store(blend, slot + 1, near / far)
                store(blend, slot + 2, load(first, knot) * load(jump, j * m + knot) / far)
                near = far
    return blend


@leaf
def _add_term(
    m: int,
    polynomials: int,
    terms: int,
    n: int,
    last: Floats,
    weights: Floats,
    term: Floats,
    result: Floats,
) -> None:
    """Raise the running sum to degree n - 1, and add the term of n events."""
    weight = load(weights, n)
    inverse = 1.0 / max(n - 1, 1)
    for polynomial in range(polynomials):
        base = polynomial * terms
        store(result, base + n - 1, 0.0)
        below = splat(0.0)
        for k in range(n):
            ending = load(term, (base + k) * m) * load(last, 0)
            for j in range(1, m):
                ending += load(term, (base + k) * m + j) * load(last, j)
            here = load(result, base + k)
            raised = below * (k * inverse) + here * ((n - 1 - k) * inverse)
            store(result, base + k, raised + weight * ending)
            below = here
