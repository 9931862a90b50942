"""What a sampler returns, and whether its draws can be trusted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.estimators.search import Summit

MAX_RHAT = 1.01


@dataclass(frozen=True, eq=False)
class Draws:
    """Parameter vectors of shape (chain, draw, parameter), and how they were made.

    `stats` are the sampler's statistics by (chain, draw). `info` holds plain numbers and text.
    `summit` is the posterior's mode, if the sampler looked for it.
    """

    theta: Floats
    stats: dict[str, Any]
    info: dict[str, Any]
    sojourns: Floats | None = None
    summit: Summit | None = None

    @property
    def approximate(self) -> bool:
        """Whether these are resampled from a normal approximation, and so are no chain."""
        return "importance_ess" in self.info

    @cached_property
    def ess(self) -> Floats:
        """Each parameter's bulk effective sample size; for Laplace, that of the weights."""
        if self.approximate:
            return np.full(self.theta.shape[2], self.info["importance_ess"])
        return self._by_parameter("ess")

    @cached_property
    def r_hat(self) -> Floats:
        """Each parameter's rank-normalised R-hat; NaN with a single chain."""
        if len(self.theta) == 1:
            return np.full(self.theta.shape[2], np.nan)
        return self._by_parameter("rhat")

    def _by_parameter(self, statistic: str) -> Floats:
        from arviz_stats.base import array_stats

        with np.errstate(all="ignore"):
            return np.asarray(getattr(array_stats, statistic)(np.moveaxis(self.theta, 2, 0)))

    @property
    def divergences(self) -> int:
        """The divergent transitions after tuning, thinned-out ones included."""
        return int(self.info.get("divergences", 0))


def stats_without_gradients(lp: Floats, steps: int, step_size: float) -> dict[str, Any]:
    """Give another sampler NUTS's statistics, so that every posterior's tree has one shape."""
    constants = {"diverging": False, "step_size": step_size, "n_steps": steps, "tree_depth": 0}
    stats = {name: np.full(lp.shape, value) for name, value in constants.items()}
    return stats | {"energy": -lp, "lp": lp}
