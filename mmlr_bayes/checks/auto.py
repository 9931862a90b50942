"""Choose between the exact and the robust likelihood, by the exact one's checks at its mode."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmlr_bayes.checks.agreement import enough_rows
from mmlr_bayes.checks.case import Case
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.checks.replicates import rank_responses, replicate
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.findings import Finding
from mmlr_bayes.likelihood.protocol import Likelihood

_CHECKS = ("groups", "agreement", "dependence", "deaths", "calibration", "balance", "speed")
# On one core, reckoned from operation counts so that the choice is the same on any machine.
_MOST_SECONDS = 900
_REPLICATES = 1000
_OF_THAT_FIT = "An exact fit would have come with this warning:"


def choose(case: Case, gradients: int) -> tuple[Likelihood, Finding]:
    """Decide for a case of the exact likelihood, whose sampling would take so many gradients."""
    assert case.likelihood
    exact, robust = case.likelihood, Robust(case.rows)
    against, otherwise = _objections(case, gradients)
    if against and (exact.obstacle or not robust.obstacle):
        message = f"The robust likelihood was chosen, because {against}"
        return robust, Finding("auto", "note", message)
    if against:
        message = f"The exact likelihood was chosen, as GLS cannot be fitted, although {against}"
        return exact, Finding("auto", "warning", message)
    return exact, Finding("auto", "note", f"The exact likelihood was chosen, because {otherwise}")


def _objections(case: Case, gradients: int) -> tuple[str, str]:
    """Return what speaks against the exact likelihood or, if nothing does, for it."""
    assert case.likelihood
    if obstacle := case.likelihood.obstacle:
        return f"the exact one cannot be used. {obstacle.partition(' Use ')[0]}", ""
    if case.likelihood.seconds * gradients > _MOST_SECONDS:
        return "the exact one would take very long on these rows.", ""
    assert case.search
    if not enough_rows(case):
        return "", "the rows are too few for its checks to be run."
    search = case.search()
    (mode, root, _), rows, rng = search.best_mode, case.checked_rows, np.random.default_rng(0)
    draws = np.tile(mode.point, (_REPLICATES, 1))
    if root is not None:
        draws = draws + rng.standard_normal((_REPLICATES, root.shape[1])) @ root.T
    theta = rows.layout.constrain(draws)
    at_mode = replace(
        case,
        point=search.theta,
        simulated=lambda: theta,
        replicates=lambda: rank_responses(rows, replicate(rows, theta[None], rng)[0], None),
        tests={},
        advising=False,
    )
    findings = run_named(at_mode, *_CHECKS)
    if failed := [finding for finding in findings if finding.status == "warning"]:
        names = ", ".join(finding.check for finding in failed)
        return f"the exact one failed at its mode ({names}). {_OF_THAT_FIT} {failed[0].message}", ""
    passed = [finding.check for finding in findings if finding.status == "ok"]
    unsure = [finding.check for finding in findings if finding.check not in passed]
    parts = {"it passed its checks at its mode": passed, "others were not conclusive": unsure}
    if not passed:
        parts = {"no check failed at its mode, although none was conclusive": unsure}
    said = (f"{text} ({', '.join(dict.fromkeys(names))})" for text, names in parts.items() if names)
    return "", f"{'; '.join(said)}."
