"""Whether variance-weighted GLS settled."""

from __future__ import annotations

from mmlr_bayes.checks.case import Case
from mmlr_bayes.findings import Finding


def check(case: Case) -> list[Finding]:
    """Report weights that kept moving."""
    if case.estimate is None or case.estimate.converged:
        return []
    advice = "There may be too few rows: use weights='duration' or fit()."
    return [Finding("convergence", "warning", "The variance weights did not settle.", advice)]
