"""The distribution of the estimating equations under a log link, as a function of the coefficients.

A normal in the log drifts would be flat upwards, too, where a drift is near zero. Weighted sums of
the responses are near normal whatever the drifts are, and the drifts say what they should come to.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.resampling import resample
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.linear import LinearFit, design_leverage
from mmlr_bayes.estimators.statistic import Statistic, log_t

# Three times the usual rule for a regression.
_LEAST_POINTS = 300
_POINTS_A_TERM = 30
# A sum keeps this share of its variance, however small the drifts are.
_LEAST_VARIANCE = 0.05


class Equations(NamedTuple):
    """Sums of the responses that were `seen`, scaled to be independent t variables.

    The drifts at `points` of the regressors, times `in_mean`, give the sums' means. The variance of
    counts grows with their mean, so the sums' is `fixed` plus the drifts times `in_variance`. In
    both, the lumps follow the drifts. `offset` is added to the points' log drifts.
    """

    seen: Floats
    dof: Floats
    points: Floats
    offset: Floats
    in_mean: Floats
    in_variance: Floats
    fixed: Floats
    lumps: int

    @classmethod
    def of(cls, rows: Rows, linear: LinearFit, estimate: Statistic) -> Equations:
        """Take the sums ``linear.effect_of(y)``, whose weights stay as they are at its pilot."""
        layout = rows.layout
        whiten = np.linalg.inv(estimate.root).T
        weights = linear.reach / linear.sd[:, None] @ whiten
        times = rows.sojourn_mean
        drifts = rows.drift(linear.coefficients)
        kept, factor = _stand_ins(rows.x, linear.leverage)
        exposure = (factor[:, None] * times[kept])[:, layout.live, None]
        in_mean = exposure * weights[kept, None]
        in_variance = in_mean * weights[kept, None] * layout.family.discrete
        # The stand-ins are adjusted to give the means and their slopes exactly, at the pilot.
        terms = np.column_stack([np.ones(len(rows)), rows.x / np.abs(rows.x).max(axis=0)]).T
        for place, j in enumerate(np.flatnonzero(layout.live) if len(kept) < len(rows) else ()):
            sampled = terms[:, kept] * drifts[kept, j]
            scale = np.sqrt(factor / drifts[kept, j])
            lacking = terms * (drifts[:, j] * times[:, j]) @ weights - sampled @ in_mean[:, place]
            change = np.linalg.lstsq(sampled * scale, lacking, rcond=1e-10)[0]
            in_mean[:, place] += scale[:, None] * change
        in_mean = in_mean.reshape(-1, len(whiten))
        in_variance = in_variance.reshape(-1, len(whiten))
        in_mean = np.vstack([in_mean, rows.counts.T @ weights])
        in_variance = np.vstack([in_variance, rows.counts.T @ weights**2 * layout.family.discrete])
        pilot = np.append(drifts[kept][:, layout.live], rows.lumps(linear.coefficients))
        fixed = np.maximum(1 - pilot @ in_variance, _LEAST_VARIANCE)
        offset = np.zeros(len(kept)) if rows.offset is None else rows.offset[kept]
        return cls(
            seen=rows.y @ weights,
            dof=estimate.dof,
            points=rows.x[kept],
            offset=offset[:, None],
            in_mean=in_mean,
            in_variance=in_variance,
            fixed=fixed,
            lumps=len(layout.lumps),
        )

    def log_density(self, table: Any, lumps: Any, exp: Any = np.exp, log1p: Any = np.log1p) -> Any:
        """Evaluate at term × active state tables of coefficients and log lumps, or at tensors."""
        drift = exp(self.points @ table + self.offset)
        count = len(self.in_mean) - self.lumps
        drift = drift.ravel() if drift.ndim == 2 else drift.reshape(len(drift), -1)
        miss = drift @ self.in_mean[:count]
        variance = drift @ self.in_variance[:count]
        if self.lumps:
            miss += exp(lumps) @ self.in_mean[count:]
            variance += exp(lumps) @ self.in_variance[count:]
        return log_t((miss - self.seen) ** 2 / (variance + self.fixed), self.dof, log1p)

    def slope(self, table: Floats, lumps: Floats) -> tuple[Floats, Floats]:
        """Return that log-density's gradient in one table, and in the log lumps."""
        amounts = np.exp(np.append(self.points @ table + self.offset, lumps))
        miss = amounts @ self.in_mean - self.seen
        variance = amounts @ self.in_variance + self.fixed
        pull = -(self.dof + 1) * miss / (self.dof * variance + miss**2)
        in_logs = self.in_mean @ pull - self.in_variance @ (0.5 * pull * miss / variance)
        in_logs *= amounts
        in_drifts, in_lumps = np.split(in_logs, [len(amounts) - len(lumps)])
        return self.points.T @ in_drifts.reshape(len(self.points), -1), in_lumps


def _stand_ins(x: Floats, leverage: Floats) -> tuple[Ints, Floats]:
    """Choose rows, and how many each stands for, so that a posterior costs the same at any size.

    This is leverage sampling: a row is drawn with a chance in proportion to its leverage, and is
    weighted by one over that chance.
    """
    count = max(_LEAST_POINTS, _POINTS_A_TERM * x.shape[1])
    if len(x) <= count:
        return np.arange(len(x)), np.ones(len(x))
    chance = np.mean([h / h.sum() for h in (design_leverage(x), leverage)], axis=0)
    order = np.lexsort(x.T)  # In this order the sample is spread evenly over the values.
    drawn = order[resample(chance[order], count, fixed_rng())]
    kept, repeats = np.unique(drawn, return_counts=True)
    return kept, repeats / (count * chance[kept])
