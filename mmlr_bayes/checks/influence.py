"""Rows that sway the posterior so much that LOO cannot leave them out."""

from mmlr_bayes._helpers.resampling import MAX_PARETO_K
from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import ALPHA, Finding, note, ok, warning


def when(case: Case) -> Stage | None:
    """It needs a posterior that is a product of the rows' densities, without levels."""
    return Stage.IN_DIAGNOSE if case.ignores_groups and case.pooled else None


def check(case: FittedCase) -> list[Finding]:
    """Name the rows whose weights are too uneven."""
    survey = case.survey
    high = case.replicates().swaying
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
    return [(warning if high.mean() > ALPHA else note)("influence", headline, evidence, advice)]


CHECK = Check("influence", when, check)
