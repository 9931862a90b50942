"""The finding, shared by two checks, that some states can trade places."""

from __future__ import annotations

from collections.abc import Iterable

from mmlr_bayes._types import State
from mmlr_bayes.bayes.samplers.rivals import unlabelled
from mmlr_bayes.checks.case import Case
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import Finding


def findings(case: Case, check: str, traded: Iterable[tuple[State, ...]]) -> list[Finding]:
    """Name, once, all the states that trade places in some mode."""
    involved = {state for states in traded for state in states}
    if not involved:
        return []
    names = listing([state for state in case.rows.layout.active if state in involved], 12)
    blend = ", or be a blend of several" if case.draws and not case.draws.approximate else ""
    message = (
        f"What is reported for one state may belong to another{blend}. The states {names} cannot "
        "be told apart: the rows fit about as well when they trade their parameters."
    )
    if unlabelled(case.rows):
        data = "Record the state at each row's start and end."
    else:
        data = "Use shorter rows, whose ends say more of the time in each state."
    priors = "give each of those states a prior that rules out the others' values."
    advice = f"{data} Or {priors}" if case.priors else f"{data} Or use fit(), and {priors}"
    return [Finding(check, "warning", message, advice)]
