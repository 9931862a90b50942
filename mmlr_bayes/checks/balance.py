"""Whether the noise and the sojourn randomness add up to the spread that is there."""

import numpy as np
from scipy import special

from mmlr_bayes._helpers.display import number
from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.findings import (
    ALPHA,
    BOUND,
    GROSS,
    ROBUST,
    ROWS_A_PARAMETER,
    SLIGHT,
    Finding,
    note,
    ok,
    warning,
)
from mmlr_bayes.likelihood.moments import variance_parts


def when(case: Case) -> Stage | None:
    """It needs hidden sojourns."""
    return Stage.IN_DIAGNOSE if case.rows.latent else None


def check(case: FittedCase) -> list[Finding]:
    """Hold the variance split's total against the paper's σ̂²."""
    survey = case.survey
    likelihood = case.likelihood
    gls = survey.gls
    if (
        gls is None
        or len(survey.rows) < ROWS_A_PARAMETER * len(gls.coefficients)
        or not gls.rss > 0
    ):
        return []
    draws = case.simulated()
    parts = variance_parts(survey.rows, draws[evenly(len(draws), 400)])
    totals = parts.sum(axis=0)
    miss = survey.rows.y - survey.rows.mean(gls.coefficients)
    miss = miss if gls.pooling else gls.residual * gls.sd
    squares = (miss**2 / survey.rows.weight_time)[:, None]
    paper = squares.sum() / (len(squares) - len(gls.coefficients) - 1)
    name = "for the paper's sigma^2" if survey.rows.layout.family.normal else "in the residuals"
    error = squares.std() / squares.mean() * widening(squares, survey.rows.group)[0]
    gap = np.log(totals.mean() / paper)
    sd = np.hypot(error / np.sqrt(len(squares)), np.log(totals).std())
    figures = f"{number(totals.mean())}, against {number(paper)} {name}"
    robust = likelihood and not likelihood.by_row
    by_likelihood = survey.rows.layout.family.noise_by_likelihood
    if abs(gap) < max(-special.ndtri(ALPHA / 2) * sd, SLIGHT):
        if robust and not by_likelihood:
            headline = "A robust fit is made to give a variance split that adds up."
            evidence = f"It does, within its error, but that is no test. Its total is {figures}."
            return [note("balance", headline, evidence, routine=True)]
        if abs(gap) + BOUND * sd < np.log(GROSS):
            return [ok("balance", f"The variance split adds up ({figures}).")]
        headline = "The rows cannot tell whether the variance split adds up."
        ratio = f"their ratio is uncertain by a factor of {np.exp(2 * sd):.1f}"
        return [note("balance", headline, f"Its total is {figures}, and {ratio}.")]
    share = totals.mean() / paper
    headline = f"Do not trust the split of the variance, whose parts add up to {share:.0%} of it."
    evidence = f"It does not add up to the spread of the data: its total is {figures}."
    if parts[1].mean() > paper:
        advice = (
            "The rates alone imply more variance than the data have: the stays may be more regular "
            "than the chain's, or the rates too slow."
        )
    elif by_likelihood:
        advice = (
            "Sigma is the one that predicts ordinary rows best, and the largest amounts are not as "
            "the family has them."
        )
    elif robust:
        advice = "A prior may be holding sigma; ⟦see prior_sensitivity()¦priors are set in Python⟧."
    else:
        advice = "⟦fit('robust')⟧ estimates the noise so that it does."
        return [warning("balance", headline, evidence, advice, refit=ROBUST)]
    return [warning("balance", headline, evidence, advice, limit=True)]


CHECK = Check("balance", when, check, affects=("predictions",))
