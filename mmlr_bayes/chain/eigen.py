"""Sojourn moments by the paper's eigen formulas (13) to (16), and one order higher.

The generator is A = Z diag(γ) Z⁻¹. A row lasts t, starts in i and ends in j. Here a and b number
the eigenvalues, v the states, and n the rows.
"""

from __future__ import annotations

from itertools import combinations_with_replacement, permutations
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmlr_bayes._helpers.types import Floats, Mask

_TOLERANCE = 1e-10  # A hundredth of the 1e-8 to which the moments are tested.
_SERIES_RADIUS = 0.05  # Beyond it, a divided difference loses under two digits.
_SERIES_TERMS = 9  # Within it, the next term is below rounding error.


class SojournMoments(NamedTuple):
    """For each row: log P(end), and E[S] and E[S S'] of the shares S = T / t."""

    log_prob: Floats
    first: Floats
    second: Floats

    @classmethod
    def zeros(cls, rows: int, states: int, order: int) -> SojournMoments:
        """Allocate; `second` stays empty at order 1."""
        width = states if order == 2 else 0
        return cls(np.zeros(rows), np.zeros((rows, states)), np.zeros((rows, width, width)))


def eigen_moments(
    generator: Floats,
    duration: Floats,
    first: Floats,
    last: Floats,
    order: int,
    marks: Floats | None = None,
) -> tuple[SojournMoments, Mask]:
    """Return the moments, and the rows on which rounding has left them accurate.

    `first` holds each row's chances of each start, and `last` its ends' weights. With `marks`,
    the first moments are those of the marked jumps' counts, for each unit of time.
    """
    n, m = first.shape

    # (13): P(t) = exp(tA) = Z diag(exp(γt)) Z⁻¹.
    values, vectors = _ranked_eigenpairs(generator)
    condition = np.linalg.cond(vectors)
    if not condition < 1e6:  # The formulas need distinct eigenvalues.
        return SojournMoments.zeros(n, m if marks is None else len(marks), order), np.zeros(n, bool)
    inverse = np.linalg.inv(vectors)
    values, decay = _without_decay(values, generator)
    exponent = np.outer(values, duration)

    # Z[i, a] and Z⁻¹[b, j], summed over the starts and the ends that each row may have.
    weight = last.max(axis=1, initial=1e-300)
    left = vectors.T @ first.T
    right = inverse @ last.T / weight

    # The two cases of (16), over t: exp(γ_a t) if a = b, and else
    # (exp(γ_b t) - exp(γ_a t)) / ((γ_b - γ_a) t).
    pair = _first_differences(exponent)

    # (15): p_ij(t) = Σ_a Z[i, a] exp(γ_a t) Z⁻¹[a, j].
    prob = np.einsum("an,aan,an->n", left, pair, right).real
    stiffness = 1 + np.abs(values).max() * duration
    accurate = np.finfo(float).eps * condition ** (order + 1) * stiffness < _TOLERANCE * prob
    prob = np.where(accurate, prob, 1.0)

    # (14): E[T_v | i, j] = ∫ p_iv(u) p_vj(t - u) du / p_ij(t). This is its division.
    ends = left[:, None] * (right / prob)

    # (16): that integral is t Σ_ab Z[i, a] Z⁻¹[a, v] Z[v, b] Z⁻¹[b, j] pair[a, b].
    if marks is None:
        through = np.einsum("av,vb->abv", inverse, vectors)
    else:  # The path passes through a marked jump, and not through the state v.
        through = np.moveaxis(inverse @ (marks * generator) @ vectors, 0, -1)
    mean = ((ends * pair).reshape(m * m, n).T @ through.reshape(m * m, -1)).real

    # The paper stops there. E[T_v T_w] is the same sum through two states, in either order.
    second = np.zeros((n, 0, 0))
    if order == 2:
        triple = _second_differences(values, exponent, pair) * ends[:, None]
        twice = np.einsum("abv,bcw->abcvw", through, through).reshape(m**3, m * m)
        ordered = (triple.reshape(m**3, n).T @ twice).real.reshape(n, m, m)
        second = ordered + ordered.transpose(0, 2, 1)

    log_prob = np.log(prob) + np.log(weight) + decay * duration
    return SojournMoments(log_prob=log_prob, first=mean, second=second), accurate


def _ranked_eigenpairs(generator: Floats) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return γ and Z, in falling order of the real part."""
    values, vectors = np.linalg.eig(generator)
    ranking = np.argsort(-values.real)
    return values[ranking], vectors[:, ranking]


def _without_decay(values: NDArray[Any], generator: Floats) -> tuple[NDArray[Any], float]:
    """Put the top eigenvalue at exactly 0, as a rounded one would grow with the duration.

    It is truly lower only if paths are stopped. That decay is returned, and otherwise 0.
    """
    top = values[0].real
    stopped = (generator.sum(axis=1) < 1e-12 * np.diag(generator)).any()
    return values - top, top if stopped else 0.0


def _first_differences(exponent: NDArray[Any]) -> NDArray[Any]:
    """Divided differences of exp, for exponents in falling order of real part."""
    m, n = exponent.shape
    pair = np.empty((m, m, n), dtype=exponent.dtype)
    for a in range(m):
        pair[a, a] = np.exp(exponent[a])
        for b in range(a + 1, m):
            gap = exponent[b] - exponent[a]
            slope = np.divide(np.expm1(gap), gap, out=np.ones_like(gap), where=abs(gap) > 1e-100)
            pair[a, b] = pair[a, a] * slope
            pair[b, a] = pair[a, b]
    return pair


def _second_differences(
    values: NDArray[Any], exponent: NDArray[Any], pair: NDArray[Any]
) -> NDArray[Any]:
    """Second divided differences of exp: f[a, b, c] = (f[b, c] - f[a, b]) / (x_c - x_a).

    Where all three exponents are close, their Taylor series takes the quotient's place.
    """
    m, n = exponent.shape
    triple = np.empty((m, m, m, n), dtype=exponent.dtype)
    for members in combinations_with_replacement(range(m), 3):
        orders = sorted(set(permutations(members)))
        a, b, c = max(orders, key=lambda order: abs(values[order[0]] - values[order[2]]))
        gap = exponent[c] - exponent[a]
        close = abs(gap) < _SERIES_RADIUS
        result = (pair[b, c] - pair[a, b]) / np.where(close, 1, gap)
        u = (exponent[b] - exponent[a])[close]
        v = gap[close]
        power = np.ones_like(u)
        symmetric = np.ones_like(u)
        series = np.full_like(u, 0.5)
        for k in range(1, _SERIES_TERMS if u.any() or v.any() else 0):
            power = power * u
            symmetric = symmetric * v + power
            series += symmetric / factorial(k + 2)
        result[close] = pair[a, a][close] * series
        for order in orders:
            triple[order] = result
    return triple
