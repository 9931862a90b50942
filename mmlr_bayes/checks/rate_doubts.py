"""Whether the rates' estimate is one whose error can be carried into the model."""

from typing import Any

import numpy as np

from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.design.design import Design
from mmlr_bayes.findings import FIRST, Finding, warning
from mmlr_bayes.rates.doubts import doubt_of_start, undetermined


def when(case: Case) -> Stage | None:
    """It needs estimated rates that bear on the rows."""
    return Stage.BEFORE_FIT if case.rows.rate_law and case.design.rates_fit else None


def check(case: Case) -> list[Finding]:
    """Warn if it is not. The model is fitted at that estimate, and only moved from there."""
    design = case.design
    estimate = design.rates_estimate
    if not estimate or case.has_warning("discrete", "forecasts"):
        return []
    doubt = doubt_of_start(estimate)
    if doubt:
        headline = "The rates are probably wrong about how each unit's first stay begins."
        remedy = estimating(design, fresh_start=not estimate.fresh_start)
        return [warning("rates", headline, doubt.text, doubt.remedy, remedy, size=FIRST)]
    doubts = undetermined(estimate)
    if not doubts:
        return []
    headline = "This fit cannot be trusted, as it rests on rates that the rows do not determine."
    evidence = " ".join(doubt.text for doubt in doubts)
    if estimate.solved.decided is not None:
        return [warning("rates", headline, evidence, "Give the rates narrower priors.")]
    advice = "⟦Give the model the result of estimate_rates with¦Pass⟧ ⟦priors='weak'⟧."
    remedy = estimating(design, priors="weak")
    return [warning("rates", headline, evidence, advice, remedy, size=FIRST)]


CHECK = Check("rates", when, check)


def estimating(design: Design, **options: Any) -> dict[str, Any]:
    """Make a remedy of some options of the rates. A model cannot mend those of other rows."""
    if design.rates != "given":
        return options if design.rates == "estimated" else {}
    states = design.layout.states
    allowed = design.rows.spans.generator > 0
    if allowed.sum() < len(states) * (len(states) - 1):
        options["allowed"] = [(states[i], states[j]) for i, j in np.argwhere(allowed)]
    return {"environment": None, **options}
