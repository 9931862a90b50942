"""A normal approximation at the posterior mode, corrected by importance sampling."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmlr_bayes._resampling import resample, smooth_weights
from mmlr_bayes._types import Floats
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.mle import Peak
from mmlr_bayes.estimators.search import (
    Summit,
    climb,
    curvature_root,
    find_modes,
    polish,
    start_count,
)
from mmlr_bayes.likelihood.protocol import Likelihood

# A proposal a little wider than its target keeps the weights bounded.
_INFLATION = 1.05
# Where one evaluation takes longer, the draws are resampled from half as many proposals.
_SLOW_SECONDS = 0.08
# Past this many rows the priors cannot favour another mode than the likelihood does.
_ONE_MODE = 5000
# With this many, the likelihood's modes are good starts.
_ROWS_A_PARAMETER = 30


def sample_laplace(
    likelihood: Likelihood,
    priors: Priors,
    draws: int,
    rng: np.random.Generator,
    peak: Callable[[], Peak],
) -> Draws:
    """Return one chain of equally weighted draws. `peak` gives the likelihood's own mode."""
    rows, space = likelihood.rows, Space(priors)
    starts = start_count(len(rows)) if likelihood.by_row else 2
    likelihood.warn_if_slow(100 * starts + draws, "likelihood='moments' is far quicker.")
    frame = space.frame(likelihood)
    step = 1e-4 * np.linalg.norm(frame.root, axis=1)

    def objective(free: Floats) -> tuple[float, Floats]:
        theta, slope = space.constrain(free)
        value, gradient = likelihood.value_and_gradient(theta)
        gradient[rows.layout.positive] /= theta[rows.layout.positive]
        # The priors are independent, so one difference gives every derivative.
        below, here, above = space.log_prior(free + np.outer([-1, 0, 1], step))
        return value + here.sum(), gradient * slope + (above - below) / (2 * step)

    many = likelihood.by_row and len(rows) >= _ROWS_A_PARAMETER * rows.layout.size
    near = peak().starts if many else []
    if near and np.isfinite(priors.logpdf(np.array(near))).all():
        modes = [climb(objective, frame, space.unconstrain(theta)) for theta in near]
        if len(rows) <= _ONE_MODE:  # The frame's centre has heard the priors.
            modes.append(climb(objective, frame, frame.centre))
        modes.sort(key=lambda mode: -mode.value)
    else:
        modes = find_modes(objective, frame, starts)
    root = (
        None if modes[0].collapsed.any() else curvature_root(objective, modes[0].point, frame.root)
    )
    if root is None:
        raise InputError(
            "The posterior has no interior mode, so it has no Laplace approximation: there are "
            "too few rows, or no noise. Use method='nuts'."
        )
    best = polish(objective, modes[0], root)

    proposals = draws if likelihood.seconds < _SLOW_SECONDS else max(draws // 2, 100)
    half = rng.standard_normal((-(-proposals // 2), len(root)))
    normal = np.vstack([half, -half])[:proposals]
    log_proposal = -0.5 * (normal**2).sum(axis=1)
    if np.isfinite(likelihood.dof):  # A t is wider than its curvature says, and has heavy tails.
        dof = min(likelihood.dof, 15)
        normal *= np.sqrt(dof / rng.chisquare(dof, (proposals, 1)))
        log_proposal = -0.5 * (dof + len(root)) * np.log1p((normal**2).sum(axis=1) / dof)
        normal *= np.sqrt(1 + len(root) / likelihood.dof) / _INFLATION
    free = best.point + _INFLATION * normal @ root.T
    theta = space.constrain(free)[0]
    log_posterior = likelihood.totals(theta) + space.log_prior(free).sum(axis=1)
    ratios = np.nan_to_num(log_posterior - best.value, nan=-1e6, neginf=-1e6)
    weights, pareto_k = smooth_weights(ratios - log_proposal)
    kept = rng.permutation(resample(weights, draws, rng))
    info = {"method": "laplace", "marginalize": True, "proposals": proposals}
    info |= {"pareto_k": float(pareto_k), "importance_ess": float(1 / (weights @ weights))}
    summit = Summit.among(modes, best, root)
    return Draws(theta[None, kept], {"lp": log_posterior[None, kept]}, info, summit=summit)
