"""Whether there are groups enough, and whether a posterior that ignores them may."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._types import Ints
from mmlr_bayes.checks.case import Case
from mmlr_bayes.checks.dependence import MATTERS, mostly_alone, tamed, within_p_value
from mmlr_bayes.errors import listing
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.findings import GROSS, LEVEL, Finding

_FEW = 20
_FEW_DOF = 3


def check(case: Case) -> list[Finding]:
    """Warn of groups that are too small or too few, or that matter to a fit that ignores them."""
    group = case.rows.group
    assert group is not None
    if mostly_alone(group):
        names = case.design.columns.groups
        message = (
            f"The intervals may be too narrow, because the groups by {listing(names)} allow for "
            f"next to no dependence: there are {group.max() + 1:,} of them for {len(group):,} rows."
        )
        advice = "Name a column that the dependent rows share, such as a patient or a day."
        if len(names) > 1:
            advice += " Rows are in one group only if they agree in every column that is named."
        return [Finding("groups", "warning", message, advice)]
    return _ignored(case, group) if case.assumes_design else _few(case, group)


def _few(case: Case, group: Ints) -> list[Finding]:
    advice = "Use more and smaller groups, if rows of different ones are still independent."
    if (count := group.max() + 1) < _FEW:
        message = f"The intervals are wide and rough, because there are only {count} groups."
        return [Finding("groups", "warning", message, advice)]
    if case.estimate is not None:
        dof = case.estimate.dof[case.rows.layout.beta]
    else:
        dof = np.empty(0) if case.gls is None else case.gls.dof
    if thin := [case.rows.layout.names[k] for k in np.flatnonzero(dof < _FEW_DOF)]:
        message = (
            f"The intervals of {listing(thin, 4)} are rough, as only a few groups inform them."
        )
        advice = (
            "A category or a value that only one or two groups have does this. Merge it with "
            "another, or remove its term."
        )
        return [Finding("groups", "warning", message, advice)]
    return [Finding("groups", "ok", f"The intervals allow for dependence within {count:,} groups.")]


def _ignored(case: Case, group: Ints) -> list[Finding]:
    assert case.likelihood
    message, gls = f"The {case.likelihood.name} posterior takes the rows as independent", case.gls
    if gls is None:
        return [Finding("groups", "note", f"{message}; the rows are too few to test that.")]
    factor = widening(case.influence, group).max()
    # Groups matter through a shared level, or through a slope that they share.
    columns = [gls.residual, *gls.row_influence.T]
    p_value = len(columns) * min(within_p_value(tamed(column), group) for column in columns)
    if p_value >= LEVEL and (factor > GROSS or group.max() + 1 < _FEW):
        return [Finding("groups", "note", f"{message}; the groups cannot tell if that matters.")]
    if p_value >= LEVEL or factor <= MATTERS:
        return [Finding("groups", "ok", f"{message}, and the groups show little dependence.")]
    message = (
        f"The intervals are up to about {factor:.1f} times too narrow. {message}, but the groups "
        "matter."
    )
    return [Finding("groups", "warning", message, "Use fit('robust'), which allows for them.")]
