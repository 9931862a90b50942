"""Under a log link, whether a state or a category gives so little that its drift may be zero."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special

from mmlr_bayes._helpers.display import number
from mmlr_bayes._helpers.numerics import column_norms
from mmlr_bayes._helpers.types import Mask
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import plain, typed_out
from mmlr_bayes.findings import ALPHA, Finding, note, warning
from mmlr_bayes.tables.columns import group_codes

# A drift that is surely below this share of the rows' average may as well be zero.
_NEGLIGIBLE = 0.25
# A column with more values than this is a quantity or an id.
_MOST_CATEGORIES = 200


def when(case: Case) -> Stage | None:
    """It needs a log link."""
    return Stage.BEFORE_FIT if case.rows.layout.link.is_log else None


def check(case: Case) -> list[Finding]:
    """Name them. The logarithm of such a drift has no lower limit but the prior's."""
    return [*_states(case.survey, case.bayesian), *_categories(case.survey)]


CHECK = Check("silent", when, check, affects=("effects", "forecasts"))


def _states(survey: Survey, bayesian: bool) -> Iterator[Finding]:
    rows = survey.rows
    layout = rows.layout
    silent = _without_counts(rows)
    quiet = np.zeros(len(silent), dtype=bool)
    if survey.gls is not None:
        drift, error = survey.gls_drifts
        upper = np.maximum(drift, 0) + 2 * error
        margin = -special.ndtri(ALPHA / 2) * error
        quiet = (drift < margin) & (upper < _NEGLIGIBLE * rows.y.sum() / rows.duration.sum())
    for j in np.flatnonzero((silent | quiet) & layout.live):
        state = layout.states[j]
        inactive = [other for other in layout.states if other == state or other in layout.inactive]
        option = f"⟦inactive={typed_out(inactive)!r}⟧"
        advice = f"If nothing can accumulate in that state, say so with {option}."
        if not rows.latent:
            advice += " Rows that are spent wholly in it must then be left out."
        headline = f"The coefficients of the state {state!r} say only that its drift is small."
        evidence = "The data put no lower limit on it. " + (
            f"The responses are all zero in the state {state!r}."
            if silent[j]
            else f"That drift cannot be told from zero, and is at most about {number(upper[j])}."
        )
        # A posterior's upper limit is right. The intervals of maximum likelihood are not.
        say = warning if silent[j] or not bayesian else note
        advice = advice if len(inactive) < len(layout.states) else ""
        remedy = {"inactive": inactive} if advice and silent[j] and rows.latent else None
        yield say("silent", headline, evidence, advice, remedy)


def _without_counts(rows: Rows) -> Mask:
    """Mark the states in which, as far as the rows show, nothing was ever counted."""
    codes = np.arange(len(rows.layout.states))
    spans = rows.spans
    held = (spans.start[:, None] == codes) | (spans.end[:, None] == codes)
    # A row that passes through other states may have its counts from those.
    alone = (spans.start == spans.end)[:, None] & held if rows.latent else rows.sojourn_mean > 0
    alone &= rows.latent or (alone.sum(axis=1) == 1)[:, None]
    shown = np.where(alone.sum(axis=0) >= 5, alone, held if rows.latent else rows.sojourn_mean > 0)
    counted = (shown & (rows.y > 0)[:, None]).any(axis=0)
    return np.asarray((shown.any(axis=0) | (not rows.y.any())) & ~counted)


def _categories(survey: Survey) -> Iterator[Finding]:
    """Find values of one or two columns whose rows are all zero, and have a coefficient."""
    rows = survey.rows
    data = survey.design.data
    if rows.y.all() or not rows.y.any():
        return
    few = [n for n in survey.design.regressors.columns if data[n].nunique() <= _MOST_CATEGORIES]
    basis = np.linalg.qr(rows.x / column_norms(rows.x))[0]
    named = rows.y < 0
    found = []
    for names in [*([name] for name in few), *map(list, combinations(few, 2))]:
        codes = group_codes(data, names)
        for code in np.flatnonzero(np.bincount(codes, rows.y) == 0)[:_MOST_CATEGORIES]:
            own = codes == code
            if (own & ~named).any() and np.sum(basis[own].sum(axis=0) ** 2) > own.sum() - 1e-6:
                named |= own
                values = (f"{name} is {plain(data[name].iloc[own.argmax()])!r}" for name in names)
                found.append(f"the {own.sum():,} rows where {' and '.join(values)}")
    if found:
        more = f", and in {len(found) - 3} more such categories" if len(found) > 3 else ""
        headline = (
            "Some coefficients are only upper limits, as the data put no lower limit on a drift."
        )
        evidence = f"The responses are all zero in {', and in '.join(found[:3])}{more}."
        advice = "Merge such a category with another, or leave its rows out."
        yield warning("silent", headline, evidence, advice)
