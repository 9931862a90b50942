"""What a frequentist estimator returns."""

from dataclasses import dataclass

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.layout import Layout


@dataclass(frozen=True, eq=False)
class Estimate:
    """A parameter vector and its sampling distribution, with σ on the log scale.

    `variant` is the weights of GLS or the likelihood of ML, and `criterion` their residual sum
    or log-likelihood. `dof` gives each parameter's t distribution. A parameter on the boundary
    has zero variance. Intervals and draws are centred on `free - bias`. With estimated rates,
    `slopes` is the derivative in their parameters, and `cov` is the error that is left given them.
    In the spread's place stands its `Scatter`, which includes the `blur`.
    """

    variant: str
    free: Floats
    bias: Floats
    cov: Floats
    dof: Floats
    criterion: float
    slopes: Floats | None = None
    converged: bool = True
    blur: float = 0.0

    def constrain(self, layout: Layout, free: Floats) -> Floats:
        """Turn vectors like `free` into parameters."""
        theta = layout.constrain(free)
        squares = theta[..., layout.spread] ** 2 - (1 + 1e-12) * self.blur**2
        theta[..., layout.spread] = np.sqrt(np.maximum(squares, 0))
        return theta


def sample_estimate(
    estimate: Estimate, layout: Layout, draws: int, rng: np.random.Generator
) -> Floats:
    """Draw β from a multivariate t, and the log-scale noise parameters from a normal."""
    centre = estimate.free - estimate.bias
    cov = estimate.cov
    sd = np.sqrt(np.diag(cov))
    scale = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    beta = layout.beta
    # A log σ that is all but unknown would give draws that swamp every prediction.
    sd[layout.positive] = np.minimum(sd[layout.positive], 1)
    steps = rng.standard_normal((draws, len(sd))) @ root * sd
    dof = np.median(estimate.dof[beta])
    steps[:, beta] *= np.sqrt(dof / rng.chisquare(dof, (draws, 1)))
    return np.asarray(centre + steps)
