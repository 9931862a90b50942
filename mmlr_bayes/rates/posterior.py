"""The posterior of the rates, as a `RateLaw`: its mode, its curvature and each parameter's skew."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mmlr_bayes._helpers.numerics import derivatives
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.rate_law import NORMAL_GRID, RateLaw, are_rates
from mmlr_bayes.rates.priors import RatePriors

Evaluate: TypeAlias = Callable[[Floats], tuple[float, Floats, Floats]]
"""From the parameters to the log-likelihood, its gradient and some measure of the information."""

# Newton's steps end within about six where the guide is good, and BFGS needs far fewer than this.
_MOST_STEPS = 200
_GUIDED_STEPS = 6
# A parameter whose sd is below this share of its prior's is normal enough in the prior's scale.
PRECISE = 0.075
# In sds. The gradient may be a difference itself, whose rounding a smaller step would magnify. A
# central difference over this one is good to about 1e-5.
_CURVATURE_STEP = 0.01
# The skew is measured where the log-posterior has fallen as a normal's does at so many sds.
_REACH = 2.0
# The prior has decided if the posterior keeps this share of its variance, or is pulled so many sds.
_SHARE = 0.15
_PULL = 0.5


class RatePosterior(NamedTuple):
    """The law, the log-likelihood at its centre, and the parameters that the prior decided."""

    law: RateLaw
    log_likelihood: float
    decided: Mask
    converged: bool


def _objective(evaluate: Evaluate, priors: RatePriors) -> Evaluate:
    """Make the log-posterior, in the coordinates in which the priors are standard normal."""

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        values, slopes = priors.values(point)
        with np.errstate(all="ignore"):
            value, gradient, information = evaluate(values)
            curvature = information * np.outer(slopes, slopes) + np.eye(len(point))
            result = float(value - point @ point / 2), gradient * slopes - point, curvature
        sound = np.isfinite(value) and np.isfinite(curvature).all()
        return result if sound else (-np.inf, -point, np.eye(len(point)))

    return objective


def highest_mode(evaluate: Evaluate, priors: RatePriors, starts: list[Floats]) -> Floats:
    """Return the parameters at the best of the modes that some starts lead to."""
    ends = [_climb(_objective(evaluate, priors), priors.point(start), 1e-4) for start in starts]
    return priors.values(max(ends, key=lambda end: end[1][0])[0])[0]


def fit_posterior(
    evaluate: Evaluate, priors: RatePriors, cells: Ints, start: Floats, *, observed: bool
) -> RatePosterior:
    """Climb from `start`. With `observed`, the curvature is measured by differences.

    This is a Laplace approximation in the priors' normal coordinates. Each side of a parameter has
    an sd of its own, from the profile of the posterior, as in Geweke's (1989) split normal.
    """
    objective = _objective(evaluate, priors)
    mode, (top, _, curvature), converged = _climb(objective, priors.point(start))
    if observed:
        curvature = _measured(objective, mode, curvature)
    cov = np.linalg.inv(curvature)
    sd = np.sqrt(np.diag(cov))
    sides = np.outer(sd, [1, 1])
    for k in np.flatnonzero(sd > PRECISE).tolist():
        sides[k] = [_reach(objective, mode, top, side * cov[k] / sd[k], k) for side in (-1, 1)]
    points = mode + NORMAL_GRID[:, None] * np.where(NORMAL_GRID[:, None] < 0, *sides.T)
    table = priors.values(points)[0].T
    correlation = cov / np.outer(sd, sd)
    table[are_rates(cells)] = np.log(np.maximum(table[are_rates(cells)], 1e-300))
    decided = (sides.mean(axis=1) ** 2 > _SHARE) | (np.abs(cov @ mode) > _PULL * sd)
    law = RateLaw(cells=cells, table=table, correlation=correlation, cov=correlation)
    return RatePosterior(
        law=law, log_likelihood=float(top + mode @ mode / 2), decided=decided, converged=converged
    )


def _climb(
    objective: Evaluate, point: Floats, gain: float = 1e-7
) -> tuple[Floats, tuple[float, Floats, Floats], bool]:
    """Climb until about so little `gain` is left.

    The objective's own curvature is only a guide, so a slow climb goes on to learn it (BFGS).
    """
    here = objective(point)
    learner = None
    for count in range(_MOST_STEPS):
        step = np.linalg.solve(learner.get_matrix() if learner else here[2], here[1])
        if step @ here[1] < gain:
            return point, here, True
        step /= max(1, np.abs(step).max())
        while (trial := objective(point + step))[0] < here[0] + 0.1 * step @ here[1]:
            step = step / 2
            if step @ here[1] < 1e-10:
                return point, here, True
        if count == _GUIDED_STEPS:
            from scipy import optimize  # Slow to import, and most climbs end sooner.

            learner = optimize.BFGS("damp_update", init_scale=(here[2] + here[2].T) / 2)
            learner.initialize(len(point), "hess")
        if learner:
            learner.update(step, here[1] - trial[1])
        point = point + step
        here = trial
    return point, here, bool(step @ here[1] < 1e-3)


def _measured(objective: Evaluate, mode: Floats, rough: Floats) -> Floats:
    """Take differences of the gradient. No direction is left flatter than half the prior."""
    steps = _CURVATURE_STEP / np.sqrt(np.diag(rough))
    hessian = derivatives(lambda at: objective(at)[1], mode, steps, central=True)
    values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
    return np.asarray(vectors * np.maximum(values, 0.5) @ vectors.T)


def _reach(objective: Evaluate, mode: Floats, top: float, heading: Floats, k: int) -> float:
    """Find how far parameter `k` goes for each sd on one side, with the others at their best."""
    others = np.arange(len(mode)) != k
    point = mode + _REACH * heading
    for _ in range(8):
        value, gradient, curvature = objective(point)
        step = np.zeros(len(mode))
        step[others] = np.linalg.solve(curvature[np.ix_(others, others)], gradient[others])
        step /= max(1, 2 * float(np.abs(step).max()))
        gain = step @ gradient - step @ curvature @ step / 2
        factor = np.clip(_REACH / np.sqrt(2 * np.maximum(top - value - gain, 1e-6)), 0.5, 2) ** 0.7
        point = mode + (point + step - mode) * factor
        if abs(factor - 1) < 0.04 and gain < 0.3:
            break
    return float(abs(point[k] - mode[k]) / _REACH)
