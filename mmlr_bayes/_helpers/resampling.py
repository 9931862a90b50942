"""Importance weights: smoothing them, and drawing by them."""

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Ints, Mask

# The limit that Vehtari and others give for Pareto-smoothed importance sampling.
MAX_PARETO_K = 0.7
# Weights are nearly equal if their ESS is this share of their number. Then none of 1,000 can hold
# more than 2% of the total.
_EVEN_SHARE = 0.75


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Draw positions in proportion to normalised weights, systematically."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + rng.random()) / count)


def smooth_weights(log_ratios: Floats) -> tuple[Floats, Floats]:
    """Pareto-smooth importance ratios along the last axis: normalised weights, and k̂.

    Where no tail can be fitted, the weights stay raw and k̂ is NaN. Those that have a high k̂ but
    are `nearly_equal` stay raw too.
    """
    from arviz_stats.base import array_stats

    weights = np.empty(log_ratios.shape)
    pareto_k = np.empty(log_ratios.shape[:-1])
    with np.errstate(all="ignore"):
        for row in np.ndindex(pareto_k.shape):
            try:
                # ArviZ expects log-likelihoods, which are minus the log-ratios.
                log_weights, pareto_k[row] = array_stats.psislw(-log_ratios[row])
            except ValueError:  # The draws are too few, or the largest are copies of one.
                log_weights = np.nan
            if not np.isfinite(np.exp(log_weights)).all():
                log_weights = special.log_softmax(np.nan_to_num(log_ratios[row]))
                pareto_k[row] = np.nan
            weights[row] = np.exp(log_weights)
            if not pareto_k[row] <= MAX_PARETO_K and nearly_equal(log_ratios[row]):
                weights[row] = special.softmax(log_ratios[row])
    return weights, pareto_k


def nearly_equal(log_ratios: Floats) -> Mask:
    """Tell whether the raw weights along the last axis hardly differ.

    k̂ is blind to the size of their differences, so it can be high for these, and means nothing.
    """
    with np.errstate(all="ignore"):
        raw = special.softmax(log_ratios, axis=-1)
        return np.asarray(1 / np.sum(raw**2, axis=-1) >= _EVEN_SHARE * raw.shape[-1])


def too_uneven(log_ratios: Floats, pareto_k: Floats) -> Mask:
    """Mark the rows of ratios whose weights cannot be trusted."""
    uneven = ~(pareto_k <= MAX_PARETO_K)
    uneven[uneven] = ~nearly_equal(log_ratios[uneven])
    return uneven
