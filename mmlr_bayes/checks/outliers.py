"""Whether a few wild rows move the effects. GLS and the robust fit trust every response's size."""

import numpy as np

from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.moves import Moves, Quantities
from mmlr_bayes.errors import listing, name_rows
from mmlr_bayes.findings import ALPHA, Finding, warning

# Wild rows are at most this share, or this number in a small table.
_FEW = 0.01
_LEAST = 5
# The tail's shape is read off the next so many times as many rows.
_TAIL = 4
# That tail must be the largest quarter of the rows at most.
_LEAST_ROWS = 4 * (1 + _TAIL) * _LEAST


def when(case: Case) -> Stage | None:
    """Fits that trust the noise have other checks. A posterior is checked before its draws."""
    if case.by_row or len(case.rows) < _LEAST_ROWS:
        return None
    return Stage.BEFORE_FIT if case.bayesian else Stage.IN_DIAGNOSE


def check(case: Case) -> list[Finding]:
    """Name the rows far beyond the others' own tail, if leaving them out moves an effect."""
    survey = case.survey
    rows = survey.rows
    gls = survey.gls
    if gls is None:
        return []
    # A row that the fit passes through, as the only one of its category, shows nothing.
    free = 1 - gls.leverage
    wild = _beyond_the_tail(np.abs(gls.residual) * (free > 1e-8) / np.sqrt(free.clip(1e-8)))
    if not wild.any():
        return []
    others = Quantities.of_fit(survey, rows.take(~wild))
    whole = Quantities.of_fit(survey, rows)
    # Their own scatter widens the fit's errors, and so would hide what they do.
    moves = Moves.between(others._replace(values=whole.values), others.values)
    if not moves.matter:
        return []
    which = name_rows(wild, case.design.data.index)
    headline = f"{moves.claim} if {which} {'is' if wild.sum() == 1 else 'are'} wrong."
    responses = listing(float(f"{y:.3g}") for y in rows.y[wild])
    evidence = (
        f"The response at {which} ({responses}) is far beyond what the other rows lead one to "
        f"expect. Fitting only the others moves the effects: {moves.text}."
    )
    advice = (
        "Check those rows for errors, in the regressors too, and correct or remove them. If they "
        "are real, keep them, and know that the effects rest on them."
    )
    return [warning("outliers", headline, evidence, advice, size=moves.size)]


CHECK = Check("outliers", when, check, catches_up=True)


def _beyond_the_tail(sizes: Floats) -> Mask:
    """Mark the few sizes that a Pareto tail, fitted to the next largest, would hardly ever reach.

    Its index is Hill's (1975) estimate. So heavy tails are no fault by themselves.
    """
    few = max(_LEAST, int(_FEW * len(sizes)))
    tail = np.sort(sizes)[::-1][few : (1 + _TAIL) * few + 1]
    if tail[-1] <= 0:
        return np.zeros(len(sizes), dtype=bool)
    # These spacings are independent and exponential, with the mean 1 / index.
    spacings = -np.diff(np.log(tail)) * np.arange(few + 1, few + len(tail))
    # This is where a share ALPHA of the tables would have a row, given the error of that mean.
    reach = spacings.sum() * ((few / ALPHA) ** (1 / len(spacings)) - 1)
    return np.asarray(sizes > tail[0] * np.exp(min(reach, 700)))
