"""Positive amounts whose spread is in proportion to their mean."""

from typing import Any

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.families.family import Family


class Gamma(Family):
    """y has the given mean, and the shape 1/σ²."""

    name = "gamma"
    kernel_code = 3

    def unsupported(self, y: Floats) -> tuple[Mask, str]:
        """An amount is above zero."""
        counts = y.min() >= 0 and (y == np.round(y)).all()
        remedy = "negative_binomial" if counts else "tweedie" if y.min() >= 0 else "gaussian"
        return y <= 0, f"amounts above 0. Otherwise use ⟦family={remedy!r}⟧"

    def variance(self, mean: Any, sigma: Any, time: Any) -> Any:
        """It is (σ × mean)²."""
        return (sigma[..., 0] * mean) ** 2

    def noise_parts(self, mean: Floats, spread: Floats, time: Floats) -> tuple[Floats, Floats]:
        """σ² multiplies the accumulated drift's second moment."""
        return np.zeros(mean.shape), (mean**2 + spread)[..., None]

    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Multiply the mean by a factor whose mean is 1."""
        square = np.maximum(sigma[..., 0] ** 2, 1e-40)
        return np.asarray(mean * np.maximum(rng.gamma(1 / square, square, mean.shape), 1e-300))

    def logpdf(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Evaluate k log(k y / μ) - k y / μ - log y - log Γ(k), for the shape k and the mean μ.

        Stirling's series takes the place of log Γ where a small σ would bring cancellation.
        """
        shape = sigma[..., 0] ** -2.0
        stirling = special.gammaln(shape) - (shape - 0.5) * np.log(shape) + shape
        stirling = np.where(shape > 1e4, 0.5 * np.log(2 * np.pi) + 1 / (12 * shape), stirling)
        return np.asarray(0.5 * np.log(shape) - stirling - np.log(y) - shape * _misfit(y, mean))

    def slopes(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Differentiate it."""
        shape = sigma[..., 0] ** -2.0
        in_shape = np.log(shape) - special.digamma(shape) - _misfit(y, mean)
        return shape * (y - mean) / mean**2, -2 * (shape * in_shape)[..., None] / sigma

    def pymc_form(self, mean: Any, sigma: Any, time: Any) -> tuple[str, dict[str, Any]]:
        """Name PyMC's Gamma."""
        shape = sigma[..., 0] ** -2.0
        return "Gamma", {"alpha": shape, "beta": shape / mean}


def _misfit(y: Floats, mean: Floats) -> Floats:
    ratio = y / mean
    return np.asarray(ratio - 1 - np.log(ratio))
