"""Whether each category has rows enough for its coefficients."""

from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.findings import Finding, warning


def when(case: Case) -> Stage | None:
    """It is for maximum likelihood, which has no priors to make up for few rows."""
    return Stage.BEFORE_FIT if case.likelihood and not case.bayesian else None


def check(case: Case) -> list[Finding]:
    """Name one that has not. GLS refuses such a category, but a likelihood would fit it."""
    design = case.design
    rare = design.rare_category(design.layout.names)
    return [warning("categories", "Some coefficients mean nothing.", rare)] if rare else []


CHECK = Check("categories", when, check)
