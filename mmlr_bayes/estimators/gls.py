"""GLS with its standard errors: under the paper's weights, and under the rows' true variances."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import data_scales
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.estimators.levels import Levels, NoLevels, Scatter
from mmlr_bayes.estimators.linear import LinearFit, design_leverage, solve
from mmlr_bayes.estimators.noise import Residuals
from mmlr_bayes.estimators.paper import paper_solution, paper_variance, require_rows
from mmlr_bayes.estimators.rate_error import given_rates, rate_slopes
from mmlr_bayes.likelihood.moments import IDLE_VARIANCE, response_variance

_MOST_ROUNDS = 300
# Convergence, in standard errors of the coefficients.
_TOLERANCE = 1e-5
# Weights that still move the coefficients by less than this have settled well enough.
_SETTLED = 0.1
# The spread settles to this share of its error, which is all that moves the coefficients.
_SPREAD_TOLERANCE = 1e-3
# A log link or levels start further from the answer than a pilot's few rounds can go.
_LEAST_ROUNDS = 40


class Reweighted(NamedTuple):
    """The last round of variance weighting."""

    linear: LinearFit
    noise: Floats
    converged: bool
    levels: Levels | NoLevels = NoLevels()

    def given(self, rows: Rows) -> Rows:
        """Take any fitted levels as known."""
        return self.levels.applied_to(rows)

    @property
    def scatter(self) -> Scatter | None:
        """The statistic for any levels' spread."""
        return self.levels.scatter(self.linear)

    @property
    def leverage(self) -> Floats:
        """Each row's, through any level too."""
        return self.levels.leverage(self.linear)


def mean_solution(rows: Rows) -> LinearFit:
    """Fit the mean alone: as the paper does or, with a log link or levels, by the quasi-score."""
    paper = paper_solution(rows)
    if rows.layout.link.is_log or rows.level is not None:
        return reweight(rows).linear
    return paper


def solution(rows: Rows, linear: LinearFit) -> Floats:
    """Solve a fit's linearised equations. That moves a pilot's coefficients, and no others."""
    return linear.coefficients + linear.effect_of(rows.y - rows.mean(linear.coefficients))


def fit_by_duration(rows: Rows) -> Estimate:
    """Fit the paper's estimator, and give it standard errors.

    Those of β are a sandwich's, as σ²t is not the rows' true variance. That of log σ̂ comes from
    the variance of the squared residuals, by the delta method.
    """
    linear = paper_solution(rows)
    squares = linear.residual**2
    tiny = float(np.finfo(float).tiny)
    log_sigma = 0.5 * np.log(max(paper_variance(linear), tiny))
    log_sigma_variance = np.var(squares / max(linear.rss, tiny)) * len(rows) / 4
    if rows.group is not None:
        log_sigma_variance *= widening(squares[:, None], rows.group)[0] ** 2
    influence, slopes = given_rates(rows, linear.influence, partial(shift_in_beta, linear))
    estimate = _estimate(
        "duration", linear, influence, np.array([log_sigma]), np.array([[log_sigma_variance]])
    )
    slopes = None if slopes is None else np.pad(slopes, ((0, 0), (0, 1)))
    scatter = None if rows.level is None else reweight(rows).scatter
    return _with_spread(replace(estimate, slopes=slopes), scatter)


def _with_spread(estimate: Estimate, scatter: Scatter | None) -> Estimate:
    """Append the statistic for the levels' spread, as independent of the rest and of the rates."""
    if scatter is None:
        return estimate
    statistic = scatter.statistic
    slopes = estimate.slopes
    return replace(
        estimate,
        free=np.append(estimate.free, np.maximum(statistic.value, np.log(scatter.blur))),
        bias=np.append(estimate.bias, -scatter.bias),
        cov=_side_by_side(estimate.cov, statistic.root**2),
        dof=np.append(estimate.dof, statistic.dof),
        slopes=None if slopes is None else np.pad(slopes, ((0, 0), (0, 1))),
        blur=scatter.blur,
    )


