"""Whether a robust posterior has found the noise, or only an upper limit for it."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._display import number
from mmlr_bayes.checks.case import Case
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.findings import Finding

NAME = "noise"


def check(case: Case) -> list[Finding]:
    """Say that σ is an upper limit where the sojourn randomness hides it."""
    assert case.draws
    if not (isinstance(case.likelihood, Robust) and case.likelihood.unseen_noise):
        return []
    upper = np.quantile(case.draws.theta[..., case.rows.layout.sigma], 0.975, axis=(0, 1)).max()
    message = (
        f"Sigma has only an upper limit, of about {number(upper)}: the noise is too small to be "
        "seen beside the sojourn randomness. Its estimate below that comes from the prior."
    )
    return [Finding(NAME, "note", message, "The exact likelihood can see it, if its checks pass.")]
