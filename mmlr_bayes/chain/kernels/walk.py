"""Draw paths forward from their starts, jump by jump, through rows that follow each other."""

import numpy as np

from mmlr_bayes._helpers.jit import kernel
from mmlr_bayes._helpers.types import Floats, Ints, Mask

# An end whose chance is one in a thousand is missed by all of these in one draw of 5 × 10^8.
_MOST_TRIES = 20_000


@kernel
def walk(
    rng: np.random.Generator,
    chain: tuple[Ints, Floats, Floats, Mask, Floats, bool],
    first: Floats,
    bounds: Ints,
    rows: tuple[Floats, Ints, Floats, Ints],
    found: tuple[Floats, Floats, Ints],
) -> bool:
    """Fill `found`: the time (draw, row, state), what is paid, and start × states + end.

    Path k runs through the rows from ``bounds[k]`` to ``bounds[k + 1]``, and begins in a phase by
    `first` (path, phase, draw). `chain` is the edges, their base rates and their factors, as in
    `run_ahead`; then the states whose entry stops a path, and each jump's price (draw, from, to).
    Last is whether the chain is discrete, so that the rates are one period's probabilities.

    `rows` has their lengths, and their counts of periods, which are 0 in continuous time. Next
    comes the chance (row, phase) of keeping a path that ends a row in that phase; a path that is
    not kept is drawn again. Last is the state that is entered as the row ends, or -1.
    Returns False if it had to give up on those ends.
    """
    for path in range(len(bounds) - 1):
        for d in range(len(found[0])):
            tries = 1
            while not _try_path(rng, chain, first[path], bounds[path : path + 2], rows, found, d):
                tries += 1
                if tries > _MOST_TRIES:
                    return False
    return True


@kernel
def _try_path(
    rng: np.random.Generator,
    chain: tuple[Ints, Floats, Floats, Mask, Floats, bool],
    first: Floats,
    bounds: Ints,
    rows: tuple[Floats, Ints, Floats, Ints],
    found: tuple[Floats, Floats, Ints],
    d: int,
) -> bool:
    edges, base, factors, stops, prices, discrete = chain
    lengths, periods, keeping, entered = rows
    time, paid, ends = found
    m = len(stops)
    own = d % base.shape[1]  # Known rates are one draw.

    phase = 0
    left = rng.random()
    while phase < len(first) - 1 and left >= first[phase, own]:
        left -= first[phase, own]
        phase += 1

    stopped = False
    for row in range(bounds[0], bounds[1]):
        time[d, row] = 0
        paid[d, row] = 0
        start = phase % m
        pieces = max(periods[row], 1)
        flowing = periods[row] == 0
        for _ in range(pieces):
            left = lengths[row] / pieces
            read = phase % m
            while left > 0 and not stopped:
                exits = 0.0
                for e in range(len(edges)):
                    if edges[e, 0] == phase:
                        exits += base[e, own] * factors[row, edges[e, 2], own]
                if discrete:
                    stay = left
                    moves = rng.random() < exits
                else:
                    stay = rng.standard_exponential() / exits if exits > 0 else np.inf
                    moves = stay < left
                time[d, row, phase % m if flowing else read] += min(stay, left)
                left -= stay
                if moves:
                    target = phase
                    rest = rng.random() * exits
                    for e in range(len(edges)):
                        if edges[e, 0] == phase and rest >= 0:
                            rest -= base[e, own] * factors[row, edges[e, 2], own]
                            target = edges[e, 1]
                    if flowing:
                        paid[d, row] += prices[d, phase % m, target % m]
                    phase = target
                    stopped = phase < m and stops[phase]
            if not flowing:
                paid[d, row] += prices[d, read, phase % m]

        if keeping[row, phase] < 1 and rng.random() >= keeping[row, phase]:
            return False
        if entered[row] >= 0:
            paid[d, row] += prices[d, phase % m, entered[row]]
            phase = entered[row]
        ends[d, row] = start * m + phase % m
    return True
