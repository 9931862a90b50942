"""Draw paths forward from their starts, jump by jump, through rows that follow each other."""

import numpy as np

from mmlr_bayes._jit import kernel
from mmlr_bayes._types import Floats, Ints, Mask


@kernel
def walk(
    rng: np.random.Generator,
    chain: tuple[Ints, Floats, Floats],
    first: Floats,
    bounds: Ints,
    lengths: Floats,
    stops: Mask,
    prices: Floats,
    time: Floats,
    paid: Floats,
    last: Ints,
) -> None:
    """Fill `time` (draw, row, state), `paid` (draw, row) and the `last` state (draw, path).

    Path k runs through the rows from ``bounds[k]`` to ``bounds[k + 1]``, and begins in a phase by
    `first` (path, phase, draw). `chain` is the edges, their base rates and their factors, as in
    `run_ahead`. A jump pays its edge's price, and a path ends on entering a state that `stops`.
    """
    (edges, base, factors), (draws, _, m) = chain, time.shape
    totals = np.empty(len(edges))
    for path in range(len(bounds) - 1):
        for d in range(draws):
            own, phase, left = d % base.shape[1], 0, rng.random()  # Known rates are one draw.
            while phase < first.shape[1] - 1 and left >= first[path, phase, own]:
                left, phase = left - first[path, phase, own], phase + 1
            stopped = False
            for row in range(bounds[path], bounds[path + 1]):
                left = lengths[row]
                while left > 0 and not stopped:
                    exits = 0.0
                    for e in range(len(edges)):
                        if edges[e, 0] == phase:
                            exits += base[e, own] * factors[row, edges[e, 2], own]
                        totals[e] = exits
                    stay = rng.standard_exponential() / exits if exits > 0 else np.inf
                    time[d, row, phase % m] += min(stay, left)
                    left -= stay
                    if left > 0:
                        e, target = 0, rng.random() * exits
                        while e < len(edges) - 1 and totals[e] <= target:
                            e += 1
                        paid[d, row] += prices[d, e]
                        phase = edges[e, 1]
                        stopped = phase < m and stops[phase]
            last[d, path] = phase % m
