"""Which states a path can visit, and where the chain settles."""

from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints, Mask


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


def stationary_shares(generator: Floats) -> Floats:
    """Return the stationary distribution of each generator, or zeros where there is more than one.

    The diagonal is not read.
    """
    closed = np.asarray(reachable(generator).all(axis=-2))
    rates = np.where(closed[..., :, None] & closed[..., None, :], generator, 0.0)
    # Grassmann-Taksar-Heyman elimination never subtracts, so stiff rates lose nothing.
    for k in range(closed.shape[-1] - 1, 0, -1):
        rates[..., :k, k] /= rates[..., k, :k].sum(axis=-1, keepdims=True).clip(1e-300)
        rates[..., :k, :k] += rates[..., :k, k, None] * rates[..., k, None, :k]
    weights = 1.0 * (closed & (closed.cumsum(axis=-1) == 1))
    for k in range(1, closed.shape[-1]):
        weights[..., k] += (weights[..., :k] * rates[..., :k, k]).sum(axis=-1)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True).clip(1))


def uniformize(generator: Floats) -> tuple[float, Floats]:
    """Return the event rate Λ and the jump matrix I + Q/Λ."""
    rate = abs(float(np.diag(generator).min()))
    return rate, np.eye(len(generator)) + generator / (rate or 1.0)
