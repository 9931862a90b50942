"""Tests of a fitted mean: for columns that it omits, and for its agreement under two weightings.

All are made on the mean linearised at a pilot, and allow for groups and for estimated rates.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.estimators.linear import LinearFit, Pooling, solve
from mmlr_bayes.estimators.rate_error import rate_slopes, with_rate_error
from mmlr_bayes.estimators.statistic import ridged_wald
from mmlr_bayes.likelihood.moments import variance_terms

# No row's working variance is below this share of the average for its length.
_LEAST_VARIANCE = 0.1
# No row is weighted as shorter than this share of a typical one. Or else a fixed amount would show
# in one or two rows alone, and pass for their error, as it did in 41 of 100 simulated data sets.
_LEAST_TIME = 0.1
# So small a share of the units' means still settles a term that is constant within units.
_BETWEEN = 1e-3


class Omitted(NamedTuple):
    """For each column: its amount and that amount's error, a p-value, and the fall in squares."""

    amount: Floats
    error: Floats
    p_value: Floats
    gain: Floats


class MeanTests:
    """The tests for some rows, at the coefficients `pilot`, with the `pooling` of any levels."""

    def __init__(self, rows: Rows, pilot: Floats, pooling: Pooling | None = None) -> None:
        from scipy import optimize  # Slow to import, and GLS does not need it.

        self._rows = rows
        self._design = rows.mean_slopes(pilot)
        mean = rows.mean(pilot)
        self._pilot = pilot
        self._kept = pooling.kept if pooling else None
        self._miss = rows.y - mean
        entered = rows.spans.entered
        # A row that is cut short by a death must not have all the say, with or without a lump.
        time = np.maximum(rows.weight_time, rows.duration + rows.duration.mean() * entered)
        time = np.maximum(time, _LEAST_TIME * np.median(time))
        self.by_time = self._solve(time, self._kept)
        squares = self.by_time.residual**2
        fitted = mean + self._design @ self.by_time.coefficients
        parts = np.column_stack([time, fitted**2, variance_terms(rows, pilot)[0]]) / time[:, None]
        parts /= parts.mean(axis=0).clip(1e-300)
        shape = parts @ optimize.nnls(parts, np.minimum(squares, np.quantile(squares, 0.99)))[0]
        shape = shape.clip(_LEAST_VARIANCE * shape.mean() + 1e-300)
        self.by_variance = self._solve(time * shape, self._kept)
        self._moves: Floats = np.empty((0, len(rows)))
        if rows.rate_law:
            slopes = rate_slopes(rows, lambda other: other.mean(pilot))
            self._moves = with_rate_error(rows, self._moves, slopes)

    def _solve(self, variance: Floats, kept: Floats | None) -> LinearFit:
        rows = self._rows
        pooling = None
        if kept is not None and rows.level is not None:
            pooling = Pooling(rows.level, rows.level_slopes(self._pilot), kept)
        names = rows.layout.names[rows.layout.beta]
        linear = solve(self._design, self._miss, variance, names, None, pooling)
        return replace(linear, group=rows.group)

    def within_units(self) -> LinearFit:
        """Solve as `by_time` does, but use the units' means only where nothing else can tell."""
        assert self._rows.level is not None
        return self._solve(self.by_time.sd**2, np.full(self._rows.level.max() + 1, _BETWEEN))

    def omitted(self, columns: Floats, given: Floats) -> Omitted:
        """Score each of some `columns`, once those that are `given` are in the mean.

        This is a score test with a sandwich variance. By the Frisch-Waugh-Lovell theorem, a
        column's amount is the regression of the residuals on what the other columns leave of it.
        """
        fit = self.by_variance
        group = self._rows.group
        basis = np.linalg.qr(np.hstack([fit.basis, fit.pooled(given / fit.sd[:, None])]))[0]
        whole = fit.pooled(columns / fit.sd[:, None])
        residual = fit.residual - basis @ (fit.residual @ basis)
        left = whole - basis @ (basis.T @ whole)
        squares = np.sum(left**2, axis=0)
        total = residual @ left
        residual = residual / np.sqrt(np.maximum(1 - np.sum(basis**2, axis=1), 0.05))
        of_rates = self._moves / fit.sd @ fit.pooled(left)
        lines = np.vstack([group_sums(left * residual[:, None], group), of_rates])
        # A column that the mean spans already cannot be tested.
        testable = squares > 1e-8 * np.sum(whole**2, axis=0)
        squares = squares.clip(1e-300)
        shares = group_sums(left**2, group) / squares
        dof = np.maximum(1 / np.sum(shares**2, axis=0).clip(1e-300) - 1, 1)
        spread = np.linalg.norm(lines, axis=0).clip(1e-300)
        p_value = 2 * special.stdtr(dof, -np.abs(total) / spread)
        amount = testable * total / squares
        error = np.where(testable, spread / squares, np.inf)
        return Omitted(
            amount=amount, error=error, p_value=np.where(testable, p_value, 1), gain=amount * total
        )

    def disagreement(self, other: LinearFit, slopes: Floats) -> float:
        """Test some combinations of the coefficients by `by_time` against another weighting.

        This is Hausman's (1978) test, with a sandwich for the covariance of the difference.
        """
        own = self.by_time
        group = self._rows.group
        reach = (own.reach / own.sd[:, None] - other.reach / other.sd[:, None]) @ slopes.T
        miss = (self._miss - self._design @ own.coefficients) / np.sqrt(
            np.maximum(1 - own.leverage, 0.05)
        )
        lines = np.vstack([group_sums(reach * miss[:, None], group), self._moves @ reach])
        statistic, rank = ridged_wald(self._miss @ reach, lines, own.influence @ slopes.T)
        spare = max(float(own.dof.min()), rank)
        return float(special.fdtrc(rank, spare, statistic / rank)) if rank else 1.0
