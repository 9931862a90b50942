"""What the rows say of each unit's level and of the levels' spread, by their mean and variance.

Here coefficients alone are always those of the average unit. Under a log link they hold the
levels' mean, and a `fitted` level is measured from that unit too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import totals_by
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.linear import LinearFit, Pooling
from mmlr_bayes.estimators.rate_error import rate_slopes
from mmlr_bayes.estimators.statistic import LEAST_DOF, Statistic
from mmlr_bayes.families.links import Link
from mmlr_bayes.likelihood.moments import response_variance

# So many points give the moments of a skewed posterior to three digits.
_NODES, _WEIGHTS = special.roots_hermitenorm(11)
# Under a log link, a smaller spread would lose a unit's evidence in rounding.
_LEAST_LOG_SPREAD = 0.05
_STEP = 0.01  # A difference over this much of a level is good to a percent.


class Evidence(NamedTuple):
    """Each level's log-likelihood, as a parabola with a curvature `info` and a `score` at zero.

    The score falls by `slopes` as the coefficients, and then any rates, move from the `pilot`.
    """

    info: Floats
    score: Floats
    slopes: Floats
    pilot: Floats

    def given(self, point: Any, spread: Any) -> tuple[Any, Any]:
        """Return the levels' means and sds, for arrays or tensors. `spread` keeps its axis.

        With the prior N(0, spread²), a level's posterior has the precision info + 1 / spread², and
        its mean is the score over that precision.
        """
        sd = spread * (1 + spread**2 * self.info) ** -0.5
        return sd**2 * (self.score - (point - self.pilot) @ self.slopes.T), sd

    def of_units(self, units: Ints) -> Evidence:
        """Select units. Nothing is known of those past the last."""
        known = units < len(self.info)
        info, score, slopes = (np.zeros((len(units), *part.shape[1:])) for part in self[:3])
        info[known], score[known], slopes[known] = (part[units[known]] for part in self[:3])
        return Evidence(info=info, score=score, slopes=slopes, pilot=self.pilot)


class Scatter(NamedTuple):
    """The units' own estimates scatter by the spread, and by a typical one's error, `blur`.

    The `statistic` is the logarithm of that sd, which is near normal even where the spread is zero.
    It is too low by `bias` on average.
    """

    statistic: Statistic
    blur: float
    bias: float

    def log_density(self, spread: Any, log1p: Any = np.log1p) -> Any:
        """Evaluate at spreads with a last axis of 1, or at a tensor."""
        expected = np.log(self.blur) + 0.5 * log1p((spread / self.blur) ** 2) - self.bias
        return self.statistic.log_density(expected, log1p)

    def slope(self, spread: Floats) -> Floats:
        """Return that log-density's derivative in the log of the spread."""
        total = spread**2 + self.blur**2
        return self.statistic.slope(0.5 * np.log(total) - self.bias) * spread**2 / total


