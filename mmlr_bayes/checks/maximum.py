"""Whether the mode that a fit reports is a proper one, and the only one."""

from collections.abc import Iterable

import numpy as np

from mmlr_bayes._helpers.types import Floats, State
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.rivals import states_to_blame, traded_states, unlabelled
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.checks.case import Case, Check, FittedCase, PosteriorCase, Stage
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import listing
from mmlr_bayes.estimators.search import BestMode, Mode
from mmlr_bayes.findings import USES, Finding, warning

# A second mode competes within this much log-density of the best, where it has 5% of its height.
_CLOSE = 3.0
_NOISE = ("predictions",)  # What a fault in σ alone affects.


def when(case: Case) -> Stage | None:
    """It needs a fit that reports a mode."""
    return Stage.WITH_FIT if isinstance(case, FittedCase) and case.best_mode else None


def check(case: FittedCase) -> list[Finding]:
    """Report a collapse of σ, a missing maximum, and competing modes."""
    likelihood = case.likelihood
    best_mode = case.best_mode
    assert likelihood
    assert best_mode
    posterior = case if isinstance(case, PosteriorCase) else None
    rows = likelihood.rows
    best = best_mode.mode
    rivals = competitors(best_mode)
    # The exact likelihood, which a bare fit() takes, may not be there for this model.
    refit = {"likelihood": likelihood.name, "method": "nuts"}
    call = "⟦fit()⟧" if likelihood.name == "exact" else f"⟦fit({likelihood.name!r})⟧"

    def theta(mode: Mode) -> Floats:
        if posterior:
            return Space(posterior.priors).constrain(mode.point)[0]
        return rows.layout.constrain(mode.point)

    blamed = states_to_blame(likelihood)
    traded = [traded_states(rows, theta(best), theta(rival)) if blamed else () for rival in rivals]
    findings = _improper(best_mode, rows, call, refit)
    findings += alike_states(rows, "maximum", traded, posterior.sample if posterior else None)
    others = [rival for rival, states in zip(rivals, traded, strict=True) if not states]
    if others:
        gap = min(abs(best.value - rival.value) for rival in others)
        headline = "The intervals are too narrow, because quite different values fit about as well."
        evidence = f"Modes compete: another is only {gap:.1f} away in log-density."
        advice = "Use ⟦method='nuts'⟧, which" if posterior else call
        advice += " averages over the modes."
        findings.append(warning("maximum", headline, evidence, advice, refit=refit))
    return findings


CHECK = Check("maximum", when, check)


def competitors(best_mode: BestMode) -> list[Mode]:
    """Return the rivals that are high enough, and far enough away, to widen an interval."""
    best, root, rivals = best_mode
    if root is None:
        return []
    sd = np.linalg.norm(root, axis=1)

    def widens(rival: Mode) -> bool:
        # Each mode's slopes are followed down to the same height, and in the same units.
        gap = abs(best.value - rival.value)
        distance = np.abs(rival.point - best.point)[sd > 0]
        reach = (distance / sd[sd > 0]).max() + np.sqrt(2 * max(_CLOSE - gap, 0))
        return bool(gap <= _CLOSE and reach > np.sqrt(2 * _CLOSE))

    return list(filter(widens, rivals))


def _improper(best_mode: BestMode, rows: Rows, call: str, refit: dict[str, str]) -> list[Finding]:
    best, root, _ = best_mode
    affects: tuple[str, ...] = USES
    advice = f"{call} gives sigma a posterior."
    collapsed = f"{listing(np.array(rows.layout.names)[best.collapsed])} collapsed to 0"
    headline = "Do not trust this fit, whose standard errors are borrowed from GLS."
    if not best.collapsed.any():
        advice = f"The parameters may not be identified. Simplify the model, or use {call}."
        evidence = "No proper maximum was found."
        return [warning("maximum", headline, evidence, advice, refit=refit)] if root is None else []
    if root is None:
        evidence = (
            f"{collapsed}: some rows are fitted exactly, or the parameters are not identified."
        )
    elif rows.layout.family.discrete:
        headline = "The coefficients stand, but the counts vary no more than Poisson ones."
        remedy = {"family": "poisson"} | ({"noise": None} if rows.layout.noise_terms else {})
        advice = "Use ⟦family='poisson'⟧."
        return [warning("maximum", headline, f"{collapsed}.", advice, remedy, affects=_NOISE)]
    else:
        stand = "" if competitors(best_mode) else ", although the coefficients still stand"
        affects = _NOISE if stand else USES
        headline = f"Sigma has no interval{stand}."
        evidence = f"{collapsed}: sojourn randomness alone explains the spread."
    return [warning("maximum", headline, evidence, advice, refit=refit, affects=affects)]


def alike_states(
    rows: Rows, check: str, traded: Iterable[tuple[State, ...]], draws: Sample | None
) -> list[Finding]:
    """Name, once, all the states that trade places in some mode. A posterior has `draws`."""
    involved = {state for states in traded for state in states}
    if not involved:
        return []
    names = listing([state for state in rows.layout.active if state in involved], 12)
    blend = ", or be a blend of several" if draws and not draws.approximate else ""
    evidence = (
        f"The states {names} cannot be told apart: the rows fit about as well when they trade "
        "their parameters."
    )
    data = "Use shorter rows, whose ends say more of the time in each state."
    if unlabelled(rows):
        data = "Record the state at each row's start and end."
    priors = "⟦¦in Python ⟧give each of those states a prior that rules out the others' values."
    advice = f"{data} Or {priors}" if draws else f"{data} Or use ⟦fit()⟧, and {priors}"
    headline = f"What is reported for one state may belong to another{blend}."
    return [warning(check, headline, evidence, advice)]
