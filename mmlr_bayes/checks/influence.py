"""Rows that sway the posterior so much that LOO cannot leave them out."""

from collections.abc import Callable

from mmlr_bayes._helpers.resampling import MAX_PARETO_K
from mmlr_bayes.checks.replicates import Replicates
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import LEVEL, Finding, note, ok, warning


def check(survey: Survey, replicates: Callable[[], Replicates]) -> list[Finding]:
    """Name the rows whose weights are too uneven."""
    high = replicates().swaying
    assert high is not None
    uneven = f"uneven weights with a Pareto k above {MAX_PARETO_K}"
    if not high.any():
        return [ok("influence", f"No single row sways the fit (none has {uneven}).")]
    labels = survey.design.obs[survey.checked][high]
    headline = f"{high.sum()} of {len(high):,} rows sway the fit."
    evidence = (
        f"Leave-one-out scores are unreliable for them: {listing(labels)} ({uneven}, or with one "
        "that cannot be measured)."
    )
    advice = "Check those rows for errors. With few rows this is to be expected."
    if survey.rows.group is not None:
        advice += " This looks at single rows, not at groups."
    return [(warning if high.mean() > LEVEL else note)("influence", headline, evidence, advice)]
