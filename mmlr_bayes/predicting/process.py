"""The process of the rows' scores, in which a `share` of the variance lingers.

Two scores of a series correlate at share × exp(-gap / time_scale), where the gap is between their
rows' midpoints. That is an Ornstein-Uhlenbeck process with white noise on top.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.numerics import in_stretches
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.design.timeline import Timeline

# So many rows, in stretches of neighbours, measure a correlation to about 0.01.
_MOST_ROWS = 10_000
_MOST_SHARE = 0.99
# Half the 95% point of χ² on two degrees of freedom. A smaller gain is taken for chance.
_LEAST_GAIN = 3.0


class Process(NamedTuple):
    """Both are 0 if nothing lingers."""

    share: float = 0.0
    time_scale: float = 0.0

    def carry(self, gaps: Floats) -> Floats:
        """Return how much of what lingers is left after some gaps. A negative gap leaves none."""
        return np.exp(-gaps.clip(0) / self.time_scale) * (gaps >= 0)

    def widening(self, gap: float, count: int) -> float:
        """Return the factor on the sd of the total of so many rows, which are `gap` apart."""
        lags = np.arange(1, count)
        return float(np.sqrt(1 + 2 * self.share * (1 - lags / count) @ self.carry(gap * lags)))


def rows_to_learn_from(timeline: Timeline) -> Ints:
    """Choose stretches of neighbours, and return their positions in order."""
    return timeline.order[in_stretches(len(timeline.series), _MOST_ROWS)]


@dataclass(frozen=True, eq=False)
class Series:
    """Standardised `scores` in order, with their `Timeline.gaps`.

    A score's loading is below 1 if ties among its replicates hide some of it.
    """

    scores: Floats
    loadings: Floats
    gaps: Floats

    def filtered(self, process: Process) -> tuple[float, float, Floats]:
        """Return the sums of `kalman`, and the mean and variance of what lingers in each row."""
        from mmlr_bayes.likelihood.kernels.kalman import kalman  # numba is slow to import.

        known = np.empty((2, len(self.scores)))
        parts = self.scores, self.loadings, self.gaps
        return *kalman(*parts, float(process.share), float(process.time_scale), known), known

    def gain(self, share: float, log_scale: float) -> float:
        """Return the log-likelihood, less that of independent scores.

        Each is at its own best scale, since the scores were standardised by an estimate.
        """
        log_det, squares, _ = self.filtered(Process(share, np.exp(log_scale)))
        ratio = (squares + 1e-9) / (self.scores @ self.scores + 1e-9)
        return float(-(log_det + len(self.scores) * np.log(ratio)) / 2)

    @cached_property
    def usual_gap(self) -> float:
        """The typical time between neighbours, or 1 if there are none."""
        gaps = self.gaps[self.gaps > 0]
        return float(np.median(gaps)) if len(gaps) else 1.0

    @cached_property
    def bounds(self) -> Floats:
        """The limits of the share, and of the time scale's log.

        A scale far below the gaps looks like noise, and one far beyond a series like a level.
        """
        spans = np.bincount(np.cumsum(self.gaps < 0), self.gaps.clip(0))
        longest = max(spans.max(), self.usual_gap)
        return np.array([[0, _MOST_SHARE], np.log([self.usual_gap / 2, 100 * longest])])

    @cached_property
    def best(self) -> Floats:
        """The share and the log scale of the highest likelihood, searched for from a grid."""
        from scipy import optimize  # Slow to import, and GLS does not need it.

        shortest, longest = self.bounds[1]
        grid = product((0.1, 0.4, 0.8), np.linspace(shortest, longest, 12))
        first = max(grid, key=lambda point: self.gain(*point))
        found = optimize.minimize(lambda point: -self.gain(*point), first, bounds=self.bounds)
        return np.asarray(found.x)

    @cached_property
    def process(self) -> Process:
        """The estimate."""
        share, log_scale = self.best
        if self.gain(share, log_scale) < _LEAST_GAIN:
            return Process()
        return Process(share=float(share), time_scale=float(np.exp(log_scale)))

    def table(self, prob: float) -> pd.DataFrame:
        """Give the estimate with profile-likelihood limits, and the sd that their width implies."""
        reach = special.ndtri((1 + prob) / 2)
        floor = self.gain(*self.best) - reach**2 / 2
        limits = np.array([self._limits(k, floor) for k in range(2)])
        limits[1] = np.exp(limits[1])
        if not self.process.share:
            limits[:, 0] = 0
        columns = {
            "estimate": list(self.process),
            "sd": np.diff(limits).ravel() / (2 * reach),
            "lower": limits[:, 0],
            "upper": limits[:, 1],
        }
        return pd.DataFrame(columns, list(Process._fields))

    def _limits(self, k: int, floor: float) -> list[float]:
        from scipy import optimize  # Slow to import, and GLS does not need it.

        def excess(value: float) -> float:
            def height(other: float) -> float:
                return self.gain(other, value) if k else self.gain(value, other)

            return max(_highest(height, self.bounds[1 - k]), height(self.best[1 - k])) - floor

        return [
            bound if excess(bound) >= 0 else optimize.brentq(excess, bound, self.best[k], xtol=1e-4)
            for bound in self.bounds[k]
        ]


def _highest(height: Callable[[float], float], bounds: Floats) -> float:
    from scipy import optimize  # Slow to import, and GLS does not need it.

    options = {"xatol": 1e-3}
    return -optimize.minimize_scalar(lambda at: -height(at), bounds=bounds, options=options).fun
