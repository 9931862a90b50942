"""How xβ becomes a drift. Lumps and levels are on the same scale as xβ."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from mmlr_bayes._helpers.types import Floats


class Link(ABC):
    """A link function, as in a generalised linear model: drift = inverse(xβ)."""

    is_log: ClassVar[bool]
    least_drift: ClassVar[float]
    longest_step: ClassVar[float]
    """How far xβ may move in one step of a linearised fit."""
    most_spread: ClassVar[float]
    """The largest spread of the levels that is estimated."""

    @abstractmethod
    def inverse(self, predictor: Any) -> Any:
        """Turn xβ into a drift, for an array or a tensor."""

    @abstractmethod
    def capped_inverse(self, predictor: Floats) -> Floats:
        """Do the same without overflow, in place."""

    @abstractmethod
    def slope(self, drift: Floats) -> Floats | float:
        """Return the derivative of the drift in xβ."""

    @abstractmethod
    def mean_shift(self, variance: Any) -> Any:
        """Return s such that E[inverse(xβ + u)] = inverse(xβ + s), for u ~ N(0, variance)."""

    @abstractmethod
    def drift_variance(self, variance: Any) -> Any:
        """Return Var[inverse(xβ + u)] for the same u, over the squared `slope` at the mean."""

    @abstractmethod
    def variance_of_average(self, variance: Floats, count: Floats) -> Floats:
        """Return the variance of one u that varies a drift as much as the average of `count`."""

    @abstractmethod
    def interval(self, centre: Floats, reach: Floats) -> Floats:
        """Return the drifts that lie `reach` away from those at `centre`, on the scale of xβ."""

    @abstractmethod
    def distance(self, drift: Floats, centre: Floats) -> Floats:
        """Invert `interval`."""

    def limited(self, step: Floats) -> Floats:
        """Cut each entry of a step down to the `longest_step`."""
        return step.clip(-self.longest_step, self.longest_step)


class Identity(Link):
    """The drift is xβ itself, and a level is added to it."""

    is_log = False
    least_drift = -np.inf
    longest_step = np.inf
    most_spread = longest_step

    def inverse(self, predictor: Any) -> Any:
        """Return xβ."""
        return predictor

    def capped_inverse(self, predictor: Floats) -> Floats:
        """Return xβ, which does not overflow."""
        return predictor

    def slope(self, drift: Floats) -> float:
        """It is 1."""
        return 1.0

    def mean_shift(self, variance: Any) -> float:
        """It is 0."""
        return 0.0

    def drift_variance(self, variance: Any) -> Any:
        """It is the variance itself."""
        return variance

    def variance_of_average(self, variance: Floats, count: Floats) -> Floats:
        """It is variance / count."""
        return variance / count

    def interval(self, centre: Floats, reach: Floats) -> Floats:
        """Add."""
        return centre + reach

    def distance(self, drift: Floats, centre: Floats) -> Floats:
        """Subtract."""
        return drift - centre


class Log(Link):
    """The drift is exp(xβ), and a level multiplies it by a lognormal factor."""

    is_log = True
    least_drift = 0.0
    longest_step = 1.0  # A linearisation is poor beyond a factor of e.
    most_spread = 4.0  # The average unit is then 3,000 times above the typical one.

    def inverse(self, predictor: Any) -> Any:
        """Exponentiate."""
        return predictor.exp() if hasattr(predictor, "exp") else np.exp(predictor)

    def capped_inverse(self, predictor: Floats) -> Floats:
        """Stop at exp(300), which can still be multiplied and added up."""
        return np.exp(np.minimum(predictor, 300, out=predictor))

    def slope(self, drift: Floats) -> Floats:
        """The exponential is its own slope."""
        return drift

    def mean_shift(self, variance: Any) -> Any:
        """It is variance / 2, by the lognormal's mean."""
        return variance / 2

    def drift_variance(self, variance: Any) -> Any:
        """It is exp(variance) - 1, the lognormal's squared coefficient of variation."""
        return np.expm1(np.minimum(variance, 50))

    def variance_of_average(self, variance: Floats, count: Floats) -> Floats:
        """Match a lognormal to the average's first two moments, as Fenton and Wilkinson do."""
        return np.log1p(np.expm1(variance) / count)

    def interval(self, centre: Floats, reach: Floats) -> Floats:
        """Multiply by exp(reach), which stops short of overflow."""
        return centre * np.exp(np.clip(reach, -700, 700))

    def distance(self, drift: Floats, centre: Floats) -> Floats:
        """Take the log of the ratio."""
        return np.log(drift.clip(1e-300) / centre.clip(1e-300))


IDENTITY = Identity()
LOG = Log()
