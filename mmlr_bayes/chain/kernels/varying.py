"""Sojourn moments for rows that each have a generator of their own, by uniformization.

With a_k = first·P^k and c_k = Σ_n w_(k+n) P^n·last for suitable Poisson weights w, the sum of
a_k c_k' integrates the path through any pair of states. Every term is non-negative.
"""

from __future__ import annotations

import math

import numpy as np

from mmlr_bayes._jit import kernel, leaf
from mmlr_bayes._types import Floats, Ints

MOST_EVENTS = 500.0
MOST_TERMS = 760


@kernel
def integrate_rows(
    generators: Floats,
    chain: Ints,
    first: Floats,
    last: Floats,
    kind: Ints,
    duration: Floats,
    prob: Floats,
    shares: Floats,
    squares: Floats,
    through: Floats,
) -> None:
    """Fill `prob`, which is 0 for rows with over `MOST_EVENTS`, and the rest, which start at zero.

    Over `prob`, `shares` is E[T] / t and `squares` is E[T T'] / t². `through[i, a, b]` is the
    derivative of `prob[i]` in the generator's entry, over t. The last two may have no rows.
    """
    m = first.shape[1]
    jump, weights = np.empty((m, m)), np.empty(MOST_TERMS + 4 * m)
    ahead, behind = np.empty((len(weights), m)), np.empty((len(weights) + 1, m))
    carried = np.empty((2, m, m))
    for row in range(len(kind)):
        law, rate = kind[row], 1e-300
        q = chain[law]
        for a in range(m):
            rate = max(rate, -generators[q, a, a])
        events = rate * duration[row]
        if not events <= MOST_EVENTS:
            continue
        for a in range(m):
            ahead[0, a] = first[law, a]
            for b in range(m):
                jump[a, b] = (a == b) + generators[q, a, b] / rate
        weights[0], terms = math.exp(-events), 1
        least = 0.0
        # An unlikely end can force m jumps, so the tail is measured against their weight at most.
        while terms < len(weights) and (terms <= events + m or weights[terms - 1] > 1e-12 * least):
            weights[terms] = weights[terms - 1] * events / terms
            if terms <= max(events, m):
                least = weights[terms]
            for b in range(m):
                total = 0.0
                for a in range(m):
                    total += ahead[terms - 1, a] * jump[a, b]
                ahead[terms, b] = total
            terms += 1
        for k in range(terms):
            for a in range(m):
                prob[row] += weights[k] * ahead[k, a] * last[law, a]
        _look_back(jump, last[law], weights, terms, 1, behind)
        for k in range(terms):
            for a in range(m):
                shares[row, a] += ahead[k, a] * behind[k, a]
                for b in range(m if len(through) else 0):
                    through[row, a, b] += ahead[k, a] * behind[k, b]
        if len(squares):
            _look_back(jump, last[law], weights, terms, 2, behind)
            _add_squares(jump, ahead, behind, terms, carried, squares[row])


@leaf
def _look_back(
    jump: Floats, last: Floats, weights: Floats, terms: int, order: int, behind: Floats
) -> None:
    """Fill c_k. Given n events a gap's mean share is 1/(n + 1), and a pair's 1/(n + 2) of that."""
    m = len(last)
    for a in range(m):
        behind[terms, a] = 0.0
    for k in range(terms - 1, -1, -1):
        weight = weights[k] / (k + 1) / (k + 2 if order == 2 else 1)
        for a in range(m):
            total = weight * last[a]
            for b in range(m):
                total += jump[a, b] * behind[k + 1, b]
            behind[k, a] = total


@leaf
def _add_squares(
    jump: Floats, ahead: Floats, behind: Floats, terms: int, carried: Floats, squares: Floats
) -> None:
    m = len(jump)
    for k in range(terms):
        for a in range(m):
            for b in range(m):
                total = ahead[k, a] if a == b else 0.0
                for c in range(m if k else 0):
                    total += carried[1 - k % 2, a, c] * jump[c, b]
                carried[k % 2, a, b] = total
                squares[a, b] += total * behind[k, b]
                squares[b, a] += total * behind[k, b]
