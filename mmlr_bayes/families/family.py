"""The questions that every family answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.families.links import LOG, Link


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of y given the path, whose mean is the accumulated drift.

    `sigma` and `time` end in an axis with an entry for each σ: the noise over a unit of time,
    and the time for which it acts. `variance` and `pymc_form` take tensors too.
    """

    name: ClassVar[str]
    has_sigma: ClassVar[bool] = True
    link: ClassVar[Link] = LOG
    normal: ClassVar[bool] = False
    """Whether y given the path is a normal regression on β, as in the paper."""
    discrete: ClassVar[bool] = False
    ties: ClassVar[bool] = False
    """Whether some values of y have a probability, and not only a density."""
    noise_by_likelihood: ClassVar[bool] = False
    """Whether a robust fit takes σ from the likelihood, and not from the squared residuals."""
    kernel_code: ClassVar[int | None] = None
    """Its number in `likelihood.kernels.noise`, if the kernels can integrate the sojourns out."""

    power: float | None = None
    """The power of the mean in the variance, in a family that lets it vary."""

    @property
    def code(self) -> int:
        """What the kernels are given."""
        return self.kernel_code or 0

    def shape(self, sigma: Floats, time: Floats) -> Floats:
        """Return the number by which a log-linked family's kernel divides its variance."""
        return np.asarray(sigma.prod(axis=-1) ** -2)

    def unsupported(self, y: Floats) -> tuple[Mask, str]:
        """Mark the responses that it cannot give, and say what to use for them."""
        return np.zeros(len(y), dtype=bool), ""

    def has_mass(self, y: Floats) -> Mask:
        """Mark the responses whose `logpdf` is the log of a probability, and not of a density."""
        return np.full(len(y), self.discrete) | (self.ties & (y == 0))

    def noise_parts(self, mean: Floats, spread: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Split the expected variance given the path into a fixed part, and a factor for each σ².

        `spread` is the variance of the accumulated drift. This default is for a family without σ.
        """
        return self.variance(mean, None, time), np.empty((*mean.shape, 0))

    @abstractmethod
    def variance(self, mean: Any, sigma: Any, time: Any) -> Any:
        """Return Var[y]."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Draw a y for each mean."""

    @abstractmethod
    def logpdf(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> Floats:
        """Return the log-density."""

    @abstractmethod
    def slopes(self, y: Floats, mean: Floats, sigma: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Return the log-density's derivatives in the mean and in each σ."""

    @abstractmethod
    def pymc_form(self, mean: Any, sigma: Any, time: Any) -> tuple[str, dict[str, Any]] | None:
        """Return the name of the PyMC distribution and its parameters, if there is one."""
