"""Choose between the exact and the robust likelihood, by the exact one's checks at its mode."""

import numpy as np

from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes.checks.agreement import enough_rows
from mmlr_bayes.checks.case import Case, FittedCase
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.checks.replicates import rank_responses, replicate
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.estimators.mle import Search
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.findings import Finding, note, parts_of, warning
from mmlr_bayes.likelihood.protocol import VERY_LONG_SECONDS, Likelihood

_CHECKS = ("groups", "agreement", "dependence", "deaths", "calibration", "balance", "speed")
# As many as a chain of a default fit has, so that the checks have the power that they will have.
_REPLICATES = 1000


def choose(case: Case, gradients: int) -> tuple[Likelihood, Finding]:
    """Decide for a case of the exact likelihood, whose sampling would take so many gradients."""
    assert case.likelihood
    exact = case.likelihood
    robust = Robust(case.rows)
    against, reason, evidence = _verdict(case, gradients)
    if not against:
        return exact, note("auto", f"The exact likelihood was chosen, because {reason}.")
    if exact.obstacle or not robust.obstacle:
        headline = f"The robust likelihood was chosen, because {reason}."
        return robust, note("auto", headline, evidence)
    headline = f"The exact likelihood was chosen, as GLS cannot be fitted, although {reason}."
    return exact, warning("auto", headline, evidence)


def _verdict(case: Case, gradients: int) -> tuple[bool, str, str]:
    """Tell whether something speaks against the exact likelihood, with the reason and evidence."""
    assert case.likelihood
    obstacle = case.likelihood.obstacle
    if obstacle:
        return True, "the exact one cannot be used", obstacle.cause
    if not case.pooled:
        return True, "an exact fit with levels cannot be checked before sampling", ""
    if case.likelihood.seconds * gradients > VERY_LONG_SECONDS:
        return True, "the exact one would take very long on these rows", ""
    assert case.search
    if not enough_rows(case.rows):
        return False, "the rows are too few for its checks to be run", ""
    findings = run_named(_at_mode(case, case.search()), *_CHECKS)
    failed = [finding for finding in findings if finding.status == "warning"]
    if failed:
        names = ", ".join(finding.check for finding in failed)
        first = parts_of(failed[0])
        evidence = (
            f"An exact fit would have come with this warning: {first.headline} {first.evidence}"
        )
        return True, f"the exact one failed at its mode ({names})", evidence
    passed = [finding.check for finding in findings if finding.status == "ok"]
    unsure = [finding.check for finding in findings if finding.check not in passed]
    parts = {"it passed its checks at its mode": passed, "others were not conclusive": unsure}
    if not passed:
        parts = {"no check failed at its mode, although none was conclusive": unsure}
    said = (f"{text} ({', '.join(dict.fromkeys(names))})" for text, names in parts.items() if names)
    return False, "; ".join(said), ""


def _at_mode(case: Case, search: Search) -> FittedCase:
    """Stand in for the posterior by the normal approximation at the likelihood's mode."""
    rows = case.survey.checked_rows
    root = search.best_mode.root
    rng = fixed_rng()
    free = np.tile(search.best_mode.mode.point, (_REPLICATES, 1))
    if root is not None:
        free = free + rng.standard_normal((_REPLICATES, root.shape[1])) @ root.T
    draws = Draws.of(rows.layout, rows.layout.constrain(free))
    return FittedCase(
        **vars(case),
        point=search.theta,
        simulated=lambda: draws.theta,
        replicates=lambda: rank_responses(rows, replicate(rows, draws, rng), None),
    )
