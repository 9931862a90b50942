"""Whether each category has rows enough for its coefficients."""

from mmlr_bayes.design.design import Design
from mmlr_bayes.findings import Finding, warning


def check(design: Design) -> list[Finding]:
    """Name one that has not. GLS refuses such a category, but a likelihood would fit it."""
    rare = design.rare_category(design.layout.names)
    return [warning("categories", "Some coefficients mean nothing.", rare)] if rare else []
