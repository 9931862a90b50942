"""A score test of whether the responses call for faster or slower rates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from mmlr_bayes._types import Floats
from mmlr_bayes.checks.case import Case
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.findings import BOUND, GROSS, LEVEL, Finding, p_text
from mmlr_bayes.likelihood.protocol import Likelihood

_STEP = 0.01
_ROWS_A_PARAMETER = 10
# A smaller error in the log of the speed is not worth a warning however sure it is.
_MATTERS = 0.1


def check(case: Case) -> list[Finding]:
    """Hold the responses against the rates, which works without end states too."""
    assert case.likelihood
    assert case.point is not None
    found = _log_speed(case.likelihood.on(case.checked_rows), case.point)
    if found is None:
        return []
    gap, error = found
    p_value = 2 * special.ndtr(-abs(gap) / error)
    if p_value >= LEVEL or abs(gap) < _MATTERS:
        if abs(gap) + BOUND * error < np.log(GROSS):
            message = f"The responses fit the rates' speed ({p_text(p_value)})."
            return [Finding("speed", "ok", message)]
        message = (
            f"The responses cannot tell whether the rates' speed is right ({p_text(p_value)})."
        )
        return [Finding("speed", "note", message)]
    message = (
        "The estimates may be biased by wrong rates. The responses look as if the chain ran "
        f"{'faster' if gap > 0 else 'slower'} than its rates say ({p_text(p_value)})."
    )
    advice = "Check the rates and their unit of time. Noise of another shape can do this too."
    return [Finding("speed", "warning", message, advice)]


def _log_speed(likelihood: Likelihood, theta: Floats) -> tuple[float, float] | None:
    """Estimate the log of a factor common to all rates, with its error, if that can be done.

    This is Neyman's C(α) test: the factor's score, less what the other parameters could absorb.
    `theta` is an estimate from the same likelihood.
    """
    rows = likelihood.rows
    slower, faster = (
        likelihood.on(replace(rows, spans=rows.spans.faster(1 + step))) for step in (-_STEP, _STEP)
    )
    if len(rows) < _ROWS_A_PARAMETER * len(theta) or faster.obstacle:
        return None
    low, high = (part.pointwise(theta[None])[0] for part in (slower, faster))
    others = np.linalg.qr(likelihood.scores(theta))[0]
    score = (high - low - others @ ((high - low) @ others)) / (2 * _STEP)
    size, information = float(np.linalg.norm(group_sums(score, rows.group))), float(score @ score)
    return (float(score.sum()) / information, size / information) if size > 0 else None
