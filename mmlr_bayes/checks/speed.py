"""A score test of whether the responses call for faster or slower rates."""

from dataclasses import replace

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import derivatives
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.checks.moves import Moves
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.findings import (
    ALPHA,
    BOUND,
    GROSS,
    ROWS_A_PARAMETER,
    SLIGHT,
    Finding,
    note,
    ok,
    p_text,
    warning,
)
from mmlr_bayes.likelihood.protocol import Likelihood

# A central difference over this share of the speed is good to four digits.
_STEP = 0.01


def when(case: Case) -> Stage | None:
    """It is for an exact fit with given rates. Estimated ones are off by their sampling error."""
    applies = case.trusts_shape and case.design.rates == "given" and case.pooled
    return Stage.IN_DIAGNOSE if applies else None


def check(case: FittedCase) -> list[Finding]:
    """Hold the responses against the rates, which works without end states too."""
    assert case.likelihood
    found = _log_speed(case.likelihood.on(case.survey.checked_rows), case.point)
    if found is None:
        return []
    gap, error = found
    p_value = 2 * special.ndtr(-abs(gap) / error)
    if p_value >= ALPHA or abs(gap) < SLIGHT:
        if abs(gap) + BOUND * error < np.log(GROSS):
            return [ok("speed", f"The responses fit the rates' speed ({p_text(p_value)}).")]
        headline = (
            f"The responses cannot tell whether the rates' speed is right ({p_text(p_value)})."
        )
        return [note("speed", headline)]
    evidence = (
        f"The responses look as if the chain ran {'faster' if gap > 0 else 'slower'} than its "
        f"rates say ({p_text(p_value)})."
    )
    if case.survey.gls:
        faster = case.survey.chain_rows.spans.faster(np.exp(np.clip(gap, -1, 1)))
        evidence += f" At that speed the effects move: {Moves.under(case.survey, faster).text}."
    advice = "Check the rates and their unit of time. Noise of another shape can do this too."
    return [warning("speed", "The estimates may be biased by wrong rates.", evidence, advice)]


CHECK = Check("speed", when, check)


def _log_speed(likelihood: Likelihood, theta: Floats) -> tuple[float, float] | None:
    """Estimate the log of a factor common to all rates, with its error, if that can be done.

    This is Neyman's C(α) test: the factor's score, less what the other parameters could absorb.
    `theta` is an estimate from the same likelihood.
    """
    rows = likelihood.rows

    def at(factor: Floats) -> Likelihood:
        return likelihood.on(replace(rows, spans=rows.spans.faster(factor[0])))

    one = np.ones(1)
    if len(rows) < ROWS_A_PARAMETER * len(theta) or at(one + _STEP).obstacle:
        return None
    point = Draws.of(rows.layout, theta[None])
    (score,) = derivatives(lambda by: at(by).pointwise(point)[0], one, _STEP, central=True)
    others = np.linalg.qr(likelihood.scores(theta))[0]
    score -= others @ (score @ others)
    size = float(np.linalg.norm(group_sums(score, rows.group)))
    information = float(score @ score)
    return (float(score.sum()) / information, size / information) if size > 0 else None
