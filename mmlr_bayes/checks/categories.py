"""Whether each category has rows enough for its coefficients."""

from __future__ import annotations

from mmlr_bayes.checks.case import Case
from mmlr_bayes.findings import Finding


def check(case: Case) -> list[Finding]:
    """Name one that has not. GLS refuses such a category, but a likelihood would fit it."""
    rare = case.design.rare_category(case.design.layout.names)
    return (
        [Finding("categories", "warning", f"Some coefficients mean nothing. {rare}")]
        if rare
        else []
    )
