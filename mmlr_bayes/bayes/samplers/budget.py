"""When a run is worth repeating with more effort, and for how long.

Effort is counted in gradients, evaluations and visits to rows. Fixed prices turn those into
nominal seconds of one core, so that no clock and no number of cores can change the draws.
"""

from dataclasses import replace

import numpy as np

from mmlr_bayes.bayes.samplers.sample import MAX_RHAT, Sample
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.likelihood.protocol import Likelihood

# All runs together may take this many times as long as a healthy one.
_FACTOR = 8.0
# Any user would wait for the first, and few the second.
_LEAST_SECONDS = 10.0
_MOST_SECONDS = 600.0


def gradient_price(likelihood: Likelihood) -> float:
    """Price one gradient, with NUTS's own work."""
    return 1e-4 + 1.6 * likelihood.seconds


def value_price(likelihood: Likelihood) -> float:
    """Price one evaluation, with the mixture's own work."""
    return 1.6e-4 + 0.8 * likelihood.seconds


def sweep_price(rows: Rows) -> float:
    """Price one visit of the path sampler to every row."""
    return float(np.sum(1e-6 + 2.5e-7 * rows.spans.events + 1e-8 * rows.layout.size**2))


def shortfall(draws: Sample, share: float = 0.1) -> float:
    """Estimate how many times longer the chains should be; 1 or less is long enough.

    They should agree, and their ESS should be this `share` of the draws.
    """
    total = draws.theta[..., 0].size
    # In a short run R-hat is noisy, and the remedy is the user's: more draws.
    excess = (MAX_RHAT - 1) * max(1, 4000 / total)
    disagreement = (draws.worst_r_hat - 1) / excess
    return float(max(disagreement, share * total / np.nan_to_num(draws.ess, nan=1).min()))


def fault(draws: Sample) -> float:
    """Rank runs: 0 is sound, and poor mixing is worse than a few divergences."""
    lacking = shortfall(draws)
    return float(lacking * (lacking > 1) + 100 * np.mean(draws.diverging))


class Budget:
    """An account of nominal seconds, which opens with the first run."""

    def __init__(self) -> None:
        self.spent = 0.0
        self._allowed = np.inf

    @property
    def left(self) -> float:
        """What further runs may take."""
        return self._allowed - self.spent

    def allow_for(self, healthy: float) -> None:
        """Set the limit from the price of a healthy run."""
        self._allowed = max(min(_FACTOR * healthy, _MOST_SECONDS), 3 * healthy, _LEAST_SECONDS)

    def give_up(self, best: Sample) -> Sample:
        """Record in the best run that more were wanted."""
        return replace(best, info=best.info | {"stopped_after": round(self.spent, 1)})
