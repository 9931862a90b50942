"""Which states a path can visit, and where the chain settles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmlr_bayes._types import Floats, Ints, Mask


class Route(NamedTuple):
    """The chain, cut down to the states that one start and end allow, and uniformized.

    Dropping the other states keeps an unlikely end from underflowing beside them.
    """

    members: Ints
    rate: float
    jump: Floats
    first: Floats
    last: Floats


def reachable(generator: Floats) -> Mask:
    """Tell for each (from, to) whether some path, maybe empty, joins them."""
    reach = (generator > 0) | np.eye(generator.shape[-1], dtype=bool)
    for via in range(generator.shape[-1]):
        reach |= reach[..., [via]] & reach[..., [via], :]
    return reach


def stationary_law(generator: Floats) -> Floats | None:
    """Return the stationary law, or None when there is more than one."""
    closed = np.flatnonzero(reachable(generator).all(axis=0))
    if not len(closed):
        return None
    # Grassmann-Taksar-Heyman elimination never subtracts, so stiff rates lose nothing.
    rates = generator[np.ix_(closed, closed)].copy()
    for k in range(len(closed) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    weights = np.ones(len(closed))
    for k in range(1, len(closed)):
        weights[k] = weights[:k] @ rates[:k, k]
    law = np.zeros(len(generator))
    law[closed] = weights / weights.sum()
    return law


def uniformize(generator: Floats) -> tuple[float, Floats]:
    """Return the event rate Λ and the jump matrix I + Q/Λ."""
    rate = abs(float(np.diag(generator).min()))
    return rate, np.eye(len(generator)) + generator / (rate or 1.0)
