"""The posterior's unconstrained coordinates. They match PyMC's default transforms."""

from dataclasses import replace

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.estimators.search import Whitening, rough_whitening
from mmlr_bayes.likelihood.protocol import Likelihood


class Space:
    """Log coordinates for a parameter with one bound, and logit for one with two."""

    def __init__(self, priors: Priors) -> None:
        self.priors = priors
        lower, upper = priors.bounds
        self._two = np.isfinite(lower) & np.isfinite(upper)
        self._one = np.isfinite(lower) ^ np.isfinite(upper)
        self._edge = np.where(np.isfinite(lower), lower, np.where(self._one, upper, 0))
        self._span = np.where(self._two, upper - lower, np.where(np.isfinite(upper), -1, 1))

    def constrain(self, free: Floats) -> tuple[Floats, Floats]:
        """Return the parameters, and the derivative of each in its own coordinate."""
        unit = np.array(free)
        slope = np.ones(free.shape)
        with np.errstate(over="ignore"):
            unit[..., self._one] = np.exp(free[..., self._one])
        slope[..., self._one] = unit[..., self._one]
        unit[..., self._two] = special.expit(free[..., self._two])
        slope[..., self._two] = unit[..., self._two] * special.expit(-free[..., self._two])
        return self._edge + self._span * unit, self._span * slope

    def unconstrain(self, theta: Floats) -> Floats:
        """Invert `constrain`."""
        free = (theta - self._edge) / self._span
        free[..., self._one] = np.log(free[..., self._one])
        free[..., self._two] = special.logit(free[..., self._two])
        return free

    def log_prior(self, free: Floats) -> Floats:
        """Evaluate each coordinate's prior density, Jacobian included."""
        theta, slope = self.constrain(free)
        with np.errstate(all="ignore"):
            return self.priors.logpdf(theta) + np.log(np.abs(slope))

    def whitening(self, likelihood: Likelihood) -> Whitening:
        """Locate the posterior roughly."""
        rows = likelihood.rows
        priors = self.priors
        beta = rows.layout.beta
        logged = rows.layout.positive
        spread = (priors.quantile(0.84) - priors.quantile(0.16)) / 2
        pilot = rough_whitening(likelihood, (priors.quantile(0.5)[beta], spread[beta]))
        theta = rows.layout.constrain(pilot.centre)
        bounded = self._one | self._two
        inside = np.clip(theta, priors.quantile(1e-4), priors.quantile(1 - 1e-4))
        theta = np.where(bounded, inside, theta)
        centre = self.unconstrain(theta)
        factor = 1 / self.constrain(centre)[1]
        factor[logged] *= theta[logged]
        root = pilot.root * factor[:, None]
        root[bounded] /= np.maximum(np.linalg.norm(root[bounded], axis=1, keepdims=True), 1)
        return replace(pilot, centre=centre, root=root, floor=pilot.floor - pilot.centre + centre)
