"""Whether variance-weighted GLS settled."""

from __future__ import annotations

from mmlr_bayes.checks.case import Case
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.findings import Finding


def check(case: Case) -> list[Finding]:
    """Report weights that kept moving."""
    fit = case.likelihood.weighted if isinstance(case.likelihood, Robust) else case.estimate
    if fit is None or fit.converged:
        return []
    message = "The estimates and intervals may be off, because the variance weights did not settle."
    other = "fit_gls()" if case.priors else "weights='duration' or fit()"
    return [Finding("convergence", "warning", message, f"There may be too few rows: use {other}.")]
