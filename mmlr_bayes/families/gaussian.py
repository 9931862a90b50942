"""Gaussian noise, whose variance grows with the time."""

from typing import Any

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.families.family import Family
from mmlr_bayes.families.links import IDENTITY


class Gaussian(Family):
    """y ~ N(mean, Σ σ² time), with an identity link."""

    name = "gaussian"
    link = IDENTITY
    normal = True
    kernel_code = 0

    def variance(self, mean: Any, sigma: Any, time: Any) -> Any:
        """It does not depend on the mean."""
        return (sigma**2 * time).sum(axis=-1)

    def noise_parts(self, mean: Floats, spread: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Each σ² counts for its time."""
        return np.zeros(mean.shape), time

    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Add the noise."""
        return mean + np.sqrt(self.variance(mean, sigma, time)) * rng.standard_normal(mean.shape)

    def logpdf(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Evaluate the normal density."""
        return normal_logpdf(y - mean, self.variance(mean, sigma, time))

    def slopes(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Differentiate it."""
        in_mean, in_variance = normal_slopes(y - mean, self.variance(mean, sigma, time))
        return in_mean, 2 * in_variance[..., None] * sigma * time

    def pymc_form(self, mean: Any, sigma: Any, time: Any) -> tuple[str, dict[str, Any]]:
        """Name PyMC's Normal."""
        return "Normal", {"mu": mean, "sigma": self.variance(mean, sigma, time) ** 0.5}


def normal_logpdf(residual: Floats, variance: Floats) -> Floats:
    """Return the log-density of a normal residual."""
    return np.asarray(-0.5 * (np.log(2 * np.pi * variance) + residual * (residual / variance)))


def normal_slopes(residual: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Return its derivatives in the mean and in the variance."""
    slope = residual / variance
    return slope, 0.5 * (slope * slope - 1 / variance)
