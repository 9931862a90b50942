"""The paper's generalised least squares, and its variance-weighted improvement."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import data_scales
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.estimators.levels import Levels, Scatter
from mmlr_bayes.estimators.linear import LinearFit, design_leverage, solve
from mmlr_bayes.estimators.noise import Residuals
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
    levels: Levels | None = None

    def given(self, rows: Rows) -> Rows:
        """Take any fitted levels as known."""
        return self.levels.applied_to(rows) if self.levels else rows

    @property
    def scatter(self) -> Scatter | None:
        """The statistic for any levels' spread."""
        return self.levels.scatter(self.linear) if self.levels else None

    @property
    def leverage(self) -> Floats:
        """Each row's, through any level too."""
        return self.levels.leverage(self.linear) if self.levels else self.linear.leverage


def require_rows(rows: Rows, parameters: int, method: str) -> None:
    """Refuse a frequentist fit that would have no residual left."""
    if len(rows) <= parameters:
        layout = rows.layout
        raise InputError(
            f"{method} needs at least {parameters + 1} rows for the terms {listing(layout.terms)} "
            f"in {len(layout.active)} state(s), and there are {len(rows)}. Remove terms, list "
            "some in ⟦shared=⟧, or use ⟦fit()⟧, whose priors make up for few rows."
        )


def paper_solution(rows: Rows) -> LinearFit:
    """Solve the paper's formula (10), which is (7) if measured and (3) with one state."""
    require_rows(rows, rows.layout.beta.stop + 1, "GLS")
    names = rows.layout.names[rows.layout.beta]
    design = rows.by_coefficient(rows.tally_mean)
    linear = solve(design, rows.free_response, rows.weight_time, names)
    return replace(linear, group=rows.group)


def mean_solution(rows: Rows) -> LinearFit:
    """Fit the mean alone: as the paper does or, with a log link or levels, by the quasi-score."""
    paper = paper_solution(rows)
    return paper if rows.layout.family.linear and rows.level is None else reweight(rows).linear


def solution(rows: Rows, linear: LinearFit) -> Floats:
    """Solve a fit's linearised equations. That moves a pilot's coefficients, and no others."""
    return linear.coefficients + linear.effect_of(rows.y - rows.mean(linear.coefficients))


def paper_variance(linear: LinearFit) -> float:
    """Return the paper's σ̂², formula (8)."""
    return linear.rss / (len(linear.residual) - len(linear.coefficients) - 1)


def fit_by_duration(rows: Rows) -> Estimate:
    """Fit the paper's estimator."""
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
    if scatter is None:
        return estimate
    (value, root, dof), blur, bias = scatter
    cov = np.pad(estimate.cov, (0, 1))
    slopes = estimate.slopes
    cov[-1, -1] = root.item() ** 2
    return replace(
        estimate, free=np.append(estimate.free, np.maximum(value, np.log(blur))), cov=cov,
        blur=blur, bias=np.append(estimate.bias, -bias), dof=np.append(estimate.dof, dof),
        slopes=None if slopes is None else np.pad(slopes, ((0, 0), (0, 1))),
    )  # fmt: skip


def shift_in_beta(linear: LinearFit, rows: Rows) -> Floats:
    """Return how the coefficients move, up to a constant, when other rates move the means."""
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
    """Alternate between the coefficients and the variances that they imply.

    Under a log link the solution is the regression that is linearised at its coefficients. With
    no `anchor`, those are a pilot whose drifts are kept from zero. With levels they are the average
    unit's.
    """
    layout = rows.layout
    scales = data_scales(rows)
    names = layout.names[layout.beta]
    straight = layout.family.linear
    design = rows.mean_slopes(scales.centre)
    prop = None if straight or anchor else _Prop.under(rows)

    def regress(beta: Floats, variance: Floats) -> LinearFit:
        variance, pooling = levels.working(variance) if levels else (variance, None)
        if straight:
            return solve(design, rows.free_response, variance, names, anchor, pooling)
        slopes = rows.mean_slopes(beta)  # A step of Gauss and Newton.
        y = rows.y - rows.mean(beta) + slopes @ beta
        return solve(slopes, y, variance, names, anchor, pooling)

    levels: Levels | None = None
    rough = scales.sigma**2 * (rows.weight_time if straight else rows.mean(scales.centre) ** 2)
    linear = regress(scales.centre, rough + IDLE_VARIANCE)
    beta = linear.coefficients if straight else scales.centre
    noise = Residuals(rows, beta, linear.leverage, scales).fit()
    if rows.level is not None:
        levels = Levels(rows, layout.constrain(np.append(beta, noise)))
    damping = 1.0
    step = np.zeros_like(beta)
    size = np.zeros_like(beta)
    unsettled = 0.0
    for _ in range(rounds if straight and not levels else max(rounds, _LEAST_ROUNDS)):
        beta = beta + damping * step
        previous = size
        given = rows
        leverage = linear.leverage
        if levels:
            moved = replace(levels, theta=layout.constrain(np.append(beta, noise)))
            given = moved.applied_to(rows)
            leverage = moved.leverage(linear)
        noise = Residuals(given, beta, leverage, scales).fit(noise)
        theta = layout.constrain(np.append(beta, noise))
        variance = response_variance(rows, theta)
        if levels:
            levels, unsettled = levels.refitted(theta, linear)
        if straight and layout.lumps:  # Real lumps vary, however short their rows are.
            variance += (rows.sigma(theta) ** 2).mean(axis=1) * (rows.weight_time - rows.duration)
        linear = regress(beta, variance)
        step = prop.step(linear, rows.y - rows.mean(beta)) if prop else linear.coefficients - beta
        size = step / np.linalg.norm(linear.root, axis=1)
        if np.abs(size).max() < _TOLERANCE and unsettled < _SPREAD_TOLERANCE:
            break
        # Plain iteration can swing between two answers for ever.
        swinging = size @ previous < -0.5 * (previous @ previous)
        damping = damping / 2 if swinging else min(1.0, 1.1 * damping)
        if not straight:  # No drift or lump moves by more than a factor of e in a round.
            step /= max(np.abs(rows.x @ step[layout.cells]).max(), *np.abs(step[layout.lump]), 1)
    beta = linear.coefficients if straight else beta
    linear = replace(linear, coefficients=beta, group=rows.group)
    return Reweighted(linear, noise, bool(max(*np.abs(size), unsettled) < _SETTLED), levels)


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
        root = linear.root
        score = linear.pooled(residual / linear.sd) @ linear.basis + self.score @ root
        return root @ np.linalg.solve(np.eye(len(root)) + root.T @ self.curvature @ root, score)


def _estimate(
    weights: str, linear: LinearFit, influence: Floats, noise: Floats, noise_cov: Floats
) -> Estimate:
    p = len(linear.coefficients)
    q = len(noise)
    cov = np.zeros((p + q, p + q))
    cov[:p, :p] = influence.T @ influence
    cov[p:, p:] = noise_cov
    spare = len(linear.residual) - p if linear.group is None else linear.group.max()
    dof = np.append(linear.dof, np.full(q, spare))
    free = np.append(linear.coefficients, noise)
    return Estimate(weights, free, np.zeros(p + q), cov, dof, linear.rss)


WEIGHTS = {"duration": fit_by_duration, "variance": fit_by_variance}
