"""Whether the rates' estimate is one whose error can be carried into the model."""

from typing import Any

import numpy as np

from mmlr_bayes.design.design import Design
from mmlr_bayes.findings import Finding, warning


def check(design: Design) -> list[Finding]:
    """Warn if it is not. The model is fitted at that estimate, and only moved from there."""
    fit = design.rates_fit
    if not fit:
        return []
    doubt = fit._doubt_of_start
    if doubt:
        headline = "The rates are probably wrong about how each unit's first stay begins."
        remedy = estimating(design, fresh_start=not fit._fresh_start)
        return [warning("rates", headline, *doubt, remedy)]
    if not fit._doubts:
        return []
    headline = "This fit cannot be trusted, as it rests on rates that the rows do not determine."
    evidence = " ".join(doubt for doubt, _ in fit._doubts)
    if fit._solved.decided is not None:
        return [warning("rates", headline, evidence, "Give the rates narrower priors.")]
    advice = "⟦Give the model the result of estimate_rates with¦Pass⟧ ⟦priors='weak'⟧."
    return [warning("rates", headline, evidence, advice, estimating(design, priors="weak"))]


def estimating(design: Design, **options: Any) -> dict[str, Any]:
    """Make a remedy of some options of the rates. A model cannot mend those of other rows."""
    if design.rates != "given":
        return options if design.rates == "estimated" else {}
    states = design.layout.states
    allowed = design.rows.spans.generator > 0
    if allowed.sum() < len(states) * (len(states) - 1):
        options["allowed"] = [(states[i], states[j]) for i, j in np.argwhere(allowed)]
    return {"environment": None, **options}
