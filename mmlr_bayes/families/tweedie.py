"""Amounts that may be zero: a Poisson number of gamma amounts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.families.family import Family


@dataclass(frozen=True)
class Tweedie(Family):
    """y has the variance σ² mean^power time^(1 - power), so that two rows add up to one."""

    name = "tweedie"
    kernel_code = 4
    ties = True
    noise_by_likelihood = True
    power: float = 1.5

    @property
    def code(self) -> int:
        """The kernels take one integer, so this is the power in fixed point, which is exact."""
        return round(self.power * 2**52)

    def unsupported(self, y: Floats) -> tuple[Mask, str]:
        """An amount is not negative."""
        return y < 0, "amounts of 0 or more. Otherwise use ⟦family='gaussian'⟧"

    def shape(self, sigma: Floats, time: Floats) -> Floats:
        """It is one over the dispersion."""
        return np.asarray(time[..., 0] ** (self.power - 1) / sigma[..., 0] ** 2)

    def variance(self, mean: Any, sigma: Any, time: Any) -> Any:
        """It is a power of the mean."""
        return mean**self.power * sigma[..., 0] ** 2 * time[..., 0] ** (1 - self.power)

    def noise_parts(self, mean: Floats, spread: Floats, time: Floats) -> tuple[Floats, Floats]:
        """σ² multiplies a moment of the accumulated drift, which is taken as a lognormal's."""
        p = self.power
        moment = mean**p * (1 + spread / np.maximum(mean, 1e-150) ** 2) ** (p * (p - 1) / 2)
        return np.zeros(mean.shape), moment[..., None] * time ** (1 - p)

    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Draw the number of amounts, and then their sum."""
        p = self.power
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = np.nan_to_num(self.shape(sigma, time) * mean ** (2 - p) / (2 - p))
        expected = expected.clip(1e-300, 1e17)
        each = (2 - p) / (p - 1)
        return np.asarray(mean * rng.gamma(each * rng.poisson(expected)) / (each * expected))

    def logpdf(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Evaluate the log-density, which at zero is a log-probability.

        It is that of y at a mean of y, from the series of Dunn and Smyth (2005), less the deviance
        over twice the dispersion.
        """
        shape = self.shape(sigma, time)
        return np.asarray(self._peaks(y, shape)[0] - shape * self._misfit(y, mean))

    def slopes(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Differentiate it."""
        shape = self.shape(sigma, time)
        in_sigma = self._peaks(y, shape)[1] + 2 * shape * self._misfit(y, mean)
        return shape * (y - mean) / mean**self.power, in_sigma[..., None] / sigma

    def pymc_form(self, mean: Any, sigma: Any, time: Any) -> None:
        """PyMC has none."""

    def _peaks(self, y: Floats, shape: Floats) -> Floats:
        from mmlr_bayes.families.kernels.series import tweedie_peaks  # numba is slow to import.

        y, shape = (np.array(part, float, order="C") for part in np.broadcast_arrays(y, shape))
        found = np.empty((2, y.size))
        tweedie_peaks(y.ravel(), shape.ravel(), self.power, found)
        return found.reshape(2, *y.shape)

    def _misfit(self, y: Floats, mean: Floats) -> Floats:
        """Half the deviance."""
        p = self.power
        base = np.where(y > 0, y, 1)
        with np.errstate(divide="ignore"):
            ratio = np.log(mean / base)
        rise = np.expm1((2 - p) * ratio) / (2 - p) + np.expm1((1 - p) * ratio) / (p - 1)
        return np.where(y > 0, base ** (2 - p) * rise, mean ** (2 - p) / (2 - p))
