"""Whether the noise and the sojourn randomness add up to the spread that is there."""

from __future__ import annotations

import numpy as np
from scipy import special

from mmlr_bayes._display import number
from mmlr_bayes.checks.case import Case
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.findings import BOUND, GROSS, LEVEL, Finding
from mmlr_bayes.likelihood.moments import variance_parts

# A smaller gap, as a log ratio, is not worth a warning however sure it is.
_MATTERS = 0.1


def check(case: Case) -> list[Finding]:
    """Hold the variance split's total against the paper's σ̂²."""
    assert case.simulated
    gls = case.gls
    if gls is None or len(case.rows) < 10 * len(gls.coefficients) or not gls.rss > 0:
        return []
    draws = case.simulated()
    noise, spread = variance_parts(case.rows, draws[:: -(-len(draws) // 400)])
    totals = noise + spread
    squares = ((gls.residual * gls.sd) ** 2 / case.rows.weight_time)[:, None]
    paper = squares.sum() / (len(squares) - len(gls.coefficients) - 1)
    name = "for the paper's sigma^2" if case.rows.layout.family.linear else "in the residuals"
    error = squares.std() / squares.mean() * widening(squares, case.rows.group)[0]
    gap = np.log(totals.mean() / paper)
    sd = np.hypot(error / np.sqrt(len(squares)), np.log(totals).std())
    figures = f"{number(totals.mean())}, against {number(paper)} {name}"
    robust = case.likelihood and not case.likelihood.by_row
    by_likelihood = case.rows.layout.family.noise_by_likelihood
    if abs(gap) < max(-special.ndtri(LEVEL / 2) * sd, _MATTERS):
        if robust and not by_likelihood:
            message = (
                "A robust fit is made to give a variance split that adds up, within its error, so "
                f"that is no test of it. Its total is {figures}."
            )
            return [Finding("balance", "note", message)]
        if abs(gap) + BOUND * sd < np.log(GROSS):
            return [Finding("balance", "ok", f"The variance split adds up ({figures}).")]
        message = (
            f"The rows cannot tell whether the variance split adds up: its total is {figures}, "
            f"and their ratio is uncertain by a factor of {np.exp(2 * sd):.1f}."
        )
        return [Finding("balance", "note", message)]
    message = (
        "Do not trust the split of the variance into noise and sojourn randomness. It does not add "
        f"up to the spread of the data: its total is {figures}."
    )
    advice = "fit('robust') estimates the noise so that it does."
    if spread.mean() > paper:
        advice = (
            "The rates alone imply more variance than the data have: the "
            "stays may be more regular than the chain's, or the rates too slow."
        )
    elif by_likelihood:
        advice = (
            "Sigma is the one that predicts ordinary rows best, and the "
            "largest amounts are not as the family has them."
        )
    elif robust:
        advice = "A prior may be holding sigma; see prior_sensitivity()."
    return [Finding("balance", "warning", message, advice)]
