"""The noise that is left in the residuals once the sojourn randomness is taken out."""

import numpy as np

from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import Scales
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.likelihood.moments import variance_terms
from mmlr_bayes.likelihood.sojourns import simulate_response

# How far log σ, and a slope in units of its regressor, may move from the data's scale.
_RANGE = 20.0
_MOST_STEPS = 100
_SIMULATED_ROWS = 100_000  # These hold a hundred jumps that come in one row of 1,000.
_SIMULATED_EVENTS = 1e7  # A quarter of a second, at 25 ns an event.


class Residuals:
    """The residuals at fixed coefficients, as evidence on log σ and the noise slopes."""

    def __init__(self, rows: Rows, beta: Floats, leverage: Floats, scales: Scales) -> None:
        self._rows = rows
        self._beta = beta
        self._kept = 1 - leverage
        self._scales = scales
        self._mean = rows.mean(beta)
        spread, fixed, self._exposure = variance_terms(rows, beta)
        self._spread = spread + fixed
        self._count = rows.layout.sigma_count
        self._unit = np.append(np.ones(self._count), scales.noise)

    def _theta(self, free: Floats) -> Floats:
        return self._rows.layout.constrain(np.append(self._beta, free))

    def _evaluate(self, free: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's variance, squared residual over it, and unit-free d log(sd)."""
        rows = self._rows
        parts = rows.sigma(self._theta(free)) ** 2 * self._exposure
        variance = parts.sum(axis=1) + self._spread
        shares = parts / variance[:, None]
        slopes = np.column_stack([shares, shares.sum(axis=1)[:, None] * rows.z]) * self._unit
        return variance, (rows.y - self._mean) ** 2 / variance, slopes

    def fit(self, start: Floats | None = None) -> Floats:
        """Maximise the Gaussian likelihood, corrected for leverage, times σ.

        The factor σ keeps the estimate off zero, where the shortest rows would take all the weight.

        The objective is log σ - Σ_i ((1 - h_i) log v_i + r_i² / v_i) / 2, for the residuals r,
        their leverages h and their variances v. The steps are Fisher scoring's, halved until they
        gain.
        """
        unit = self._unit
        kept = self._kept
        if not len(unit):
            return unit
        is_sigma = np.arange(len(unit)) < self._count
        origin = is_sigma * np.log(self._scales.sigma)
        penalty = is_sigma / self._count

        def evaluate(point: Floats) -> tuple[float, Floats, Floats]:
            variance, ratio, slopes = self._evaluate(origin + unit * point)
            return penalty @ point - 0.5 * (kept @ np.log(variance) + ratio.sum()), ratio, slopes

        point = np.zeros(len(unit)) if start is None else (start - origin) / unit
        value, ratio, slopes = evaluate(point)
        for _ in range(_MOST_STEPS):
            # Weighting by the ratios keeps heavy-tailed residuals from making the step overshoot.
            curvature = slopes.T * (ratio + kept) @ slopes + 0.1 * np.eye(len(unit))
            step = np.linalg.solve(curvature, (ratio - kept) @ slopes + penalty)
            step = np.clip(point + step / max(1, np.abs(step).max()), -_RANGE, _RANGE) - point
            while np.abs(step).max() > 1e-7:
                trial = evaluate(point + step)
                if trial[0] > value:
                    point = point + step
                    value, ratio, slopes = trial
                    break
                step /= 2
            else:
                break
        return origin + unit * point

    def uncertainty(self, free: Floats) -> tuple[Floats, Floats]:
        """Return a robust covariance, and the bias of an estimate that ignores leverage.

        The covariance is the sandwich of the estimating equations Σ_i (r_i² / v_i - (1 - h_i)) d_i
        = 0, where d_i is the derivative of the row's log sd.
        """
        rows = self._rows
        unit = self._unit
        variance, ratio, slopes = self._evaluate(free)
        surprise = (ratio - self._kept) ** 2
        events = 1 + rows.spans.events.sum()
        draws = int(min(_SIMULATED_ROWS / len(rows), _SIMULATED_EVENTS / events))
        if rows.latent and draws > 1:
            # σ rests on short rows, whose rare jumps most samples lack. The model knows of them.
            copies = Draws.of(rows.layout, np.tile(self._theta(free), (draws, 1)))
            replicates = simulate_response(rows, copies, fixed_rng())
            expected = np.mean(((replicates - self._mean) ** 2 / variance - 1) ** 2, axis=0)
            surprise = np.maximum(surprise, (surprise + expected) / 2)
        # The ridge leaves a σ that the residuals say nothing about uncertain by a factor of e.
        ridge = np.eye(len(unit))
        bread = np.linalg.inv(2 * slopes.T * self._kept @ slopes + ridge)
        cov = bread @ (slopes.T * surprise @ slopes + ridge) @ bread
        if rows.group is not None:
            wider = widening(slopes * (ratio - self._kept)[:, None] @ bread, rows.group)
            cov *= np.outer(wider, wider)
        return cov * np.outer(unit, unit), bread @ ((self._kept - 1) @ slopes) * unit
