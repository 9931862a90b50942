"""Counts that vary more than Poisson ones."""

from typing import Any

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.families.gamma import Gamma
from mmlr_bayes.families.poisson import Poisson


class NegativeBinomial(Poisson):
    """A Poisson count whose mean has gamma noise, of shape 1/σ²."""

    name = "negative_binomial"
    kernel_code = 2
    has_sigma = True

    def variance(self, mean: Any, sigma: Any, time: Any) -> Any:
        """It is the mean, plus (σ × mean)²."""
        return mean + (sigma[..., 0] * mean) ** 2

    def noise_parts(self, mean: Floats, spread: Floats, time: Floats) -> tuple[Floats, Floats]:
        """The Poisson part is fixed."""
        return mean, Gamma().noise_parts(mean, spread, time)[1]

    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Draw the mean, and then the count."""
        return super().draw(rng, Gamma().draw(rng, mean, sigma, time), sigma, time)

    def logpdf(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Evaluate the log of C(y + k - 1, y) (k / (k + μ))^k (μ / (k + μ))^y, for the shape k."""
        shape = sigma[..., 0] ** -2.0
        ways = -special.betaln(y + 1, shape) - np.log(y + shape)
        counted = special.xlogy(y, mean / (mean + shape))
        return np.asarray(ways - shape * np.log1p(mean / shape) + counted)

    def slopes(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Differentiate it."""
        shape = sigma[..., 0] ** -2.0
        in_shape = special.digamma(y + shape) - special.digamma(shape) - np.log1p(mean / shape)
        in_shape += (mean - y) / (mean + shape)
        in_mean = super().slopes(y, mean, sigma, time)[0] / (1 + mean / shape)
        return in_mean, -2 * (shape * in_shape)[..., None] / sigma

    def pymc_form(self, mean: Any, sigma: Any, time: Any) -> tuple[str, dict[str, Any]]:
        """Name PyMC's NegativeBinomial."""
        return "NegativeBinomial", {"mu": mean, "alpha": sigma[..., 0] ** -2.0}
