"""When a run is worth repeating with more effort, and for how long."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mmlr_bayes.bayes.samplers.draws import MAX_RHAT, Draws

# All runs together may take this many times as long as a healthy one.
_FACTOR = 8.0
_LEAST_SECONDS, _MOST_SECONDS = 5.0, 300.0


def shortfall(draws: Draws, share: float = 0.1) -> float:
    """Estimate how many times longer the chains should be; 1 or less is long enough.

    They should agree, and their ESS should be this `share` of the draws.
    """
    total = draws.theta[..., 0].size
    # In a short run R-hat is noisy, and the remedy is the user's: more draws.
    excess = (MAX_RHAT - 1) * max(1, 4000 / total)
    disagreement = (np.nan_to_num(draws.r_hat, nan=1).max() - 1) / excess
    return float(max(disagreement, share * total / np.nan_to_num(draws.ess, nan=1).min()))


def fault(draws: Draws) -> float:
    """Rank runs: 0 is sound, and poor mixing is worse than a few divergences."""
    lacking = shortfall(draws)
    return float(lacking * (lacking > 1) + 100 * draws.stats["diverging"].mean())


class Patience:
    """A clock that starts with the first run."""

    def __init__(self) -> None:
        self._began, self._allowed = time.perf_counter(), np.inf

    @property
    def spent(self) -> float:
        """The seconds so far."""
        return time.perf_counter() - self._began

    @property
    def left(self) -> float:
        """The seconds that further runs may take."""
        return self._allowed - self.spent

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock, as for compiling."""
        spent = self.spent
        yield
        self._began += self.spent - spent

    def allow_for(self, healthy: float) -> None:
        """Set the limit from the measured seconds of a healthy run."""
        self._allowed = max(min(_FACTOR * healthy, _MOST_SECONDS), 3 * healthy, _LEAST_SECONDS)

    def give_up(self, best: Draws) -> Draws:
        """Record in the best run that more were wanted."""
        return replace(best, info=best.info | {"stopped_after": round(self.spent, 1)})
