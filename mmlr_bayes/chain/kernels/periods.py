"""Moments and draws of paths that are read once in each period.

A row's chain moves by its transition matrix over one period: one of the given `steps` if there are
any, and else its generator's exponential. `gains` is by (tally, from, to), and holds what each such
move adds to each tally.
"""

import math

import numpy as np

from mmlr_bayes._helpers.jit import kernel, leaf
from mmlr_bayes._helpers.types import Floats, Ints

# With at most half an event in a step, the terms after these are below rounding error.
_TERMS = 16


@kernel
def sum_periods(
    setups: tuple[Floats, Floats, Ints, Floats, Floats],
    kind: Ints,
    duration: Floats,
    periods: Ints,
    gains: Floats,
    log_prob: Floats,
    means: Floats,
    products: Floats,
) -> None:
    """Fill each row's `log_prob`, its tallies' `means` and, if it has rows, their `products`.

    A forward recursion over the periods carries, for each phase, the chance of being in it, and
    that chance times the tallies and times their products.
    """
    generators, steps, chain, first, last = setups
    m = first.shape[1]
    q = len(gains)
    work = np.empty((3, m, m))
    current = -1
    step = 0.0
    plain = np.empty((2, m))
    once = np.empty((2, m, q))
    twice = np.empty((2, m, q, q if len(products) else 0))
    for row in range(len(kind)):
        own = kind[row]
        if chain[own] != current or duration[row] / periods[row] != step:
            current = chain[own]
            step = duration[row] / periods[row]
            _one_period(generators, steps, current, step, work)
        once[0] = 0.0
        twice[0] = 0.0
        log_scale = 0.0
        for a in range(m):
            plain[0, a] = first[own, a]
        for k in range(periods[row]):
            now = k % 2
            then = 1 - k % 2
            size = plain[now].sum()
            plain[then] = 0.0
            once[then] = 0.0
            twice[then] = 0.0
            log_scale += math.log(max(size, 1e-300))
            for a in range(m):
                for b in range(m):
                    move = work[0, a, b] / max(size, 1e-300)
                    plain[then, b] += plain[now, a] * move
                    for i in range(q):
                        gained = once[now, a, i] + plain[now, a] * gains[i, a, b]
                        once[then, b, i] += gained * move
                        for j in range(twice.shape[3]):
                            more = gained * gains[j, a, b] + once[now, a, j] * gains[i, a, b]
                            twice[then, b, i, j] += (twice[now, a, i, j] + more) * move
        end = periods[row] % 2
        total = 0.0
        for b in range(m):
            total += plain[end, b] * last[own, b]
        log_prob[row] = log_scale + math.log(total) if total > 0 else -np.inf
        for b in range(m if total > 0 else 0):
            for i in range(q):
                means[row, i] += once[end, b, i] * last[own, b] / total
                for j in range(twice.shape[3]):
                    products[row, i, j] += twice[end, b, i, j] * last[own, b] / total


@kernel
def draw_periods(
    rng: np.random.Generator,
    setups: tuple[Floats, Floats, Ints, Floats, Floats],
    kind: Ints,
    duration: Floats,
    periods: Ints,
    gains: Floats,
    tallies: Floats,
    ends: Ints,
) -> None:
    """Fill `tallies` (draw, row, tally) and the phases `ends` (draw, row)."""
    generators, steps, chain, first, last = setups
    m = first.shape[1]
    work = np.empty((3, m, m))
    current = -1
    step = 0.0
    back = np.empty((periods.max() + 1, m))
    for row in range(len(kind)):
        own = kind[row]
        count = periods[row]
        if chain[own] != current or duration[row] / count != step:
            current = chain[own]
            step = duration[row] / count
            _one_period(generators, steps, current, step, work)
        for a in range(m):
            back[count, a] = last[own, a]
        for k in range(count - 1, -1, -1):
            size = max(back[k + 1].max(), 1e-300)
            for a in range(m):
                back[k, a] = 0.0
                for b in range(m):
                    back[k, a] += work[0, a, b] * back[k + 1, b] / size
        for draw in range(len(tallies)):
            a = _choose(rng, first, own, back, 0)
            for k in range(count):
                b = _choose(rng, work[0], a, back, k + 1)
                for i in range(len(gains)):
                    tallies[draw, row, i] += gains[i, a, b]
                a = b
            ends[draw, row] = a


@leaf
def _choose(rng: np.random.Generator, chances: Floats, line: int, back: Floats, k: int) -> int:
    total = 0.0
    for b in range(back.shape[1]):
        total += chances[line, b] * back[k, b]
    target = rng.random() * total
    total = 0.0
    chosen = 0
    for b in range(back.shape[1] - 1):
        total += chances[line, b] * back[k, b]
        chosen += total <= target
    return chosen


@kernel
def _one_period(generators: Floats, steps: Floats, chain: int, time: float, work: Floats) -> None:
    """Put a chain's matrix in ``work[0]``. An exponential comes by uniformization and squaring."""
    if len(steps):
        work[0] = steps[chain]
        return
    generator = generators[chain]
    m = len(generator)
    rate = 1e-300
    for a in range(m):
        rate = max(rate, -generator[a, a])
    squarings = max(math.ceil(math.log2(2 * rate * time)), 0)
    time *= 0.5**squarings
    for a in range(m):
        for b in range(m):
            work[0, a, b] = a == b
            work[1, a, b] = (generator[a, b] + rate * (a == b)) * time
    for term in range(_TERMS + m, 0, -1):
        _multiply(work, 1, 1 / term, 1.0)
    for a in range(m):
        for b in range(m):
            work[0, a, b] *= math.exp(-rate * time)
    for _ in range(squarings):
        _multiply(work, 0, 1.0, 0.0)


@leaf
def _multiply(work: Floats, other: int, factor: float, diagonal: float) -> None:
    m = work.shape[1]
    for a in range(m):
        for b in range(m):
            total = 0.0
            for c in range(m):
                total += work[0, a, c] * work[other, c, b]
            work[2, a, b] = total * factor + diagonal * (a == b)
    for a in range(m):
        for b in range(m):
            work[0, a, b] = work[2, a, b]
