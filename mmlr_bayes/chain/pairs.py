"""Draws of the parameters, each with its own rates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.chain.rate_law import RateLaw


class Pairs(NamedTuple):
    """Parameter vectors and, if the rates were estimated, their `law`'s parameters for each."""

    theta: Floats
    rates: Floats | None = None
    law: RateLaw | None = None

    def take(self, which: Any) -> Pairs:
        """Index the leading axes."""
        return Pairs(self.theta[which], None if self.rates is None else self.rates[which], self.law)

    @property
    def flat(self) -> Pairs:
        """The same, with the chain and draw axes merged."""
        theta = self.theta.reshape(-1, self.theta.shape[-1])
        rates = None if self.rates is None else self.rates.reshape(len(theta), -1)
        return Pairs(theta, rates, self.law)

    def spread_to(self, count: int) -> Pairs:
        """Thin or repeat flat draws evenly."""
        return self.take(np.arange(count) * len(self.theta) // count)