class NoLevels:
    """What stands in for `Levels` in a model that has none. It changes nothing."""

    def at(self, theta: Floats) -> NoLevels:
        """Stay as it is."""
        return self

    def refitted(self, theta: Floats, linear: LinearFit) -> tuple[NoLevels, float]:
        """Take no step."""
        return self, 0.0

    def applied_to(self, rows: Rows) -> Rows:
        """Return the rows."""
        return rows

    def working(self, variance: Floats) -> tuple[Floats, None]:
        """Leave the rows independent."""
        return variance, None

    def leverage(self, linear: LinearFit) -> Floats:
        """Return the leverage through the coefficients."""
        return linear.leverage

    def scatter(self, linear: LinearFit) -> None:
        """There is no spread to estimate."""


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels at a pilot `theta`, of coefficients and noise, and at a `spread`.

    The rows' variances are multiplied by `dispersion`, in a family that has no σ to do that.
    """

    rows: Rows
    theta: Floats
    spread: float = 0.0
    dispersion: float = 1.0

    @property
    def _unit(self) -> Ints:
        assert self.rows.level is not None
        return self.rows.level

    def _by_unit(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._unit, values), dtype=float)

    @property
    def _link(self) -> Link:
        return self.rows.layout.link

    @cached_property
    def _reach(self) -> Floats:
        return self.rows.level_slopes(self.theta)

    @cached_property
    def _variances(self) -> tuple[Floats, Floats]:
        """Under a factor f, a row's variance is about a f + b f². Return a and b."""
        rows = self.rows
        variance = self.dispersion * response_variance(rows, self.theta)
        if not self._link.is_log:
            return variance, np.zeros(len(rows))
        raised = response_variance(rows.at_levels(np.full(len(rows), _STEP)), self.theta)
        power = np.log(self.dispersion * raised / variance) / _STEP
        share = np.clip(power - 1, 1e-6, 1 - 1e-6)
        return variance * (1 - share), variance * share

    @property
    def row_variance(self) -> Floats:
        """Each row's variance, for the average unit."""
        return np.asarray(np.add(*self._variances))

    @cached_property
    def _weights(self) -> Floats:
        return np.asarray(self._reach / self.row_variance)

    def _evidence(self, *, of_others: bool) -> Evidence:
        """Add up each unit's quasi-score, Σ g (y - μ) / Var[y], and its information, Σ g² / Var[y].

        Here g is the derivative of a row's mean μ in its level. With `of_others`, each row gets the
        sums over the other rows of its unit.
        """
        rows = self.rows
        weights = self._weights
        by_row = np.column_stack([self._reach, rows.y - rows.mean(self.theta)])
        by_row = np.column_stack(
            [by_row, weights * self._variances[1], rows.mean_slopes(self.theta)]
        )
        by_row = by_row * weights[:, None]
        sums = totals_by(self._unit, by_row)
        sums = sums[self._unit] - by_row if of_others else sums
        info, score, squared = sums[:, :3].T.copy()
        slopes = sums[:, 3:]
        if self._link.is_log:
            seen = info > 1e-12 * info.max()
            whole = info[seen]
            share = np.clip(squared[seen] / info[seen], 1e-6, 1 - 1e-6)
            ratio = np.maximum(1 + score[seen] / whole, 0)
            spread = max(self.spread, _LEAST_LOG_SPREAD)
            info[seen], score[seen] = _of_factors(ratio, (1 - share) / whole, share / whole, spread)
            slopes[seen] *= (info[seen] / whole)[:, None]
        return Evidence(
            info=info.clip(0), score=score, slopes=slopes, pilot=self.theta[rows.layout.beta]
        )

    @cached_property
    def evidence(self) -> Evidence:
        """What each unit's rows say of its level."""
        return self._evidence(of_others=False)

    def evidence_of_others(self) -> Evidence:
        """Find, for each row, what the other rows of its unit say."""
        return self._evidence(of_others=True)

    def slopes_in_rates(self) -> Floats:
        """Return how each unit's score falls with the rates' parameters."""

        def sums(other: Rows) -> Floats:
            return self._by_unit(self._weights * other.mean(self.theta))

        whole = self._by_unit(self._weights * self._reach).clip(1e-300)
        return np.asarray((rate_slopes(self.rows, sums) * self.evidence.info / whole).T)

    def expected(self, evidence: Evidence) -> Floats:
        """Return the levels whose drifts are the expected ones, given some evidence.

        Under the identity link these are the best linear unbiased predictors of a mixed model.
        Under a log link each is the log of its factor's posterior mean.
        """
        variance = self.spread**2 / (1 + self.spread**2 * evidence.info)
        typical = -self._link.mean_shift(self.spread**2)
        pull = evidence.score - evidence.info * typical + self._link.mean_shift(1.0)
        return np.asarray(typical + variance * pull)

    @cached_property
    def fitted(self) -> Floats:
        """Each unit's, given its rows."""
        return self.expected(self.evidence)

    def applied_to(self, rows: Rows) -> Rows:
        """Take the fitted levels as known, on these rows or on the same under other rates."""
        return rows.at_levels(self.fitted[self._unit])

    def working(self, variance: Floats) -> tuple[Floats, Pooling]:
        """Turn the average unit's row variances into the parts of the units' covariance.

        That covariance is diag(variance) + between × g g', for the derivatives g of the means in
        the level.
        """
        between = self._link.drift_variance(self.spread**2)
        variance = self.dispersion * variance + between * self._variances[1]
        info = self._by_unit(self._reach**2 / variance)
        return variance, Pooling(self._unit, self._reach, (1 + between * info) ** -0.5)

    def leverage(self, linear: LinearFit) -> Floats:
        """Return each row's leverage, through its unit's level and through the coefficients."""
        parts = self._weights * self._reach
        known = self.spread**2 * self.evidence.info
        each = known / (1 + known) / self._by_unit(parts).clip(1e-300)
        through = np.sum(linear.pooled(linear.basis) ** 2, axis=1)
        return np.asarray(np.minimum(parts * each[self._unit] + through, 1))

    @cached_property
    def _excess(self) -> Floats:
        """Each unit's Pearson dispersion: its squared residuals over the model's variances.

        The residuals are taken from the unit's own level, and the rows are weighted by their
        information.
        """
        rows = self.rows
        unit = self._unit
        a, b = self._variances
        miss = rows.y - rows.mean(self.theta)
        whole = self._by_unit(self._weights * self._reach)
        own = (self._by_unit(self._weights * miss) / whole.clip(1e-300))[unit]
        share = self._weights * self._reach / whole.clip(1e-300)[unit]
        factor = 1 + own if self._link.is_log else 1.0
        # A row that has all the say in its unit, or a unit of zeros, shows nothing.
        shown = (share < 0.99) & (factor > 1e-6)
        expected = np.where(shown, (a + b * factor) * factor * (1 - share), 1)
        return self._by_unit(share * np.where(shown, (miss - own * self._reach) ** 2 / expected, 1))

    def _moments(self, linear: LinearFit) -> Floats:
        """Return the terms of the estimating equation for spread², with a column for each unit.

        A unit's own estimate u of its level has the variance spread² + 1 / info, and the weight w
        that is one over that. The four lines are (w u)², w², w² times the variance of u's error,
        and one less the unit's leverage. The equation sets Σ (w u)² to its expectation, as
        restricted maximum likelihood does (Patterson and Thompson, 1971).
        """
        info, score, *_ = self.evidence
        kept = 1 / (1 + self.spread**2 * info)
        weight = info * kept
        residual = score * kept
        if self._link.is_log:  # The typical unit lies below the average one.
            residual -= weight * residual.sum() / weight.sum()
        along = self._reach / linear.sd
        leverage = np.sum(totals_by(self._unit, linear.basis * along[:, None]) ** 2, axis=1)
        left = np.maximum(1 - leverage / self._by_unit(along**2).clip(1e-300), 1e-6)
        return np.array([residual**2, weight**2, self._excess * weight * kept, left])

    def total_variance(self, linear: LinearFit) -> tuple[float, float]:
        """Solve that equation for the variance of the units' own estimates.

        The second result is the part of it that is their error, so spread² is the difference.
        """
        squares, weights, errors, left = self._moments(linear)
        return squares.sum() / (weights @ left), max(errors @ left / (weights @ left), 1e-300)

    def at(self, theta: Floats) -> Levels:
        """Move to other coefficients and noise."""
        return replace(self, theta=theta)

    def refitted(self, theta: Floats, linear: LinearFit) -> tuple[Levels, float]:
        """Take a step towards restricted maximum likelihood. Also give its size, in errors."""
        moved = self.at(theta).with_dispersion()
        total, blur = moved.total_variance(linear)
        spread = min(max(total - blur, 0) ** 0.5, self._link.most_spread)
        step = abs(np.log((spread**2 + blur) / (self.spread**2 + blur)))
        step += np.abs(np.log(moved.row_variance / self.row_variance)).mean()
        return replace(moved, spread=spread), float(step * np.sqrt(len(self.fitted) / 2))

    def with_dispersion(self) -> Levels:
        """In a family without σ, scale the variances up to those that the units' rows show."""
        if self.rows.layout.family.has_sigma:
            return self
        excess = np.average(self._excess, weights=np.bincount(self._unit) - 1 + 1e-9)
        return replace(self, dispersion=max(self.dispersion * float(excess), 1))

    def scatter(self, linear: LinearFit) -> Scatter:
        """Give the spread its error: a sandwich's, but no less than normal levels would have.

        A variance with ν degrees of freedom has a log whose variance is ψ'(ν/2), and whose mean is
        too low by log(ν/2) - ψ(ν/2). Here ψ is the digamma function, and ν is Satterthwaite's.
        """
        squares, weights, errors, left = self._moments(linear)
        total, blur = self.total_variance(linear)
        total = max(total, 0.01 * blur)  # Units that agree exactly would have no logarithm.
        dof = float(np.maximum((np.sqrt(weights) @ left) ** 2 / (weights @ left), 1))
        lines = (squares - (errors + (total - blur) * weights) * left) / (total * weights @ left)
        # The blur is only as sure as the noise within the units.
        within = max(len(self.rows) - int(np.count_nonzero(weights)), 1)
        normal = special.polygamma(1, dof / 2) + min(blur / total, 1) ** 2 * 2 / within
        sd = np.sqrt(max(lines @ lines * min(total / blur, 1) ** 2, normal)) / 2
        statistic = Statistic(
            value=np.array([np.log(total) / 2]),
            root=np.array([[sd]]),
            dof=np.array([max(dof, LEAST_DOF)]),
        )
        bias = (np.log(dof / 2) - special.digamma(dof / 2)) / 2
        return Scatter(statistic=statistic, blur=blur**0.5, bias=float(bias))


