"""The matrix exponential and its integrals, by uniformization and squaring.

Every term is non-negative, so small entries keep their relative accuracy on any generator.
"""

from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.eigen import SojournMoments
from mmlr_bayes.chain.structure import Route, uniformize

_TERMS = 20  # A step has at most one event on average, and 1 / 20! is below rounding error.
# Up to this many generators, Python's work for each is small beside that for their rows.
FEW_GENERATORS = 50


class Integrals(NamedTuple):
    """For each duration t, all divided by exp(log_scale).

    `plain` is P(t). `once[k]` is the integral of P(u) D_k P(t - u), over t. `twice[k, l]` is
    the double integral through D_k and D_l in either order, over t².
    """

    log_scale: Floats
    plain: Floats
    once: Floats
    twice: Floats


def integrate(
    rate: float, jump: Floats, duration: Floats, directions: Floats, *, twice: bool = False
) -> Integrals:
    """Integrate the uniformized chain through each of the matrices `directions`.

    For a direction D, that is ∫ P(u) D P(t - u) du / t (Van Loan, 1978). A short step comes from
    the Taylor series, and is doubled until it is the row's length.
    """
    events = rate * duration
    squarings = np.ceil(np.log2(np.maximum(events, 1))).astype(int)
    step = np.ldexp(events, -squarings)
    terms = _taylor_terms(jump, directions, twice)
    powers = np.vander(step, len(terms[0]), increasing=True)
    plain, once, double = (np.tensordot(powers, term, 1) for term in terms)
    log_scale = -step
    for done in range(squarings.max(initial=0)):
        rows = squarings > done
        size = plain[rows].max(axis=(1, 2))[:, None, None]
        p = plain[rows] / size
        a = once[rows] / size[:, None]
        if twice:
            b = double[rows] / size[:, None, None]
            wide = p[:, None, None]
            cross = a[:, :, None] @ a[:, None]
            double[rows] = (b @ wide + wide @ b + cross + cross.swapaxes(1, 2)) / 4
        once[rows] = (a @ p[:, None] + p[:, None] @ a) / 2
        plain[rows] = p @ p
        log_scale[rows] = 2 * (log_scale[rows] + np.log(size[:, 0, 0]))
    return Integrals(log_scale=log_scale, plain=plain, once=once, twice=double)


def _taylor_terms(jump: Floats, directions: Floats, twice: bool) -> list[Floats]:
    """Return the coefficients of (Λt)^n in exp(Λt) P(t), and in the integrals likewise."""
    m = len(jump)
    kinds = len(directions)
    count = _TERMS + 2 * m - 1
    kept = kinds if twice else 0
    plain = np.empty((count, m, m))
    once = np.empty((count, kinds, m, m))
    ordered = np.empty((count, kept, kept, m, m))
    plain[0] = np.eye(m)
    once[0] = directions
    ordered[0] = directions[:kept, None] @ directions[:kept] / 2
    for n in range(1, count):
        plain[n] = plain[n - 1] @ jump / n
        if kinds:
            once[n] = (once[n - 1] @ jump + plain[n] @ directions) / (n + 1)
        if kept:
            ordered[n] = (ordered[n - 1] @ jump + once[n, :, None] @ directions) / (n + 2)
    return [plain, once, ordered + ordered.swapaxes(1, 2)]


def series_moments(
    route: Route, duration: Floats, order: int, marks: Floats | None = None
) -> SojournMoments:
    """Return the moments of the shares of time in the route's states, or as `eigen_moments`."""
    stays = np.array([np.diag(unit) for unit in np.eye(len(route.members))])
    if marks is not None:
        stays = marks[:, route.members][:, :, route.members] * route.jump * route.rate
    log_scale, *matrices = integrate(route.rate, route.jump, duration, stays, twice=order == 2)
    prob, once, twice = (matrix @ route.last @ route.first for matrix in matrices)
    with np.errstate(divide="ignore", invalid="ignore"):  # The caller reports underflow.
        first = once / prob[:, None]
        second = twice / prob[:, None, None]
        return SojournMoments(log_scale + np.log(prob), first, second)


def transition_matrices(generator: Floats, duration: Floats) -> Floats:
    """Return P(t) for each duration."""
    plain = integrate(*uniformize(generator), duration, np.empty((0, *generator.shape))).plain
    return plain / plain.sum(axis=-1, keepdims=True)


def row_matrices(generators: Floats, chain: Ints, duration: Floats) -> Floats:
    """Return P(t) for rows that run on ``generators[chain]``, which may stop paths."""
    used = np.unique(chain)
    if len(used) > FEW_GENERATORS:
        from scipy import linalg

        return np.asarray(linalg.expm(generators[chain] * duration[:, None, None]).clip(0))
    result = np.empty((len(chain), *generators.shape[1:]))
    for number in used:
        times, place = np.unique(duration[chain == number], return_inverse=True)
        found = integrate(*uniformize(generators[number]), times, result[:0])
        result[chain == number] = (found.plain * np.exp(found.log_scale)[:, None, None])[place]
    return result
