"""The noise that is left in GLS residuals once the sojourn randomness is taken out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.estimators.scales import Scales
from mmlr_bayes.likelihood.moments import sojourn_variance

# How far log σ, and a slope in units of its regressor, may move from the data's scale.
_RANGE = 20.0
_MOST_STEPS = 100


class NoiseFit(NamedTuple):
    """Log σ and the noise slopes, with their covariance."""

    free: Floats
    cov: Floats


def fit_noise(
    rows: Rows, beta: Floats, leverage: Floats, scales: Scales, start: Floats | None = None
) -> NoiseFit:
    """Maximise the residuals' Gaussian likelihood, corrected for leverage, times σ.

    The factor σ keeps the estimate off zero, where the shortest rows would take all the weight.
    """
    count = rows.noise_time.shape[1]
    squares = (rows.y - rows.mean(beta)) ** 2
    spread = sojourn_variance(rows, rows.drift(beta))[0]
    kept = 1 - leverage
    unit = np.append(np.ones(count), scales.noise)
    origin = np.append(np.full(count, np.log(scales.sigma)), 0 * scales.noise)
    penalty = np.append(np.full(count, 1 / count), 0 * scales.noise)

    def evaluate(point: Floats) -> tuple[float, Floats, Floats]:
        """Return the objective, each squared residual over its variance, and d log(sd)."""
        sigma = rows.sigma(rows.layout.from_log_sigma(np.append(beta, origin + unit * point)))
        parts = sigma**2 * rows.noise_time
        variance = parts.sum(axis=1) + spread
        shares = parts / variance[:, None]
        slopes = np.column_stack([shares, shares.sum(axis=1)[:, None] * rows.z * scales.noise])
        ratio = squares / variance
        return penalty @ point - 0.5 * (kept @ np.log(variance) + ratio.sum()), ratio, slopes

    point = np.zeros(len(unit)) if start is None else (start - origin) / unit
    value, ratio, slopes = evaluate(point)
    for _ in range(_MOST_STEPS):
        # Weighting by the ratios keeps heavy-tailed residuals from making the step overshoot.
        curvature = slopes.T * (ratio + kept) @ slopes + 0.1 * np.eye(len(unit))
        step = np.linalg.solve(curvature, (ratio - kept) @ slopes + penalty)
        step = np.clip(point + step / max(1, np.abs(step).max()), -_RANGE, _RANGE) - point
        while np.abs(step).max() > 1e-7:
            trial = evaluate(point + step)
            if trial[0] > value:
                point, (value, ratio, slopes) = point + step, trial
                break
            step /= 2
        else:
            break
    # The ridge leaves a σ that the residuals say nothing about uncertain by a factor of e.
    bread = np.linalg.inv(2 * slopes.T * kept @ slopes + np.eye(len(unit)))
    meat = slopes.T * np.maximum((ratio - kept) ** 2, kept) @ slopes + np.eye(len(unit))
    return NoiseFit(origin + unit * point, bread @ meat @ bread * np.outer(unit, unit))
