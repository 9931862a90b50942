"""Chains that move once in each period, by probabilities that need not come from any rates.

Such a chain has the generator G = (P - I) / h, for one period's matrix P and its length h. So its
moves, its absorbing states and its long-run shares are read as any chain's are. Only its step is
another: I + hG, in place of exp(hG).
"""

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints

# What rounding leaves of the chance of staying in a state that is always left.
_ROUNDING = 1e-12


def with_staying(moves: Floats) -> Floats:
    """Complete matrices of the moves' probabilities, whose diagonals are not read.

    Staying takes the rest of each row. Moves that add up to more than one are scaled down.
    """
    stays = np.eye(moves.shape[-1])
    moves = moves * (1 - stays)
    leaving = moves.sum(axis=-1, keepdims=True)
    rest = np.where(leaving < 1 - _ROUNDING, 1 - leaving, 0)
    return np.asarray(moves / np.maximum(leaving, 1) + rest * stays)


def total_weight(steps: Floats, factors: Floats) -> Floats:
    """Return Σ_k P_jk f_jk for each state j, keeping that axis. Staying has the factor 1.

    P_jk f_jk over this is a multinomial logit: each move's odds against staying grow by f_jk.
    """
    weights = steps * np.where(np.eye(steps.shape[-1], dtype=bool), 1, factors)
    return np.asarray(weights.sum(axis=-1, keepdims=True))


def powers(matrices: Floats, chain: Ints, counts: Ints) -> Floats:
    """Raise ``matrices[chain]`` to each row's count."""
    result = np.empty((len(chain), *matrices.shape[1:]))
    for count in np.unique(counts):
        used, place = np.unique(chain[counts == count], return_inverse=True)
        result[counts == count] = np.linalg.matrix_power(matrices[used], count)[place]
    return result
