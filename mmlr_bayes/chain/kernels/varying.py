"""Sojourn moments for rows that each have a generator of their own, by uniformization.

With a_k = first·P^k and c_k = Σ_n w_(k+n) P^n·last for suitable Poisson weights w, the sum of
a_k c_k' integrates the path through any pair of states. Every term is non-negative.
"""

import numpy as np

from mmlr_bayes._helpers.jit import kernel, leaf
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.kernels.poisson import MOST_EVENTS, event_limit, fill_weights

# This leaves the moments far better than the 1e-8 that the tests require.
_TAIL = 1e-13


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
    jump = np.empty((m, m))
    weights = np.empty(event_limit(MOST_EVENTS, m))
    ahead = np.empty((len(weights), m))
    behind = np.empty((len(weights) + 1, m))
    carried = np.empty((2, m, m))
    for row in range(len(kind)):
        setup = kind[row]
        rate = 1e-300
        q = chain[setup]
        for a in range(m):
            rate = max(rate, -generators[q, a, a])
        events = rate * duration[row]
        if not events <= MOST_EVENTS:
            continue
        for a in range(m):
            ahead[0, a] = first[setup, a]
            for b in range(m):
                jump[a, b] = (a == b) + generators[q, a, b] / rate
        terms = fill_weights(events, m, _TAIL, weights)
        for k in range(1, terms):
            for b in range(m):
                total = 0.0
                for a in range(m):
                    total += ahead[k - 1, a] * jump[a, b]
                ahead[k, b] = total
        for k in range(terms):
            for a in range(m):
                prob[row] += weights[k] * ahead[k, a] * last[setup, a]
        _look_back(jump, last[setup], weights, terms, 1, behind)
        for k in range(terms):
            for a in range(m):
                shares[row, a] += ahead[k, a] * behind[k, a]
                for b in range(m if len(through) else 0):
                    through[row, a, b] += ahead[k, a] * behind[k, b]
        if len(squares):
            _look_back(jump, last[setup], weights, terms, 2, behind)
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
    """Add to E[T T'] the paths through each ordered pair of states."""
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
