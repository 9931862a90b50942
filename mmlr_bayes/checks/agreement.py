"""A Hausman-type test of the exact likelihood against the paper's GLS.

GLS needs only the mean to be right. The exact likelihood needs the noise law too. If that law
is wrong, the two estimate different things.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes.checks.case import Case
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.gls import paper_solution
from mmlr_bayes.findings import LEVEL, Finding, p_text
from mmlr_bayes.likelihood.plan import exceeded_limit

_ROWS_A_COEFFICIENT = 10
# This share of GLS's own covariance is added. Where the estimators all but coincide, their
# difference is second-order and its estimated covariance would be far too small.
_RIDGE = 0.05


class Agreement(NamedTuple):
    """The test: Wald statistic, degrees of freedom, p-value, and the widest gap."""

    statistic: float
    dof: int
    p_value: float
    parameter: str
    exact: float
    gls: float

    def finding(self) -> Finding:
        """Put the result in words."""
        return _finding(self, f"Wald statistic {self.statistic:.1f}")


def _finding(test: Agreement, law: str) -> Finding:
    figures = f"{law}, {p_text(test.p_value)}"
    if test.p_value >= LEVEL:
        return Finding("agreement", "ok", f"The exact fit agrees with GLS ({figures}).")
    return Finding(
        "agreement",
        "warning",
        f"The exact fit disagrees with GLS ({figures}): {test.parameter} is {test.exact:.4g} "
        f"against {test.gls:.4g}. The noise is probably not Gaussian with the assumed "
        "variance, and that biases the exact fit.",
        "Try likelihood='moments' with noise='~ ...' or noise_by_state=True, or report GLS.",
    )


def check(case: Case) -> list[Finding]:
    """Test at the exact likelihood's mode, and leave the `Agreement` in the case."""
    found = _test(case)
    if found is None:
        message = (
            "The exact fit was not tested against GLS: that needs ten rows a coefficient, a GLS "
            "fit, and an interior mode of the exact density."
        )
        return [Finding("agreement", "note", message)]
    case.tests["agreement"] = found[0]
    return [found[1]]


def _test(case: Case) -> tuple[Agreement, Finding] | None:
    rows, layout, p = case.rows, case.rows.layout, case.rows.layout.beta.stop
    if len(rows) < _ROWS_A_COEFFICIENT * p or exceeded_limit(rows.spans):
        return None
    try:
        gls = paper_solution(rows)
    except InputError:
        return None
    if case.peak is None:  # Without a marginal score, GLS's covariance bounds the difference's.
        assert case.point is not None
        beta, influence = case.point[layout.beta], gls.influence
    else:
        peak = case.peak()
        mode, root, _ = peak.summit
        if root is None or mode.collapsed.any():
            return None
        beta = mode.point[layout.beta]
        influence = gls.influence - peak.scores @ root @ root[layout.beta].T
    # Whitening by GLS keeps the solve well conditioned whatever the units.
    whiten = np.linalg.inv(gls.root).T
    difference, own = influence @ whiten, gls.influence @ whiten
    gap = (beta - gls.coefficients) @ whiten
    cov = difference.T @ difference + _RIDGE * own.T @ own
    statistic = float(gap @ np.linalg.solve(cov, gap))
    # Hotelling's law allows for the covariance being estimated.
    spare = max(float(np.median(gls.dof)) - p + 1, p)
    ratio = statistic * spare / (p * (spare + p - 1))
    p_value = float(special.fdtrc(p, spare, ratio))
    widest = np.argmax(np.abs(beta - gls.coefficients) / np.linalg.norm(influence, axis=0))
    values = float(beta[widest]), float(gls.coefficients[widest])
    test = Agreement(statistic, p, p_value, layout.names[widest], *values)
    return test, _finding(test, f"F = {ratio:.2f} on {p} and {spare:.1f} degrees of freedom")
