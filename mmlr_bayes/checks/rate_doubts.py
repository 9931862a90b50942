"""Whether the rates' estimate is one whose error can be carried into the model."""

from __future__ import annotations

from mmlr_bayes.checks.case import Case
from mmlr_bayes.findings import Finding


def check(case: Case) -> list[Finding]:
    """Warn if it is not. The model is fitted at that estimate, and only moved from there."""
    assert case.design.rates_fit
    doubts = case.design.rates_fit._doubts
    if not doubts:
        return []
    message = (
        "The estimates and intervals of this fit cannot be trusted, as they rest on rates that the "
        f"rows do not determine. {' '.join(doubt for doubt, _ in doubts)}"
    )
    advice = "Give the model the result of estimate_rates with priors='weak'."
    if case.design.rates_fit._solved.decided is not None:
        advice = "Give the rates narrower priors."
    return [Finding("rates", "warning", message, advice)]
