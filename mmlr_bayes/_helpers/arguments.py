"""Checks of scalar options and plain arrays at the public entry points."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from mmlr_bayes._helpers.types import Floats, Seed
from mmlr_bayes.errors import InputError, listing

# So many draws take 80 MB for each parameter, and leave a Monte Carlo error of 0.0003 sd.
MOST_DRAWS = 10**7


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Require one of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"⟦{name}={value!r}⟧ is not known. Use one of {listing(choices, 20)}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Require a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"⟦{name}⟧ must be a whole number, at least {least}; got {value!r}.")


def check_draws(count: int) -> None:
    """Refuse to make more draws, over all chains, than memory is likely to hold."""
    if count > MOST_DRAWS:
        raise InputError(
            f"This would make {count:,} draws, and the limit is {MOST_DRAWS:,}. Use a smaller "
            "⟦draws=⟧. A few thousand are enough for an interval."
        )


def check_probability(name: str, value: Any) -> None:
    """Require a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"⟦{name}⟧ must lie between 0 and 1, such as 0.95; got {value!r}.")


def tails(prob: float) -> tuple[float, float]:
    """Return the probabilities below the two ends of a central interval."""
    check_probability("prob", prob)
    return (1 - prob) / 2, (1 + prob) / 2


def resolve_seed(seed: Seed) -> int:
    """Reduce a seed to an integer that can be stored and replayed."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    check_count("seed", seed, 0)
    return int(seed)


def make_rng(seed: Seed) -> np.random.Generator:
    """Return a generator of our own for a user's seed."""
    return np.random.default_rng(resolve_seed(seed))


def as_floats(name: str, values: Any) -> Floats:
    """Copy numbers into a float array, refusing what NumPy would convert with loss."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "mMc":
            return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers in a regular shape: {error}") from None
    raise InputError(f"{name} must hold real numbers, not {array.dtype}. Convert it first.")


def finite_array(name: str, values: Any, shape: tuple[int, ...]) -> Floats:
    """Broadcast finite numbers to `shape`."""
    array = as_floats(name, values)
    if not np.isfinite(array).all():
        raise InputError(f"{name} has missing or infinite values. Remove or replace them.")
    try:
        return np.array(np.broadcast_to(array, shape), order="C")
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, which does not fit {shape}.") from None
