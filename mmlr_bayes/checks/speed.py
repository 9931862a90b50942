"""A score test of whether the responses call for faster or slower rates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from mmlr_bayes._types import Floats
from mmlr_bayes.checks.case import Case
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.findings import LEVEL, Finding, p_text
from mmlr_bayes.likelihood.protocol import Likelihood

_STEP = 0.01
_ROWS_A_PARAMETER = 10


def check(case: Case) -> list[Finding]:
    """Hold the responses against the rates, which works without end states too."""
    assert case.likelihood
    assert case.point is not None
    statistic = speed_statistic(case.likelihood.on(case.checked_rows), case.point)
    if statistic is None:
        return []
    p_value = 2 * special.ndtr(-abs(statistic))
    if p_value >= LEVEL:
        return [Finding("speed", "ok", f"The responses fit the rates' speed ({p_text(p_value)}).")]
    message = (
        f"The responses look as if the chain ran {'faster' if statistic > 0 else 'slower'} than "
        f"its rates say ({p_text(p_value)})."
    )
    advice = "Check the rates and their unit of time. Noise of another shape can do this too."
    return [Finding("speed", "warning", message, advice)]


def speed_statistic(likelihood: Likelihood, theta: Floats) -> float | None:
    """Return a standard normal statistic, positive for faster; None if it cannot be had.

    This is Neyman's C(α) test of a factor common to all rates: its score, less what the other
    parameters could absorb. `theta` is an estimate from the same likelihood.
    """
    rows = likelihood.rows
    slower, faster = (
        likelihood.on(replace(rows, spans=rows.spans.faster(1 + step))) for step in (-_STEP, _STEP)
    )
    if len(rows) < _ROWS_A_PARAMETER * len(theta) or faster.obstacle:
        return None
    low, high = (part.pointwise(theta[None])[0] for part in (slower, faster))
    others = np.linalg.qr(likelihood.scores(theta))[0]
    score = high - low - others @ ((high - low) @ others)
    size = float(np.linalg.norm(group_sums(score, rows.group)))
    return float(score.sum()) / size if size > 0 else None