def _side_by_side(first: Floats, second: Floats) -> Floats:
    """Join the covariances of two independent vectors."""
    cov = np.pad(first, (0, len(second)))
    cov[len(first) :, len(first) :] = second
    return cov


def shift_in_beta(linear: LinearFit, rows: Rows) -> Floats:
    """Return how the coefficients move, up to a constant, when other rates move the means.

    That is -(D'WD)⁻¹ D'W μ, where μ holds the means of these `rows` at the fit's coefficients.
    """
    return -linear.effect_of(rows.mean(linear.coefficients))


def weighted_slopes(rows: Rows, anchor: tuple[Floats, Floats]) -> Floats:
    """Differentiate weighted GLS in the rates, for a fit that has no derivative of its own."""
    linear = reweight(rows, anchor, 3).linear
    layout = rows.layout
    slopes = rate_slopes(rows, partial(shift_in_beta, linear))
    return np.pad(slopes, ((0, 0), (0, layout.size - layout.beta.stop)))


def fit_by_variance(rows: Rows) -> Estimate:
    """Weight each row by σ²t + r'Cr, and iterate."""
    paper_solution(rows)
    require_rows(rows, rows.layout.size, "Variance-weighted GLS")
    weighted = reweight(rows)
    return replace(with_noise(rows, weighted.linear, weighted), converged=weighted.converged)


def with_noise(rows: Rows, linear: LinearFit, weighted: Reweighted | None = None) -> Estimate:
    """Join a solution with the noise and the spread of a `weighted` fit, or the noise it leaves."""
    beta = linear.coefficients
    scales = data_scales(rows)
    if weighted is None and rows.level is not None:
        weighted = reweight(rows)
    source = weighted or Reweighted(linear, np.empty(0), True)
    leverage = source.leverage

    def moved(fit: LinearFit, other: Rows) -> Floats:
        return fit.coefficients + shift_in_beta(fit, other) - shift_in_beta(fit, rows)

    residuals = Residuals(source.given(rows), source.linear.coefficients, leverage, scales)
    fitted = weighted.noise if weighted else residuals.fit()

    def refit(other: Rows) -> Floats:
        left = Residuals(source.given(other), moved(source.linear, other), leverage, scales)
        return np.append(moved(linear, other), left.fit(fitted))

    lines, slopes = given_rates(rows, np.pad(linear.influence, ((0, 0), (0, len(fitted)))), refit)
    noise_cov = residuals.uncertainty(fitted)[0]
    estimate = _estimate("variance", linear, lines[:, : len(beta)], fitted, noise_cov)
    return _with_spread(replace(estimate, slopes=slopes), source.scatter)


