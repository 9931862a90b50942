"""One prior distribution, named as in PyMC but usable without it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmlr_bayes._helpers.arguments import as_floats, check_choice
from mmlr_bayes._helpers.display import number
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.errors import InputError, listing

_REQUIRED = np.nan


class _Family(NamedTuple):
    defaults: dict[str, float]
    positive: tuple[str, ...]
    scipy_name: str
    scipy_arguments: Callable[..., tuple[Any, ...]]


_NORMAL = {"mu": 0.0, "sigma": 1.0}
_ALPHA_BETA = {"alpha": _REQUIRED, "beta": _REQUIRED}
_FAMILIES = {
    "Normal": _Family(
        defaults=_NORMAL,
        positive=("sigma",),
        scipy_name="norm",
        scipy_arguments=lambda mu, sigma: (mu, sigma),
    ),
    "StudentT": _Family(
        defaults={"nu": _REQUIRED, **_NORMAL},
        positive=("nu", "sigma"),
        scipy_name="t",
        scipy_arguments=lambda nu, mu, sigma: (nu, mu, sigma),
    ),
    "Cauchy": _Family(
        defaults=_ALPHA_BETA,
        positive=("beta",),
        scipy_name="cauchy",
        scipy_arguments=lambda alpha, beta: (alpha, beta),
    ),
    "Laplace": _Family(
        defaults={"mu": 0.0, "b": _REQUIRED},
        positive=("b",),
        scipy_name="laplace",
        scipy_arguments=lambda mu, b: (mu, b),
    ),
    "Uniform": _Family(
        defaults={"lower": 0.0, "upper": 1.0},
        positive=(),
        scipy_name="uniform",
        scipy_arguments=lambda lower, upper: (lower, upper - lower),
    ),
    "TruncatedNormal": _Family(
        defaults={**_NORMAL, "lower": -np.inf, "upper": np.inf},
        positive=("sigma",),
        scipy_name="truncnorm",
        scipy_arguments=lambda mu, sigma, lower, upper: (
            (lower - mu) / sigma,
            (upper - mu) / sigma,
            mu,
            sigma,
        ),
    ),
    "HalfNormal": _Family(
        defaults={"sigma": 1.0},
        positive=("sigma",),
        scipy_name="halfnorm",
        scipy_arguments=lambda sigma: (0, sigma),
    ),
    "HalfCauchy": _Family(
        defaults={"beta": _REQUIRED},
        positive=("beta",),
        scipy_name="halfcauchy",
        scipy_arguments=lambda beta: (0, beta),
    ),
    "Exponential": _Family(
        defaults={"lam": _REQUIRED},
        positive=("lam",),
        scipy_name="expon",
        scipy_arguments=lambda lam: (0, 1 / lam),
    ),
    "Gamma": _Family(
        defaults=_ALPHA_BETA,
        positive=("alpha", "beta"),
        scipy_name="gamma",
        scipy_arguments=lambda alpha, beta: (alpha, 0, 1 / beta),
    ),
    "Beta": _Family(
        defaults=_ALPHA_BETA,
        positive=("alpha", "beta"),
        scipy_name="beta",
        scipy_arguments=lambda alpha, beta: (alpha, beta),
    ),
    "InverseGamma": _Family(
        defaults=_ALPHA_BETA,
        positive=("alpha", "beta"),
        scipy_name="invgamma",
        scipy_arguments=lambda alpha, beta: (alpha, 0, beta),
    ),
    "LogNormal": _Family(
        defaults=_NORMAL,
        positive=("sigma",),
        scipy_name="lognorm",
        scipy_arguments=lambda mu, sigma: (sigma, 0, np.exp(mu)),
    ),
}


class Prior:
    """A prior distribution, with PyMC's names for the family and its parameters.

    Parameters
    ----------
    family : str
        Normal, StudentT, Cauchy, Laplace, Uniform, TruncatedNormal, HalfNormal, HalfCauchy,
        Exponential, Gamma, InverseGamma, LogNormal or Beta.
    **parameters : float, list, tuple or array
        For ``"beta"``, arrays broadcast against the term × state table.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> mb.Prior("Gamma", alpha=2, beta=0.4)
    Gamma(alpha=2, beta=0.4)
    """

    def __init__(self, family: str, **parameters: ArrayLike) -> None:
        check_choice("family", family, list(_FAMILIES))
        defaults, positive, *_ = _FAMILIES[family]
        absent = [name for name in defaults if np.isnan(defaults[name]) and name not in parameters]
        if absent or not set(parameters) <= set(defaults):
            raise InputError(
                f"A {family} prior takes {listing(defaults)}; got {listing(parameters) or 'none'}."
            )
        values = {}
        for name, default in defaults.items():
            what = f"The {family} prior's {name}"
            value = as_floats(what, parameters.get(name, default))
            values[name] = value
            if not (np.isfinite(value) | (value == default)).all():
                raise InputError(f"{what} must be finite.")
            if name in positive and (value <= 0).any():
                raise InputError(f"{what} must be positive.")
        try:
            np.broadcast(*values.values())
        except ValueError:
            raise InputError(f"The {family} prior's parameters differ in shape.") from None
        if "lower" in values and (values["lower"] >= values["upper"]).any():
            raise InputError(f"The {family} prior's lower must be less than its upper.")
        self._family = family
        self._parameters = values

    @property
    def family(self) -> str:
        """The name of the distribution."""
        return self._family

    @property
    def parameters(self) -> dict[str, Floats]:
        """Every parameter, defaults included."""
        return {name: value.copy() for name, value in self._parameters.items()}

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Prior) and self.family == other.family):
            return False
        return all(map(np.array_equal, self._parameters.values(), other.parameters.values()))

    def __hash__(self) -> int:
        return hash(self.family)

    def __repr__(self) -> str:
        shown = (
            f"{name}={value.tolist() if value.ndim else number(float(value))}"
            for name, value in self._parameters.items()
        )
        return f"{self.family}({', '.join(shown)})"


def support(prior: Prior) -> tuple[float, float]:
    """Return the ends of a scalar prior's range."""
    parameters = prior.parameters
    if "lower" in parameters:
        return float(parameters["lower"]), float(parameters["upper"])
    if prior.family == "Beta":
        return 0, 1
    return (-np.inf if prior.family in {"Normal", "StudentT", "Cauchy", "Laplace"} else 0), np.inf


def to_scipy(prior: Prior) -> Any:
    """Return the same distribution as a frozen SciPy distribution."""
    from scipy import stats  # Slow to import, and GLS does not need it.

    family = _FAMILIES[prior.family]
    return getattr(stats, family.scipy_name)(*family.scipy_arguments(**prior.parameters))
