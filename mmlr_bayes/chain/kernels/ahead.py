"""Carry chances forward through steps of constant rates, for many draws of the rates at once.

The draws are the last axis of every array, so that the inner loops use vector units. The chain is
a list of edges. A discount is one more way of leaving every phase.
"""

import math

import numpy as np

from mmlr_bayes._helpers.jit import kernel, leaf
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.kernels.poisson import event_limit, fill_weights

# Past this many expected events, it is quicker to square the matrix of a short step.
_MOST_EVENTS = 150.0
# A thousand steps then lose no more than 1e-8 of the total.
_TAIL = 1e-11


@kernel
def run_ahead(
    chances: Floats,
    edges: Ints,
    base: Floats,
    factors: Floats,
    lengths: Floats,
    discount: float,
    time: Floats,
    flow: Floats,
) -> None:
    """Move `chances` (row, phase, draw) on, and add to the discounted `time` and `flow`.

    `edges` holds each edge's source, its target, and its place in `factors` (row, step, place,
    draw), which multiply its `base` rate. `time` is by row, step and phase, and `flow` by row
    and edge.
    """
    rows, phases, draws = chances.shape
    rates = np.empty(base.shape)
    exits = np.empty((phases, draws))
    work = np.empty((2, phases, draws))
    weights = np.empty((2, event_limit(_MOST_EVENTS, 1)))
    for row in range(rows):
        for step in range(lengths.shape[1]):
            if lengths[row, step] == 0:
                continue
            exits[:] = 0
            for e in range(len(edges)):
                source = edges[e, 0]
                place = edges[e, 2]
                for d in range(draws):
                    rates[e, d] = base[e, d] * factors[row, step, place, d]
                    exits[source, d] += rates[e, d]
            fastest = 1e-100
            length = lengths[row, step]
            spent = time[row, step]
            for a in range(phases):
                for d in range(draws):
                    fastest = max(fastest, exits[a, d])
            chain = edges, rates, exits, fastest + discount
            if (fastest + discount) * length <= _MOST_EVENTS:
                _short_step(chances[row], spent, chain, length, discount, work, weights)
            else:
                _long_step(chances[row], spent, chain, length, discount, work, weights)
            for e in range(len(edges)):
                source = edges[e, 0]
                for d in range(draws):
                    flow[row, e, d] += rates[e, d] * spent[source, d]


@leaf
def _short_step(
    chances: Floats,
    spent: Floats,
    chain: tuple[Ints, Floats, Floats, float],
    length: float,
    discount: float,
    work: Floats,
    weights: Floats,
) -> None:
    """Uniformize: events come at the rate `speed`, and the chances move only at those."""
    edges, rates, exits, speed = chain
    phases, draws = chances.shape
    terms = fill_weights(speed * length, 1, _TAIL, weights[0])
    gap = 1 / speed
    later = 0.0
    for k in range(terms - 1, -1, -1):
        weights[1, k] = later * gap  # The expected time between event k and the next.
        later += weights[0, k]
    for a in range(phases):
        for d in range(draws):
            work[0, a, d] = chances[a, d]
            chances[a, d] = 0.0
    for k in range(terms):
        now = work[k % 2]
        then = work[1 - k % 2]
        at_end = weights[0, k]
        during = weights[1, k]
        for a in range(phases):
            for d in range(draws):
                chances[a, d] += at_end * now[a, d]
                spent[a, d] += during * now[a, d]
            for d in range(draws):
                then[a, d] = now[a, d] * (speed - discount - exits[a, d]) * gap
        for e in range(len(edges)):
            source = now[edges[e, 0]]
            target = then[edges[e, 1]]
            for d in range(draws):
                target[d] += source[d] * rates[e, d] * gap


@kernel
def _long_step(
    chances: Floats,
    spent: Floats,
    chain: tuple[Ints, Floats, Floats, float],
    length: float,
    discount: float,
    work: Floats,
    weights: Floats,
) -> None:
    """Take a short step from each phase, and double it until it is long enough."""
    phases, draws = chances.shape
    doublings = math.ceil(math.log2(chain[3] * length))
    length *= 0.5**doublings
    moves = np.zeros((phases, phases, draws))
    times = np.zeros((phases, phases, draws))
    for a in range(phases):
        moves[a, a] = 1.0
        _short_step(moves[a], times[a], chain, length, discount, work, weights)
    for _ in range(doublings):
        more_moves = np.zeros(moves.shape)
        more_times = times.copy()
        scale = work[0, 0]
        for a in range(phases):
            # Each line's sum is known, and restoring it keeps rounding errors from doubling too.
            scale[:] = 1e-300
            for b in range(phases):
                for d in range(draws):
                    scale[d] += moves[a, b, d]
            for d in range(draws):
                scale[d] = math.exp(-discount * length) / scale[d]
            for b in range(phases):
                for d in range(draws):
                    moves[a, b, d] *= scale[d]
        for a in range(phases):
            _add_product(moves[a], moves, more_moves[a])
            _add_product(moves[a], times, more_times[a])
        moves = more_moves
        times = more_times
        length = 2 * length
    first = chances.copy()
    chances[:] = 0
    _add_product(first, moves, chances)
    _add_product(first, times, spent)


@leaf
def _add_product(vector: Floats, matrix: Floats, result: Floats) -> None:
    for a in range(len(vector)):
        for b in range(len(vector)):
            for d in range(vector.shape[1]):
                result[b, d] += vector[a, d] * matrix[a, b, d]
