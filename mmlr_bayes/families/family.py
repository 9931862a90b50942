"""The questions that every family answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mmlr_bayes._types import Floats


@dataclass(frozen=True)
class Family(ABC):
    """The law of y given the path, whose mean is the accumulated drift.

    `sigma` and `time` end in an axis with an entry for each σ: the noise over a unit of time,
    and the time for which it acts. `drift`, `variance` and `pymc_form` take tensors too.
    """

    name: ClassVar[str]
    has_sigma: ClassVar[bool] = True
    linear: ClassVar[bool] = False
    """Whether y given the path is a normal regression on β."""
    has_kernel: ClassVar[bool] = False
    """Whether the compiled kernels can integrate the sojourns out of this law."""

    @abstractmethod
    def drift(self, linear: Any) -> Any:
        """Turn xβ into a state's drift: the inverse of the link."""

    @abstractmethod
    def drift_slope(self, drift: Floats) -> Floats | float:
        """Return the derivative of the drift in xβ."""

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
    def pymc_form(self, mean: Any, sigma: Any, time: Any) -> tuple[str, dict[str, Any]]:
        """Return the name of the PyMC distribution, and its parameters."""
