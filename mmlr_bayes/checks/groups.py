"""Whether there are groups enough, and whether a posterior that ignores them may."""

import numpy as np

from mmlr_bayes._helpers.types import Ints
from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.checks.grouped import FEW_GROUPS, MATTERS, mostly_alone, tamed, within_p_value
from mmlr_bayes.checks.moves import widening_size
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.errors import listing
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.findings import ALPHA, GROSS, ROBUST, Finding, note, ok, warning

# A t distribution with fewer has no variance to speak of.
_FEW_DOF = 3


def when(case: Case) -> Stage | None:
    """It needs groups. A posterior is checked before the wait for its draws."""
    if case.rows.group is None:
        return None
    return Stage.BEFORE_FIT if case.bayesian else Stage.WITH_FIT


def check(case: Case) -> list[Finding]:
    """Warn of groups that are too small or too few, or that matter to a fit that ignores them."""
    survey = case.survey
    likelihood = case.likelihood
    group = survey.rows.group
    names = survey.design.columns.groups
    assert group is not None
    if mostly_alone(group):
        headline = "The intervals may be too narrow, as nearly every row is a group by itself."
        evidence = (
            f"The {survey.design.groups_in_words} allow for next to no dependence: there are "
            f"{group.max() + 1:,} of them for {len(group):,} rows."
        )
        advice = "Name a column that the dependent rows share, such as a patient or a day."
        if len(names) > 1:
            advice += " Rows are in one group only if they agree in every column that is named."
        return [warning("groups", headline, evidence, advice)]
    if likelihood and case.ignores_groups:
        return [_ignored(survey, group, likelihood.name)]
    estimate = case.estimate if isinstance(case, FittedCase) else None
    return [_few(survey, group, estimate)]


CHECK = Check("groups", when, check, affects=("effects", "forecasts"))


def _few(survey: Survey, group: Ints, estimate: Estimate | None) -> Finding:
    count = group.max() + 1
    if count < FEW_GROUPS:
        headline = f"The intervals are wide and rough, because there are only {count} groups."
        evidence = (
            f"Their widths are themselves uncertain by about {(2 * (count - 1)) ** -0.5:.0%}."
        )
        advice = "Use more and smaller groups, if rows of different ones are still independent."
        return warning("groups", headline, evidence, advice)
    if estimate is not None:
        dof = estimate.dof[survey.rows.layout.beta]
    else:
        dof = np.empty(0) if survey.gls is None else survey.gls.dof
    thin = [survey.rows.layout.names[k] for k in np.flatnonzero(dof < _FEW_DOF)]
    if thin:
        evidence = f"They are those of {listing(thin, 4)}, which only a few groups inform."
        advice = (
            "A category or a value that only one or two groups have does this. Merge it with "
            "another, or remove its term."
        )
        return warning("groups", "Some intervals are only rough.", evidence, advice)
    return ok("groups", f"The intervals allow for dependence within {count:,} groups.")


def _ignored(survey: Survey, group: Ints, name: str) -> Finding:
    message = f"The {name} posterior takes the rows as independent"
    gls = survey.gls
    if survey.rows.level is not None:
        message += " given their levels"
    if gls is None:
        return note("groups", f"{message}; the rows are too few to test that.")
    factor = widening(survey.influence, group).max()
    # Groups matter through a shared level, or through a slope that they share.
    columns = [gls.residual, *gls.row_influence.T]
    p_value = len(columns) * min(within_p_value(tamed(column), group) for column in columns)
    if p_value >= ALPHA and (factor > GROSS or group.max() + 1 < FEW_GROUPS):
        return note("groups", f"{message}; the groups cannot tell if that matters.")
    if p_value >= ALPHA or factor <= MATTERS:
        return ok("groups", f"{message}, and the groups show little dependence.")
    headline = (
        f"The intervals are up to about {factor:.1f} times too narrow, as they ignore the groups."
    )
    advice = "Use ⟦fit('robust')⟧, which allows for them."
    return warning(
        "groups",
        headline,
        f"{message}, but the groups matter.",
        advice,
        refit=ROBUST,
        size=widening_size(factor),
    )
