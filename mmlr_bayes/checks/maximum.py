"""Whether the mode that a fit reports is a proper one, and the only one."""

from __future__ import annotations

import numpy as np

from mmlr_bayes.checks.case import Case
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import Finding

# A second mode competes when it is within this much log-density of the best.
_CLOSE = 3.0


def check(case: Case) -> list[Finding]:
    """Report a collapse of σ, a missing maximum, or competing modes."""
    assert case.summit
    best, root, lead = case.summit
    advice = "fit() gives sigma a posterior."
    collapsed = f"{listing(np.array(case.design.layout.names)[best.collapsed])} collapsed to 0"
    borrowed = "Do not trust this fit; its standard errors are borrowed from GLS."
    if best.collapsed.any() and root is None:
        message = f"{collapsed}: some rows are fitted exactly. {borrowed}"
    elif best.collapsed.any() and case.design.layout.family.discrete:
        message = f"{collapsed}: the counts vary no more than Poisson ones. The coefficients stand."
        advice = "Use family='poisson'."
    elif best.collapsed.any():
        message = (
            f"{collapsed}: sojourn randomness alone explains the spread, so sigma has no interval. "
            "The coefficients still stand."
        )
    elif root is None:
        message = f"No proper maximum was found. {borrowed}"
        advice = "The parameters may not be identified. Simplify the model, or use fit()."
    elif lead <= _CLOSE:
        message = (
            f"Modes compete: another is only {lead:.1f} away in log-density, so the intervals "
            "are too narrow."
        )
        advice = "fit() with NUTS averages over the modes."
    else:
        return []
    return [Finding("maximum", "warning", message, advice)]
