"""Rows that sway the posterior so much that LOO cannot leave them out."""

from __future__ import annotations

from mmlr_bayes._resampling import MAX_PARETO_K
from mmlr_bayes.checks.case import Case
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import Finding


def check(case: Case) -> list[Finding]:
    """Name the rows whose weights are too uneven."""
    assert case.replicates
    high = case.replicates().swaying
    assert high is not None
    uneven = f"uneven weights with a Pareto k above {MAX_PARETO_K}"
    if not high.any():
        return [Finding("influence", "ok", f"No single row sways the fit (none has {uneven}).")]
    message = (
        f"{high.sum()} of {len(high):,} rows sway the fit, so that leave-one-out scores are "
        f"unreliable for them: {listing(case.design.obs[case.checked][high])} ({uneven}, or with "
        "one that cannot be measured)."
    )
    advice = "Check those rows for errors. With few rows this is to be expected."
    if case.rows.group is not None:
        advice += " This looks at single rows, not at groups."
    return [Finding("influence", "warning" if high.mean() > 0.01 else "note", message, advice)]
