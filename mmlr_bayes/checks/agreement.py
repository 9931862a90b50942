"""A Hausman-type test of the exact likelihood against a fit of the mean alone.

GLS needs only the mean to be right. The exact likelihood needs the shape of the noise too. If that
is wrong, the two estimate different things.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.gls import shift_in_beta, solution
from mmlr_bayes.estimators.grouping import add_by_group
from mmlr_bayes.estimators.mle import Search
from mmlr_bayes.estimators.rate_error import given_rates, with_rate_error
from mmlr_bayes.estimators.statistic import ridged_wald
from mmlr_bayes.families.family import Family
from mmlr_bayes.findings import (
    ALPHA,
    BOUND,
    ROBUST,
    ROWS_A_PARAMETER,
    Finding,
    note,
    ok,
    p_text,
    warning,
)
from mmlr_bayes.likelihood.plan import exceeded_limit

# A gap of fewer standard errors is not singled out, as chance gives one in twenty.
_SURE = 2.0
# Agreement means something if it rules out a gap of this share of the states' typical drift.
_CLOSE = 0.25


class Agreement(NamedTuple):
    """The test: Wald statistic, degrees of freedom, p-value, and the weightiest gap.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
    >>> test = mb.Model("y ~ 1", rows, env).fit_mle().agreement
    >>> agrees = test.p_value > 0.01
    >>> test.dof
    2
    """

    statistic: float
    dof: int
    p_value: float
    parameter: str
    exact: float
    gls: float

    def finding(self) -> Finding:
        """Put the result in words.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> mb.Model("y ~ 1", rows, env).fit_mle().agreement.finding().check
        'agreement'
        """
        return _finding(self, f"Wald statistic {self.statistic:.1f}")


def _finding(
    test: Agreement, statistic: str, gap: str = "", unseen: float = 0, family: Family | None = None
) -> Finding:
    """`unseen` is the largest gap in a drift, as a share, that the rows do not rule out."""
    figures = f"{statistic}, {p_text(test.p_value)}"
    other = "GLS"
    noise = "Gaussian"
    richer = "⟦noise_by_state=True⟧"
    if family and not family.normal:
        other = "the robust estimate"
        noise = family.name.replace("_", " ")
        richer = "⟦noise=⟧"
        richer = richer if family.has_sigma else "⟦family='negative_binomial'⟧"
    if test.p_value >= ALPHA and unseen > _CLOSE:
        headline = "The rows cannot tell whether the exact fit is biased."
        evidence = (
            f"It differs from {other} by no more than chance, but a gap of {unseen:.0%} of a "
            f"typical drift could go unseen ({figures})."
        )
        return note("agreement", headline, evidence, test=test)
    if test.p_value >= ALPHA:
        return ok("agreement", f"The exact fit agrees with {other} ({figures}).", test=test)
    gap = gap or f"{test.parameter} is {test.exact:.4g} against {test.gls:.4g}"
    return warning(
        "agreement",
        f"The estimates are probably biased: the exact fit disagrees with {other}.",
        f"That is a sign that the noise is not {noise} with the assumed variance. Here {gap} "
        f"({figures}).",
        "Use ⟦fit('robust')⟧, which trusts only the mean. A richer noise model, as with "
        f"{richer}, may leave much of the bias.",
        refit=ROBUST,
        test=test,
    )


def when(case: Case) -> Stage | None:
    """It is for an exact fit. A posterior with a mode to search for is tested before its draws."""
    if not case.trusts_shape:
        return None
    return Stage.BEFORE_FIT if case.bayesian and case.search else Stage.WITH_FIT


def check(case: Case) -> list[Finding]:
    """Test at the exact likelihood's mode or, if that cannot be searched for, at the estimate."""
    headline = "A bias from noise of the wrong shape could go unseen."
    evidence = (
        "The exact fit was not tested against GLS. That test needs ten rows and two groups for "
        "each coefficient, and a proper maximum of the exact likelihood."
    )
    point = case.point if isinstance(case, FittedCase) else None
    return [_test(case.survey, case.search, point) or note("agreement", headline, evidence)]


CHECK = Check("agreement", when, check, affects=("effects", "forecasts"))


def enough_rows(rows: Rows) -> bool:
    """Tell whether tests at the mode mean anything."""
    return len(rows) >= ROWS_A_PARAMETER * rows.layout.beta.stop


