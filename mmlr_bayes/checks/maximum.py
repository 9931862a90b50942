"""Whether the mode that a fit reports is a proper one, and the only one."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.rivals import states_to_blame, traded_states
from mmlr_bayes.checks import alike
from mmlr_bayes.checks.case import Case
from mmlr_bayes.errors import listing
from mmlr_bayes.estimators.search import Mode, Summit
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


def competitors(summit: Summit) -> list[Mode]:
    """Return the rivals that are high enough, and far enough away, to widen an interval."""
    best, root, rivals = summit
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
    assert case.summit
    best, root, _ = case.summit
    advice = f"{call} gives sigma a posterior."
    collapsed = f"{listing(np.array(case.design.layout.names)[best.collapsed])} collapsed to 0"
    borrowed = "Do not trust this fit; its standard errors are borrowed from GLS."
    if best.collapsed.any() and root is None:
        cause = "some rows are fitted exactly, or the parameters are not identified"
        message = f"{collapsed}: {cause}. {borrowed}"
    elif best.collapsed.any() and case.design.layout.family.discrete:
        message = f"{collapsed}: the counts vary no more than Poisson ones. The coefficients stand."
        advice = "Use family='poisson'."
    elif best.collapsed.any():
        message = (
            f"{collapsed}: sojourn randomness alone explains the spread, so sigma has no interval."
            + ("" if competitors(case.summit) else " The coefficients still stand.")
        )
    elif root is None:
        message = f"No proper maximum was found. {borrowed}"
        advice = f"The parameters may not be identified. Simplify the model, or use {call}."
    else:
        return []
    return [Finding("maximum", "warning", message, advice)]


def _competing(case: Case, call: str) -> list[Finding]:
    assert case.summit
    assert case.likelihood
    best, rivals = case.summit.mode, competitors(case.summit)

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
            f"Modes compete: another is only {gap:.1f} away in log-density, so the intervals "
            "are too narrow."
        )
        advice = "Use method='nuts', which" if case.priors else call
        found.append(Finding("maximum", "warning", message, f"{advice} averages over the modes."))
    return found
