"""Whether every state gives some counts."""

from __future__ import annotations

import numpy as np

from mmlr_bayes.checks.case import Case
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import Finding


def check(case: Case) -> list[Finding]:
    """Name the states in which, as far as the rows show, nothing was ever counted."""
    rows, states = case.rows, case.rows.layout.states
    codes, spans = np.arange(len(states)), rows.spans
    held = (spans.start[:, None] == codes) | (spans.end[:, None] == codes)
    # A row that passes through other states may have its counts from those.
    alone = (spans.start == spans.end)[:, None] & held if rows.latent else rows.sojourn_mean > 0
    alone &= rows.latent or (alone.sum(axis=1) == 1)[:, None]
    shown = np.where(alone.sum(axis=0) >= 5, alone, held if rows.latent else rows.sojourn_mean > 0)
    silent = (shown.any(axis=0) | (not rows.y.any())) & ~(shown & (rows.y > 0)[:, None]).any(axis=0)
    silent &= rows.layout.live
    if not silent.any():
        return []
    message = (
        f"The responses are all zero in the state {listing(states[j] for j in codes[silent])}, so "
        "the data put no lower limit on its drift, and its coefficients say only that it is small."
    )
    return [Finding("silent", "warning", message, "Give them a prior, or merge the state.")]
