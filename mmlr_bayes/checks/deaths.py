"""Whether the exact likelihood had to approximate the noise of rows with a hidden death."""

import numpy as np

from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import ROBUST, Finding, note, warning

# With about this many such rows, the approximation can move a drift by a standard error.
_MATTERS = 300


def when(case: Case) -> Stage | None:
    """It is for an exact fit."""
    return Stage.WITH_FIT if case.trusts_shape else None


def check(case: Case) -> list[Finding]:
    """Say so, and warn if such rows are many."""
    rows = case.rows
    if rows.living is None:
        return []
    count = int(np.sum(rows.living < 1))
    dead = np.flatnonzero(~rows.noisy)
    headline = "Sigma and the drifts may be off by a few percent."
    evidence = (
        f"In {count:,} rows the noise may stop at an unseen entry to "
        f"{listing(rows.layout.states[j] for j in dead)}, and the exact likelihood can only give "
        "them the noise of their expected time before it."
    )
    advice = "⟦fit('robust')⟧ and ⟦fit_gls()⟧ need no such approximation."
    say = warning if count > _MATTERS else note
    return [say("deaths", headline, evidence, advice, refit=ROBUST)]


CHECK = Check("deaths", when, check)
