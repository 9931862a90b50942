"""Whether a robust posterior has found the noise, or only an upper limit for it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mmlr_bayes._display import number
from mmlr_bayes.checks.case import Case
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.findings import Finding


def found_in(findings: Iterable[Finding]) -> bool:
    """Tell whether the check found a limit. Its only warning is that it could not be run."""
    return any(finding[:2] == ("noise", "note") for finding in findings)


def check(case: Case) -> list[Finding]:
    """Say that σ is an upper limit where the sojourn randomness hides it."""
    assert case.draws
    if not (isinstance(case.likelihood, Robust) and case.likelihood.unseen_noise):
        return []
    upper = np.quantile(case.draws.theta[..., case.rows.layout.sigma], 0.975, axis=(0, 1)).max()
    rest = "the sojourn randomness" if case.rows.latent else "the randomness of the counts"
    message = (
        f"Sigma has only an upper limit, of about {number(upper)}: the rows cannot tell the noise "
        f"from {rest}, which is larger. Its estimate below that comes from the prior."
    )
    return [
        Finding("noise", "note", message, "The exact likelihood can see it, if its checks pass.")
    ]
