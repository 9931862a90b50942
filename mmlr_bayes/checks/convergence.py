"""Whether variance-weighted GLS settled."""

from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.findings import Finding, warning


def when(case: Case) -> Stage | None:
    """Every fit can say whether it settled."""
    return Stage.WITH_FIT


def check(case: FittedCase) -> list[Finding]:
    """Report weights that kept moving."""
    likelihood = case.likelihood
    estimate = case.estimate
    if all(fit.converged for fit in (likelihood, estimate) if fit):
        return []
    headline = "The estimates and intervals may be off, as the variance weights did not settle."
    other = "⟦fit_gls()⟧" if likelihood else "⟦weights='duration'⟧ or ⟦fit()⟧"
    return [warning("convergence", headline, "", f"There may be too few rows: use {other}.")]


CHECK = Check("convergence", when, check)
