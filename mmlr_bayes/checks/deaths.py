"""Whether the exact likelihood had to approximate the noise of rows with a hidden death."""

from __future__ import annotations

import numpy as np

from mmlr_bayes.checks.case import Case
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import Finding

# With about this many such rows, the approximation can move a drift by a standard error.
_MATTERS = 300


def check(case: Case) -> list[Finding]:
    """Say so, and warn if such rows are many."""
    rows = case.rows
    if rows.living is None:
        return []
    count, dead = int(np.sum(rows.living < 1)), np.flatnonzero(~rows.noisy)
    message = (
        f"Sigma and the drifts may be off by a few percent. In {count:,} rows the noise may stop "
        f"at an unseen entry to {listing(rows.layout.states[j] for j in dead)}, and the exact "
        "likelihood can only give them the noise of their expected time before it."
    )
    advice = "fit('robust') and fit_gls() need no such approximation."
    return [Finding("deaths", "warning" if count > _MATTERS else "note", message, advice)]