def _test(
    survey: Survey, find: Callable[[], Search] | None, point: Floats | None
) -> Finding | None:
    """Hold the exact fit's β against GLS's by Hausman's (1978) statistic, if the rows allow that.

    The covariance of their difference is a sandwich of both estimators' influences.
    """
    rows = survey.rows
    layout = rows.layout
    p = layout.beta.stop
    if not enough_rows(rows) or exceeded_limit(rows.spans) or survey.gls is None:
        return None
    gls = survey.gls
    if len(gls.influence) < 2 * p:  # The groups are too few for a covariance of this size.
        return None
    if find is None:  # Without a marginal score, GLS's covariance bounds the difference's.
        assert point is not None
        beta = rows.for_average(point)[layout.beta]
        influence = gls.influence
    else:
        search = find()
        mode, root, _ = search.best_mode
        if root is None or mode.collapsed.any():
            return None
        beta = mode.point[layout.beta]
        # Under a log link, this takes the mode's error to the scale of the linearised mean.
        moves = gls.reach.T / gls.sd @ rows.mean_slopes(beta) @ root[layout.beta]
        influence = add_by_group(gls.influence, -search.scores @ root @ moves.T, rows.group)

        def gap_under(other: Rows) -> Floats:
            slope = search.likelihood.on(other).value_and_gradient(search.theta)[1]
            return np.asarray(shift_in_beta(gls, other) - moves @ (slope @ root))

        influence = with_rate_error(rows, *given_rates(rows, influence, gap_under))
    # Whitening by GLS keeps the solve well conditioned whatever the units.
    whiten = np.linalg.inv(gls.root).T
    gaps = gls.effect_of(rows.mean(beta) - rows.y)
    statistic, _ = ridged_wald(gaps @ whiten, influence @ whiten, gls.influence @ whiten)
    # Hotelling's distribution allows for the covariance being estimated.
    spare = max(float(np.median(gls.dof)) - p + 1, p)
    ratio = statistic * spare / (p * (spare + p - 1))
    p_value = float(special.fdtrc(p, spare, ratio))
    by_term = np.sqrt(np.mean(rows.x**2, axis=0))
    size = np.full(p, 1 if layout.link.is_log else 1 / rows.duration.mean())
    size[layout.cells] = by_term[:, None]
    worst = _most_important(gaps, influence, size)
    test = Agreement(
        statistic=statistic,
        dof=p,
        p_value=p_value,
        parameter=layout.names[worst],
        exact=float(beta[worst]),
        gls=float(solution(rows, gls)[worst]),
    )
    said = f"F = {ratio:.2f} on {p} and {spare:.1f} degrees of freedom"
    gap, unseen = _gap_in_drift(survey, beta, influence)
    return _finding(test, said, gap, unseen, layout.family)


def _most_important(gaps: Floats, influence: Floats, size: Floats) -> int:
    """Choose the gap that moves a drift most, among those too large for chance if any are."""
    z = np.abs(gaps) / np.linalg.norm(influence, axis=0).clip(1e-300)
    return int(np.argmax(np.abs(gaps) * size * (z > _SURE) if z.max() > _SURE else z))


def _gap_in_drift(survey: Survey, exact: Floats, influence: Floats) -> tuple[str, float]:
    """Describe the average drift that differs most, unless by chance, and bound all the gaps."""
    assert survey.gls
    ours = survey.drifts.values(exact[None])[0]
    theirs = survey.gls_drifts[0]
    lines = influence @ survey.drifts.slopes(survey.gls.coefficients).T
    gaps = np.abs(ours - theirs)
    error = np.linalg.norm(lines, axis=0)
    typical = np.sqrt(np.mean(ours[survey.rows.layout.live] ** 2))
    unseen = float((gaps + BOUND * error).max() / max(typical, 1e-300))
    j = _most_important(gaps, lines, np.ones(len(ours)))
    if gaps[j] <= _SURE * error[j]:
        return "", unseen
    state = survey.rows.layout.states[j]
    share = f" ({ours[j] / theirs[j] - 1:+.0%})" if ours[j] * theirs[j] > 0 else ""
    return f"the average drift in {state!r} is {ours[j]:.4g} against {theirs[j]:.4g}{share}", unseen
