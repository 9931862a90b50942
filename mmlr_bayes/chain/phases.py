"""Stays with memory: each state is two hidden phases.

A stay begins in phase 1. It leaves from there, or moves on to phase 2, where every rate of leaving
is multiplied by one factor. A state's *shape* is two logarithms: of the rate of moving on over that
of leaving phase 1, and of the factor. An array of shapes has the axes (..., 2, states).

The states' own rates stay the jumps per unit of time in a state, so a shape changes neither the
mean stay nor the long-run shares. Of m states, state j has the phases j and m + j.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mmlr_bayes._helpers.types import Floats

_T = TypeVar("_T", bound=np.generic)


def time_shares(shapes: Floats) -> Floats:
    """Return the share of its state's time that each phase holds, shape (..., phases)."""
    odds = shapes[..., 0, :] - shapes[..., 1, :]
    return np.asarray(special.expit(np.concatenate([-odds, odds], axis=-1)))


def split(generators: Floats, shapes: Floats) -> Floats:
    """Turn generators of the states into generators of their phases.

    Each stay is then a Coxian distribution with two phases, and keeps its mean.
    """
    m = generators.shape[-1]
    moving, factor = np.exp(np.moveaxis(shapes, -2, 0))
    leaving = np.maximum(generators, 0) * ((1 + moving / factor) / (1 + moving))[..., None]
    result = np.zeros((len(generators), 2 * m, 2 * m))
    each = np.arange(2 * m)
    result[:, :m, :m] = leaving
    result[:, m:, :m] = leaving * factor[..., None]
    result[:, each[:m], each[m:]] = moving * np.einsum("nab->na", leaving)
    result[:, each, each] = -np.einsum("nab->na", result)
    return result


def stay_cv(shapes: Floats) -> Floats:
    """Return the coefficient of variation of each state's stays. An exponential stay has 1.

    A stay is X + B Y, for exponential times X and Y in the two phases, and B = 1 if it moves on.
    """
    moving, factor = np.exp(shapes)
    first = 1 / (1 + moving)
    second = 1 / factor
    chance = moving / (1 + moving)
    variance = first**2 + chance * (2 - chance) * second**2
    return np.asarray(np.sqrt(variance) / (first + chance * second))


def by_state(values: NDArray[_T], states: int, axis: int = -1) -> NDArray[_T]:
    """Add up an axis of phases within each state. An axis of states stays as it is."""
    if values.shape[axis] == states:
        return values
    return np.asarray(np.add(*np.split(values, 2, axis=axis)))
