"""Deal independent draws out to chains, for tools that expect chains.

Draws that are repeated to fill the chains stay side by side, where ArviZ's ESS sees that they add
nothing. But each half of a chain then holds so few different draws that R-hat, which compares the
halves, would often pass 1.01 by chance. It means nothing for independent draws, so they are dealt
in a way that makes the halves alike.
"""

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import totals_by
from mmlr_bayes._helpers.types import Floats, Ints


def deal(values: Floats, copy_of: Ints, chains: int) -> Ints:
    """Return an order for some draws' `values`. `copy_of` numbers the different draws, from 0."""
    from scipy import optimize, stats  # Slow to import, and GLS does not need them.

    # R-hat compares the normal scores of the values, and of their distances from the median.
    both = np.hstack([values, np.abs(values - np.median(values, axis=0))])
    scores = totals_by(copy_of, special.ndtri(stats.rankdata(both, axis=0) / (len(both) + 1)))
    halves = 2 * chains
    half = np.empty(len(scores), dtype=np.int64)
    sums = np.zeros((halves, scores.shape[1]))
    # Each round gives every half one draw, and the most repeated go first, so the sizes stay even.
    waiting = np.argsort(-np.bincount(copy_of), kind="stable")
    for first in range(0, len(waiting), halves):
        draws = waiting[first : first + halves]
        _, chosen = optimize.linear_sum_assignment(scores[draws] @ sums.T)
        half[draws] = chosen
        sums[chosen] += scores[draws]
    return np.argsort(half[copy_of], kind="stable")