def reweight(
    rows: Rows, anchor: tuple[Floats, Floats] | None = None, rounds: int = _MOST_ROUNDS
) -> Reweighted:
    """Fit the mean by iteratively reweighted least squares, with the weights 1 / Var[y].

    This solves the quasi-score equations Σ_i (∂μ_i/∂β) (y_i - μ_i) / Var[y_i] = 0 (Wedderburn,
    1974), in turn with those of the noise and of any levels. Under a log link the solution is the
    regression that is linearised at its coefficients. With no `anchor`, those are a pilot whose
    drifts are kept from zero. With levels they are the average unit's.
    """
    layout = rows.layout
    scales = data_scales(rows)
    names = layout.names[layout.beta]
    is_log = layout.link.is_log
    design = rows.mean_slopes(scales.centre)
    prop = _Prop.under(rows) if is_log and not anchor else None
    levels: Levels | NoLevels = NoLevels()

    def regress(beta: Floats, variance: Floats) -> LinearFit:
        variance, pooling = levels.working(variance)
        if not is_log:
            return solve(design, rows.free_response, variance, names, anchor, pooling)
        slopes = rows.mean_slopes(beta)  # A step of Gauss and Newton.
        y = rows.y - rows.mean(beta) + slopes @ beta
        return solve(slopes, y, variance, names, anchor, pooling)

    def joined(beta: Floats, noise: Floats) -> Floats:
        return layout.constrain(np.append(beta, noise))

    rough = scales.sigma**2 * (rows.mean(scales.centre) ** 2 if is_log else rows.weight_time)
    linear = regress(scales.centre, rough + IDLE_VARIANCE)
    beta = scales.centre if is_log else linear.coefficients
    noise = Residuals(rows, beta, linear.leverage, scales).fit()
    if rows.level is not None:
        levels = Levels(rows, joined(beta, noise))
    if is_log or rows.level is not None:
        rounds = max(rounds, _LEAST_ROUNDS)

    damping = 1.0
    step = np.zeros_like(beta)
    size = np.zeros_like(beta)
    unsettled = 0.0
    for _ in range(rounds):
        beta = beta + damping * step
        moved = levels.at(joined(beta, noise))
        noise = Residuals(moved.applied_to(rows), beta, moved.leverage(linear), scales).fit(noise)
        theta = joined(beta, noise)
        levels, unsettled = levels.refitted(theta, linear)
        linear = regress(beta, _working_variance(rows, theta))

        step = prop.step(linear, rows.y - rows.mean(beta)) if prop else linear.coefficients - beta
        previous = size
        size = step / np.linalg.norm(linear.root, axis=1)
        if np.abs(size).max() < _TOLERANCE and unsettled < _SPREAD_TOLERANCE:
            break
        # Plain iteration can swing between two answers for ever.
        swinging = size @ previous < -0.5 * (previous @ previous)
        damping = damping / 2 if swinging else min(1.0, 1.1 * damping)
        longest = max([np.abs(rows.x @ step[layout.cells]).max(), *np.abs(step[layout.lump])])
        step /= max(longest / layout.link.longest_step, 1)

    beta = beta if is_log else linear.coefficients
    return Reweighted(
        linear=replace(linear, coefficients=beta, group=rows.group),
        noise=noise,
        converged=bool(max(*np.abs(size), unsettled) < _SETTLED),
        levels=levels,
    )


def _working_variance(rows: Rows, theta: Floats) -> Floats:
    """Return Var[y], and more for a Gaussian lump, since real ones vary even in a short row."""
    variance = response_variance(rows, theta)
    if rows.layout.family.normal and rows.layout.lumps:
        variance += (rows.sigma(theta) ** 2).mean(axis=1) * (rows.weight_time - rows.duration)
    return variance


class _Prop(NamedTuple):
    """The score and curvature of one imagined event for each coefficient, spread over the rows.

    Under a log link a drift of zero is infinitely far away. This holds it about a standard error
    above zero, and moves a drift that is well known by a small share of its error.
    """

    score: Floats
    curvature: Floats

    @classmethod
    def under(cls, rows: Rows) -> _Prop:
        layout = rows.layout
        weighted = rows.x.T * design_leverage(rows.x)
        by_state = np.eye(layout.beta.stop)[layout.cells.T]
        lumps = 1.0 * (np.arange(layout.beta.stop) >= layout.lump.start)
        curvature = (by_state.swapaxes(1, 2) @ (weighted @ rows.x) @ by_state).sum(axis=0)
        return cls(weighted.sum(axis=1) @ by_state.sum(axis=0) + lumps, curvature + np.diag(lumps))

    def step(self, linear: LinearFit, residual: Floats) -> Floats:
        """Return a step of Fisher scoring, (D'WD + curvature)⁻¹ (D'W residual + score)."""
        root = linear.root
        score = linear.pooled(residual / linear.sd) @ linear.basis + self.score @ root
        return root @ np.linalg.solve(np.eye(len(root)) + root.T @ self.curvature @ root, score)


def _estimate(
    weights: str, linear: LinearFit, influence: Floats, noise: Floats, noise_cov: Floats
) -> Estimate:
    p = len(linear.coefficients)
    q = len(noise)
    cov = _side_by_side(influence.T @ influence, noise_cov)
    spare = len(linear.residual) - p if linear.group is None else linear.group.max()
    dof = np.append(linear.dof, np.full(q, spare))
    free = np.append(linear.coefficients, noise)
    return Estimate(
        variant=weights, free=free, bias=np.zeros(p + q), cov=cov, dof=dof, criterion=linear.rss
    )


WEIGHTS = {"duration": fit_by_duration, "variance": fit_by_variance}
