"""Whether variance-weighted GLS settled."""

from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.findings import Finding, warning
from mmlr_bayes.likelihood.protocol import Likelihood


def check(likelihood: Likelihood | None, estimate: Estimate | None) -> list[Finding]:
    """Report weights that kept moving."""
    if all(fit.converged for fit in (likelihood, estimate) if fit):
        return []
    headline = "The estimates and intervals may be off, as the variance weights did not settle."
    other = "⟦fit_gls()⟧" if likelihood else "⟦weights='duration'⟧ or ⟦fit()⟧"
    return [warning("convergence", headline, "", f"There may be too few rows: use {other}.")]
