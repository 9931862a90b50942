"""Counts whose variance is their mean."""

from typing import Any

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.families.family import Family

# NumPy draws no count with a larger mean. Only a wild parameter draw gives one.
_LARGEST_MEAN = 1e18


class Poisson(Family):
    """y ~ Poisson(mean)."""

    name = "poisson"
    kernel_code = 1
    has_sigma = False
    discrete = True

    ties = True

    def unsupported(self, y: Floats) -> tuple[Mask, str]:
        """A count is a whole number, 0 or more."""
        remedy = "⟦family='gamma'⟧ for positive amounts" if y.min() > 0 else "⟦family='gaussian'⟧"
        remedy = "⟦family='tweedie'⟧ for amounts that may be zero" if y.min() == 0 else remedy
        return (y < 0) | (y != np.round(y)), f"whole numbers, 0 or more. Otherwise use {remedy}"

    def variance(self, mean: Any, sigma: Any, time: Any) -> Any:
        """It is the mean."""
        return mean

    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Draw counts."""
        return np.asarray(rng.poisson(np.fmin(mean, _LARGEST_MEAN)), dtype=float)

    def logpdf(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Evaluate y log μ - μ - log y!, for the mean μ."""
        return np.asarray(special.xlogy(y, mean) - mean - special.gammaln(y + 1))

    def slopes(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Differentiate it."""
        return y / np.where(y > 0, mean, 1) - 1, sigma

    def pymc_form(self, mean: Any, sigma: Any, time: Any) -> tuple[str, dict[str, Any]]:
        """Name PyMC's Poisson."""
        return "Poisson", {"mu": mean}
