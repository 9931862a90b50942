"""The finding, shared by two checks, that some states can trade places."""

from __future__ import annotations

from collections.abc import Iterable

from mmlr_bayes._types import State
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.bayes.samplers.rivals import unlabelled
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import (
    Finding,
    warning,
)


def findings(
    rows: Rows, check: str, traded: Iterable[tuple[State, ...]], draws: Draws | None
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
