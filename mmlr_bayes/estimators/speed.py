"""A score test of whether the responses call for faster or slower rates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.likelihood.exact import exceeded_limit
from mmlr_bayes.likelihood.objective import Likelihood

_STEP = 0.01
_ROWS_A_PARAMETER = 10


def speed_statistic(rows: Rows, theta: Floats) -> float | None:
    """Return a standard normal statistic, positive for faster; None if it cannot be had.

    This is Neyman's C(α) test of a factor common to all rates: its score, less what the other
    parameters could absorb. `theta` is an estimate from the exact likelihood.
    """
    slower, faster = (
        replace(rows, spans=replace(rows.spans, generator=rows.spans.generator * factor))
        for factor in (1 - _STEP, 1 + _STEP)
    )
    few = len(rows) < _ROWS_A_PARAMETER * len(theta)
    if few or not rows.latent or rows.layout.noise_by_state or exceeded_limit(faster.spans):
        return None
    low, high = (Likelihood(part, "exact").pointwise(theta[None])[0] for part in (slower, faster))
    others = np.linalg.qr(Likelihood(rows, "exact").scores(theta))[0]
    score = high - low - others @ ((high - low) @ others)
    size = float(np.linalg.norm(score))
    return float(score.sum()) / size if size > 0 else None
