"""Importance weights: smoothing them, and drawing by them."""

from __future__ import annotations

import numpy as np
from scipy import special

from mmlr_bayes._types import Floats, Ints

MAX_PARETO_K = 0.7
# Weights are nearly equal if their ESS is this share of their number.
_EVEN_SHARE = 0.75


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Draw positions in proportion to normalised weights, systematically."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + rng.random()) / count)


def smooth_weights(log_ratios: Floats) -> tuple[Floats, Floats]:
    """Pareto-smooth importance ratios along the last axis: normalised weights, and k̂.

    Where no tail can be fitted, the weights stay raw and k̂ is infinite. k̂ is blind to scale,
    so it can be high for weights that hardly differ. Those stay raw too, and their k̂ is 0.
    """
    from arviz_stats.base import array_stats

    weights, pareto_k = np.empty(log_ratios.shape), np.empty(log_ratios.shape[:-1])
    with np.errstate(all="ignore"):
        for row in np.ndindex(pareto_k.shape):
            try:
                # ArviZ expects log-likelihoods, which are minus the log-ratios.
                log_weights, pareto_k[row] = array_stats.psislw(-log_ratios[row])
            except ValueError:  # The draws are too few, or the largest are copies of one.
                log_weights = np.nan
            if not np.isfinite(np.exp(log_weights)).all():
                log_weights = special.log_softmax(np.nan_to_num(log_ratios[row]))
                pareto_k[row] = np.inf
            weights[row] = np.exp(log_weights)
            if not pareto_k[row] <= MAX_PARETO_K:
                raw = special.softmax(log_ratios[row])
                if 1 / (raw @ raw) >= _EVEN_SHARE * len(raw):
                    weights[row], pareto_k[row] = raw, 0
    return weights, pareto_k
