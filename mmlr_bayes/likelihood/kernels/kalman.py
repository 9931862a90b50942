"""The Kalman filter of one quantity that lingers, seen through noise."""

import numpy as np

from mmlr_bayes._helpers.jit import kernel
from mmlr_bayes._helpers.types import Floats


@kernel
def kalman(
    scores: Floats, loadings: Floats, gaps: Floats, share: float, time_scale: float, known: Floats
) -> tuple[float, float]:
    """Return log det C and s'C⁻¹s for scores s with the covariance C, and fill in what is `known`.

    A score has the variance 1, and is its loading times a, plus noise. That a has the variance
    `share`, and correlates at exp(-gap / time_scale) with the one before. A negative gap begins a
    new series. `known` (2, scores) gets a's mean and variance, given the scores so far.
    """
    mean = 0.0
    variance = share
    log_det = 0.0
    squares = 0.0
    for i in range(len(scores)):
        carry = np.exp(-gaps[i] / time_scale) if gaps[i] >= 0 else 0.0
        mean *= carry
        variance = share + carry**2 * (variance - share)

        miss = scores[i] - loadings[i] * mean
        spread = 1 + loadings[i] ** 2 * (variance - share)
        log_det += np.log(spread)
        squares += miss**2 / spread
        gain = loadings[i] * variance / spread
        mean += gain * miss
        variance -= gain * loadings[i] * variance
        known[0, i] = mean
        known[1, i] = variance
    return log_det, squares
