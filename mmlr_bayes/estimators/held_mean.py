"""The noise by likelihood, with the mean's coefficients held where a robust fit puts them.

Squared residuals are ruled by a few huge amounts. Predictions of ordinary rows, and of zeros, need
the σ that fits the whole distribution.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import derivatives, evenly
from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import data_scales
from mmlr_bayes.estimators.gls import reweight
from mmlr_bayes.families.family import Family
from mmlr_bayes.families.tweedie import Tweedie
from mmlr_bayes.likelihood.exact import Exact

# So many rows measure σ to about 1%.
_MOST_ROWS = 6000
_PATHS = 100
# The exact density is used while it takes less than this for each row.
_SECONDS_A_ROW = 2e-5
_POWERS = (1.05, 1.95)  # At 1 and at 2, the family has no density for both zeros and amounts.
# As `rate_law.STEP`; and σ may be 3,000 times the guess.
_STEP = 0.01
_REACH = 8.0


class HeldMean:
    """Some evenly spaced rows, as evidence on log σ and the noise slopes."""

    def __init__(self, rows: Rows, beta: Floats) -> None:
        rows = rows.take(evenly(len(rows), _MOST_ROWS))
        self.rows = rows
        self._beta = beta
        self._scales = data_scales(rows)
        self._means = None
        self._unit = np.append(1, self._scales.noise)
        exact = Exact(rows)
        if exact.beyond_kernel or exact.seconds > _SECONDS_A_ROW * len(rows):
            paths = rows.sample_tallies(fixed_rng(), _PATHS)
            self._means = rows.given(np.append(beta, self._unit), paths)[0].clip(1e-300)

    def _noise(self, point: Floats) -> Floats:
        return np.asarray(self._unit * point + np.eye(len(point))[0] * np.log(self._scales.sigma))

    def _logp(self, noise: Floats, family: Family) -> Floats:
        rows = replace(self.rows, layout=replace(self.rows.layout, family=family))
        theta = rows.layout.constrain(np.append(self._beta, noise))
        with np.errstate(all="ignore"):
            if self._means is None:
                logp = Exact(rows).density(theta, gradient=False).logp
            else:
                time = rows.duration[:, None]
                terms = family.logpdf(rows.y, self._means, rows.sigma(theta), time)
                logp = special.logsumexp(terms, axis=0) - np.log(_PATHS)
        return np.asarray(np.nan_to_num(logp, nan=-1e12).clip(-1e12))

    def fit(self) -> tuple[Floats, Floats]:
        """Maximise the likelihood. Also return each row's influence: H⁻¹ times its score."""
        family = self.rows.layout.family
        count = len(self._unit)

        def logp(point: Floats) -> Floats:
            return self._logp(self._noise(point), family)

        def scores(point: Floats) -> Floats:
            return derivatives(logp, point, _STEP, central=True).T

        best = _maximise(logp, np.zeros(count), [(-_REACH, _REACH)] * count)
        hessian = derivatives(lambda point: scores(point).sum(axis=0), best, _STEP)
        values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
        # A direction that the rows say nothing about is left uncertain by a factor of e.
        inverse = vectors / np.maximum(values, 1) @ vectors.T
        spare = (vectors * (values < 1)).T
        return self._noise(best), np.vstack([scores(best) @ inverse, spare]) * self._unit

    def power(self) -> float:
        """Maximise over a Tweedie family's power too."""
        rows = self.rows
        start = rows.layout.family.power or 0
        # This change of σ with the power keeps the variance of a typical row as it is.
        log_pace = np.log(max(rows.y.sum() / rows.duration.sum(), 1e-300))

        def logp(point: Floats) -> Floats:
            noise = self._noise(point[1:])
            noise[0] -= (point[0] - start) / 2 * log_pace
            return self._logp(noise, Tweedie(float(point[0])))

        bounds = [_POWERS, *[(-_REACH, _REACH)] * len(self._unit)]
        return float(_maximise(logp, np.append(start, np.zeros_like(self._unit)), bounds)[0])


def _maximise(
    logp: Callable[[Floats], Floats], start: Floats, bounds: list[tuple[float, float]]
) -> Floats:
    from scipy import optimize  # Slow to import, and GLS does not need it.

    def cost(point: Floats) -> float:
        # The inverse hyperbolic sine keeps the maximum, and tames the walls round it.
        return float(np.arcsinh(base - logp(point).mean()))

    base = logp(start).mean()
    options = {"eps": 1e-4, "gtol": 2e-4, "ftol": 1e-8, "maxiter": 40}
    found = optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(found.x)


def with_estimated_power(rows: Rows) -> Rows:
    """Give Tweedie rows the power that fits them best, to two decimals."""
    scales = data_scales(rows)
    pilot = reweight(rows, (scales.centre, scales.width), 8)
    family = Tweedie(round(HeldMean(pilot.given(rows), pilot.linear.coefficients).power(), 2))
    return replace(rows, layout=replace(rows.layout, family=family))
