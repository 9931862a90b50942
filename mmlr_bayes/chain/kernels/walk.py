"""Draw paths forward from their starts, jump by jump, through rows that follow each other."""

import numpy as np

from mmlr_bayes._helpers.jit import kernel
from mmlr_bayes._helpers.types import Floats, Ints, Mask


@kernel
def walk(
    rng: np.random.Generator,
    chain: tuple[Ints, Floats, Floats],
    first: Floats,
    bounds: Ints,
    rows: tuple[Floats, Ints],
    stops: Mask,
    prices: Floats,
    time: Floats,
    paid: Floats,
    last: Ints,
) -> None:
    """Fill `time` (draw, row, state), `paid` (draw, row) and the `last` state (draw, path).

    Path k runs through the rows from ``bounds[k]`` to ``bounds[k + 1]``, and begins in a phase by
    `first` (path, phase, draw). `chain` is the edges, their base rates and their factors, as in
    `run_ahead`. `rows` has their lengths and counts of periods, which are 0 in continuous time.
    A jump pays its price (draw, from, to), and a path ends on entering a state that `stops`.
    """
    edges, base, factors = chain
    lengths, periods = rows
    draws, _, m = time.shape
    totals = np.empty(len(edges))
    for path in range(len(bounds) - 1):
        for d in range(draws):
            # Known rates are one draw.
            own = d % base.shape[1]
            phase = 0
            left = rng.random()
            while phase < first.shape[1] - 1 and left >= first[path, phase, own]:
                left = left - first[path, phase, own]
                phase = phase + 1
            stopped = False
            for row in range(bounds[path], bounds[path + 1]):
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
                            totals[e] = exits
                        stay = rng.standard_exponential() / exits if exits > 0 else np.inf
                        time[d, row, phase % m if flowing else read] += min(stay, left)
                        left -= stay
                        if left > 0:
                            e = 0
                            target = rng.random() * exits
                            while e < len(edges) - 1 and totals[e] <= target:
                                e += 1
                            if flowing:
                                paid[d, row] += prices[d, phase % m, edges[e, 1] % m]
                            phase = edges[e, 1]
                            stopped = phase < m and stops[phase]
                    if not flowing:
                        paid[d, row] += prices[d, read, phase % m]
            last[d, path] = phase % m
