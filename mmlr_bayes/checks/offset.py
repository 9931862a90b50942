"""Whether an offset lacks its logarithm, or holds the time, which the model counts already."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.gls import mean_solution, solution
from mmlr_bayes.families.tweedie import Tweedie
from mmlr_bayes.findings import RARE, Finding, note, warning
from mmlr_bayes.formulas.grammar import quoted

_SURE = -special.ndtri(RARE)
# In a Poisson regression, an "exposure" is usually a time multiplied by a number of units.
_TIME_WORDS = re.compile(
    r"(^|[^a-z])p?(exposure|time|year|yr|month|week|day|night|hour|minute)s?($|[^a-z])"
)


def when(case: Case) -> Stage | None:
    """It needs an offset."""
    return Stage.BEFORE_FIT if case.design.regressors.offsets else None


def check(case: Case) -> list[Finding]:
    """Let the rows choose between the offset as it is written, and as it was probably meant."""
    survey = case.survey
    design = survey.design
    offset = design.regressors.offset(design.data)
    named = listing(design.regressors.offsets)
    assert offset is not None
    logged = design.multiplies or design.layout.link.is_log
    bare = logged and offset.min() > 0 and "log" not in named
    if bare and _preferred(survey, offset, np.log(offset)) == "other":
        headline = f"The effects are wrong, because the logarithm is missing from {named}."
        evidence = (
            "Under a log link an offset is added to the log of the drift, and the rows fit its "
            "logarithm far better than the offset itself."
        )
        return [warning("offset", headline, evidence, "Write it as in offset(np.log(beds)).")]

    duration = survey.rows.duration
    timeless = offset - np.log(duration) if logged else offset / duration
    preferred = _preferred(survey, offset, timeless)
    if preferred == "written":
        return []
    grows = _grows_with_time(design, offset)
    column = quoted(design.columns.duration)
    example = f"np.log(bed_days / {column})" if logged else f"total / {column}"
    advice = (
        "Remove an offset that is only the time. Divide any other by the time, as in "
        f"offset({example})."
    )
    if grows or (preferred == "other" and _follows(offset, duration, logged)):
        sign = "The rows fit better without it."
        if not preferred:
            sign = "The sign is a column's name or values, as the rows' lengths vary too little."
            advice += " If it holds no time, give its column another name."
        headline = (
            "Effects and predictions are probably wrong: the offset seems to include the time."
        )
        evidence = (
            "The time is counted already: every drift is multiplied by the row's duration, and "
            f"{named} would count it again. {sign}"
        )
        return [warning("offset", headline, evidence, advice)]
    if preferred:  # Something else is amiss, which is for the check of the mean.
        return []
    headline = f"The rows cannot tell whether {named} includes the time."
    return [note("offset", headline, "It must not, because the time is counted already.")]


CHECK = Check("offset", when, check)


def _preferred(
    survey: Survey, written: Floats, other: Floats
) -> Literal["written", "other"] | None:
    """Fit the offset `other` + λ (`written` - `other`), and see if λ is clearly nearer 1 or 0."""
    design = survey.design
    rows = survey.chain_rows
    place = survey.chained
    name = design.regressors.offsets[0]
    plain = rows.layout.with_plain_noise()
    layout = replace(plain, terms=(*plain.terms, name), shared=(*plain.shared, name))
    x = rows.x
    if design.multiplies:  # Any family with a log link will do, since only the mean is fitted.
        x = x / np.exp(written[place, None])
        layout = replace(layout, family=Tweedie())
    x = np.column_stack([x, (written - other)[place]])
    rows = replace(rows, layout=layout, x=x, z=rows.z[:, :0], offset=other[place])
    try:
        fit = mean_solution(rows)
    except InputError:  # The two differ only by what the other terms can make up.
        return None
    at = layout.cells[-1, 0]
    share = solution(rows, fit)[at]
    error = np.linalg.norm(fit.influence[:, at])
    if share < min(0.5, 1 - _SURE * error):
        return "other"
    return "written" if share > max(0.5, _SURE * error) else None


def _grows_with_time(design: Design, offset: Floats) -> bool:
    """Double the columns that equal the duration or are named after a time, and see if it rises."""
    data = design.data
    doubled = data.copy()
    for name in design.regressors.columns:
        if name in design.regressors.labels or data[name].dtype.kind not in "ifm":
            continue
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
        by_name = _TIME_WORDS.search(words) and "_per_" not in words
        if by_name or (data[name] == data[design.columns.duration]).all():
            doubled[name] = 2 * data[name]
    try:
        moved = design.regressors.offset(doubled)
    except InputError:  # Another term cannot take such values, as a spline cannot.
        return False
    return moved is not None and bool(np.mean(moved > offset + 1e-9) > 0.5)


def _follows(offset: Floats, duration: Floats, logged: bool) -> bool:
    """Tell whether the offset's size goes up with the duration, by half as much or more."""
    size = offset if logged else np.log(np.abs(offset).clip(1e-3 * np.abs(offset).mean()))
    time = np.log(duration) - np.log(duration).mean()
    return bool(size @ time >= 0.5 * time @ time)
