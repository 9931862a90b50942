"""Maximum-likelihood rates from rows whose two ends were seen."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.generator import with_diagonal
from mmlr_bayes.chain.series import integrate
from mmlr_bayes.chain.structure import uniformize

_MOST_STEPS = 300
# A rate may reach this many jumps in the shortest row; beyond, no row could tell the difference.
_MOST_JUMPS = 1e3
# A rate that would give fewer jumps than this in all the rows together is what rounding left of 0.
_LEAST_JUMPS = 1e-6


class RateSolution(NamedTuple):
    """The allowed rates in row-major order, with the Fisher information about them."""

    rates: Floats
    information: Floats
    log_likelihood: float
    converged: bool


class Panel:
    """The likelihood of the end states, over the distinct (duration, start) pairs."""

    def __init__(self, duration: Floats, start: Ints, end: Ints, allowed: Mask) -> None:
        pairs, group = np.unique(duration + 1j * start, return_inverse=True)
        self.duration = pairs.real
        self.start = pairs.imag.astype(int)
        self.allowed = allowed
        self.counts = np.zeros((len(pairs), len(allowed)))
        np.add.at(self.counts, (group, end), 1)

    def generator(self, rates: Floats) -> Floats:
        """Fill the allowed entries."""
        matrix = np.zeros(self.allowed.shape)
        matrix[self.allowed] = rates
        return with_diagonal(matrix)

    @cached_property
    def _directions(self) -> Floats:
        """The generator's derivative in each rate."""
        units = [self.generator(unit) for unit in np.eye(self.allowed.sum())]
        return np.reshape(units, (-1, *self.allowed.shape))

    def evaluate(self, rates: Floats, *, slopes: bool = True) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood and, if asked, its gradient and the Fisher information.

        The likelihood is Σ_i log P(t_i)[start_i, end_i], as in Kalbfleisch and Lawless (1985).
        """
        m = len(self.allowed)
        size = len(rates) if slopes else 0
        rate, jump = uniformize(self.generator(rates))
        value = 0.0
        gradient = np.zeros(size)
        information = np.zeros((size, size))
        for rows in blocks(len(self.duration), 500_000 // ((size + 1) * m * m)):
            time = self.duration[rows]
            counts = self.counts[rows]
            _, plain, once, _ = integrate(rate, jump, time, self._directions[:size])
            each = np.arange(len(time))
            start = self.start[rows]
            total = plain[each, start].sum(axis=1, keepdims=True)
            prob = np.maximum(plain[each, start] / total, 1e-300)
            slope = once[each, :, start] * (time[:, None] / total)[:, None]
            value += float(np.sum(counts * np.log(prob)))
            gradient += np.einsum("nkj,nj->k", slope, counts / prob)
            # A rate of zero can make an end impossible, and the information on it infinite.
            weight = counts.sum(axis=1, keepdims=True) / np.maximum(prob, 1e-12 * (counts == 0))
            information += np.tensordot(slope * weight[:, None], slope, ([0, 2], [0, 2]))
        return value, gradient, information

    def crude_rates(self) -> Floats:
        """Guess as if each change of state were one jump; the guess scales with the time unit."""
        starts = np.eye(len(self.allowed))[self.start].T
        exposure = starts @ (self.counts.sum(axis=1) * self.duration)
        exposure = np.where(exposure > 0, exposure, exposure.sum())
        return np.asarray(((starts @ self.counts + 0.5) / exposure[:, None])[self.allowed])


def maximise_rates(panel: Panel) -> RateSolution:
    """Climb from a slow and a fast guess, and keep the better answer."""
    slow, fast = (climb(panel, factor * panel.crude_rates()) for factor in (1, 3))
    return fast if fast.log_likelihood > slow.log_likelihood + 1e-6 else slow


def climb(panel: Panel, rates: Floats) -> RateSolution:
    """Damped Fisher scoring. Rates stay on their own scale, so that they can reach 0."""
    ceiling = _MOST_JUMPS / panel.duration.min()
    damping = 1e-3
    least = _LEAST_JUMPS / (panel.counts.sum(axis=1) @ panel.duration)
    value, gradient, information = panel.evaluate(rates)
    for _ in range(_MOST_STEPS):
        size = np.sqrt(np.diag(information))
        free = ((rates > 0) | (gradient > 0)) & ((rates < ceiling) | (gradient < 0)) & (size > 0)
        scaled = information[np.ix_(free, free)] / np.outer(size[free], size[free])
        slope = gradient[free] / size[free]
        step = np.zeros(len(rates))
        if slope @ np.linalg.solve(scaled + 1e-6 * np.eye(len(slope)), slope) < 1e-11:
            return RateSolution(
                rates=rates, information=information, log_likelihood=value, converged=True
            )
        while damping < 1e8:
            step[free] = np.linalg.solve(scaled + damping * np.eye(len(slope)), slope) / size[free]
            # The likelihood is flat at high rates, so a leap there would never come back.
            trial = np.clip(rates + step, 0, np.minimum(2 * rates + rates.max() / 10, ceiling))
            trial[trial < least] = 0
            if panel.evaluate(trial, slopes=False)[0] > value:
                break
            damping *= 10
        else:
            return RateSolution(
                rates=rates, information=information, log_likelihood=value, converged=True
            )
        rates = trial
        damping = max(damping / 10, 1e-9)
        value, gradient, information = panel.evaluate(rates)
    return RateSolution(rates=rates, information=information, log_likelihood=value, converged=False)


def at_maximum(panel: Panel, rates: Floats) -> bool:
    """Tell whether some rates are, within rounding, those that a panel's rows would give."""
    _, gradient, information = panel.evaluate(rates)
    slope = gradient * rates
    curvature = information * np.outer(rates, rates)
    # The ridge discounts the flat directions of rates that are not identified.
    return bool(slope @ np.linalg.solve(curvature + np.eye(len(rates)), slope) < 0.1)
