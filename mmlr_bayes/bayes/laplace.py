"""A normal approximation at the posterior mode, corrected by importance sampling."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.bayes.draws import MAX_PARETO_K, Draws, smooth_weights
from mmlr_bayes.bayes.priors import Priors
from mmlr_bayes.bayes.space import Space
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.mle import competing_modes
from mmlr_bayes.estimators.search import curvature_root, find_modes, polish, start_count
from mmlr_bayes.findings import Finding
from mmlr_bayes.likelihood.objective import Likelihood

# A proposal a little wider than its target keeps the weights bounded.
_INFLATION = 1.05
# Where one evaluation takes longer, the draws are resampled from half as many proposals.
_SLOW_SECONDS = 0.08


def sample_laplace(
    likelihood: Likelihood, priors: Priors, draws: int, rng: np.random.Generator
) -> Draws:
    """Return one chain of equally weighted draws."""
    rows, space = likelihood.rows, Space(priors)
    starts = start_count(len(rows))
    likelihood.warn_if_slow(100 * starts + draws, "likelihood='moments' is far quicker.")
    frame = space.frame(rows)
    step = 1e-4 * np.linalg.norm(frame.root, axis=1)

    def objective(free: Floats) -> tuple[float, Floats]:
        theta, slope = space.constrain(free)
        value, gradient = likelihood.value_and_gradient(theta)
        gradient[rows.layout.sigma] /= theta[rows.layout.sigma]
        # The priors are independent, so one difference gives every derivative.
        below, here, above = space.log_prior(free + np.outer([-1, 0, 1], step))
        return value + here.sum(), gradient * slope + (above - below) / (2 * step)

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
    free = best.point + _INFLATION * normal @ root.T
    theta = space.constrain(free)[0]
    log_posterior = likelihood.pointwise(theta, summed=True) + space.log_prior(free).sum(axis=1)
    ratios = np.nan_to_num(log_posterior - best.value, nan=-1e6, neginf=-1e6)
    weights, pareto_k = smooth_weights(ratios + 0.5 * (normal**2).sum(axis=1))
    marks = (np.arange(draws) + rng.random()) / draws
    kept = rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], marks))
    k, ess = float(pareto_k), float(1 / (weights @ weights))

    figures = f"Pareto k is {k:.2f}, and the weights' ESS is {ess:,.0f} of {proposals:,}"
    finding = Finding("sampler", "ok", f"The Laplace approximation holds: {figures}.")
    if not (k <= MAX_PARETO_K and ess >= 0.2 * proposals):
        message = f"The posterior is too far from normal for the Laplace fit: {figures}."
        finding = Finding("sampler", "warning", message, "Use method='nuts'.")
    info = {"method": "laplace", "marginalize": True, "pareto_k": k, "importance_ess": ess}
    findings = (finding, *competing_modes(modes, best, root))
    return Draws(theta[None, kept], {"lp": log_posterior[None, kept]}, info, findings=findings)