def _of_factors(ratio: Floats, a: Floats, b: Floats, spread: float) -> tuple[Floats, Floats]:
    """Find the parabola that gives a log factor the posterior mean and variance that it has.

    Its unit's `ratio` of seen to expected has the mean f and the variance a f + b f², and is given
    the negative binomial's likelihood for those. That is exact for counts and for gamma amounts.

    Newton's method finds the posterior's mode, and Gauss-Hermite quadrature round it the moments.
    """
    precision = spread**-2
    typical = -(spread**2) / 2
    mode = np.log((ratio + (a + b) * precision) / (1 + (a + b) * precision))
    for _ in range(50):
        factor = np.exp(mode)
        curvature = factor * (a + b * ratio) / (a + b * factor) ** 2 + precision
        step = ((ratio - factor) / (a + b * factor) - precision * (mode - typical)) / curvature
        mode += step.clip(-0.7, 0.7)  # Longer steps can swing for ever.
        if np.abs(step).max(initial=0) < 1e-8:
            break
    moves = np.outer(_NODES, curvature**-0.5)
    factor = np.exp(mode)
    rise = np.log1p(b * factor / (a + b * factor) * np.expm1(moves))
    log_density = ratio / a * (moves - rise) - rise / b + 0.5 * _NODES[:, None] ** 2
    log_density -= precision * moves * (mode - typical + moves / 2)
    weights = special.softmax(log_density + np.log(_WEIGHTS)[:, None], axis=0)
    mean = np.sum(weights * moves, axis=0)
    variance = np.sum(weights * (moves - mean) ** 2, axis=0)
    return 1 / variance - precision, (mode + mean) / variance - precision * typical
