"""Whether the mode that a fit reports is a proper one, and the only one."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.rivals import states_to_blame, traded_states
from mmlr_bayes.checks import alike
from mmlr_bayes.checks.case import Case
from mmlr_bayes.errors import listing
from mmlr_bayes.estimators.search import BestMode, Mode
from mmlr_bayes.findings import Finding

# A second mode competes when it is within this much log-density of the best.
_CLOSE = 3.0


def check(case: Case) -> list[Finding]:
    """Report a collapse of σ, a missing maximum, and competing modes."""
    assert case.likelihood
    name = case.likelihood.name
    # The exact likelihood, which a bare fit() takes, may not be there for this model.
    call = "fit()" if name == "exact" else f"fit() with likelihood={name!r}"
    return _improper(case, call) + _competing(case, call)


def competitors(best_mode: BestMode) -> list[Mode]:
    """Return the rivals that are high enough, and far enough away, to widen an interval."""
    best, root, rivals = best_mode
    if root is None:
        return []
    sd = np.linalg.norm(root, axis=1)

    def widens(rival: Mode) -> bool:
        # Each mode's slopes are followed down to the same height, and in the same units.
        gap, distance = abs(best.value - rival.value), np.abs(rival.point - best.point)[sd > 0]
        reach = (distance / sd[sd > 0]).max() + np.sqrt(2 * max(_CLOSE - gap, 0))
        return bool(gap <= _CLOSE and reach > np.sqrt(2 * _CLOSE))

    return list(filter(widens, rivals))


def _improper(case: Case, call: str) -> list[Finding]:
    assert case.best_mode
    best, root, _ = case.best_mode
    advice = f"{call} gives sigma a posterior."
    collapsed = f"{listing(np.array(case.design.layout.names)[best.collapsed])} collapsed to 0"
    borrowed = "Do not trust this fit, whose standard errors are borrowed from GLS."
    if best.collapsed.any() and root is None:
        cause = "some rows are fitted exactly, or the parameters are not identified"
        message = f"{borrowed} {collapsed}: {cause}."
    elif best.collapsed.any() and case.design.layout.family.discrete:
        message = (
            f"The coefficients stand, but {collapsed}: the counts vary no more than Poisson ones."
        )
        advice = "Use family='poisson'."
    elif best.collapsed.any():
        stand = "" if competitors(case.best_mode) else ", although the coefficients still stand"
        message = (
            f"Sigma has no interval{stand}. {collapsed}: sojourn randomness alone explains the "
            "spread."
        )
    elif root is None:
        message = f"{borrowed} No proper maximum was found."
        advice = f"The parameters may not be identified. Simplify the model, or use {call}."
    else:
        return []
    return [Finding("maximum", "warning", message, advice)]


def _competing(case: Case, call: str) -> list[Finding]:
    assert case.best_mode
    assert case.likelihood
    best, rivals = case.best_mode.mode, competitors(case.best_mode)

    def theta(mode: Mode) -> Floats:
        if case.priors:
            return Space(case.priors).constrain(mode.point)[0]
        return case.rows.layout.constrain(mode.point)

    blamed = states_to_blame(case.likelihood)
    traded = [
        traded_states(case.rows, theta(best), theta(rival)) if blamed else () for rival in rivals
    ]
    found = alike.findings(case, "maximum", traded)
    others = [rival for rival, states in zip(rivals, traded, strict=True) if not states]
    if others:
        gap = min(abs(best.value - rival.value) for rival in others)
        message = (
            "The intervals are too narrow, because quite different values fit about as well. "
            f"Modes compete: another is only {gap:.1f} away in log-density."
        )
        advice = "Use method='nuts', which" if case.priors else call
        found.append(Finding("maximum", "warning", message, f"{advice} averages over the modes."))
    return found
