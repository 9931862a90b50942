"""A normal approximation at the posterior mode, corrected by importance sampling."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmlr_bayes._resampling import resample, smooth_weights
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.bayes.samplers.mode import posterior_summit
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.mle import Peak
from mmlr_bayes.likelihood.protocol import Likelihood

# A proposal a little wider than its target keeps the weights bounded.
_INFLATION = 1.05
# Where one evaluation takes longer, the draws are resampled from half as many proposals.
_SLOW_SECONDS = 0.08


def sample_laplace(
    likelihood: Likelihood,
    priors: Priors,
    draws: int,
    rng: np.random.Generator,
    peak: Callable[[], Peak],
) -> Draws:
    """Return one chain of equally weighted draws. `peak` gives the likelihood's own mode."""
    space = Space(priors)
    likelihood.warn_if_slow(200 + draws, "likelihood='moments' is far quicker.")
    summit = posterior_summit(likelihood, space, space.frame(likelihood), peak)
    best, root, _ = summit
    if root is None:
        raise InputError(
            "The posterior has no interior mode, so it has no Laplace approximation: there are "
            "too few rows, or no noise. Use method='nuts'."
        )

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
    kept = resample(weights, draws, rng)
    # Copies stay side by side, where ArviZ's ESS takes them for the repeats that they are.
    kept = kept[np.argsort(rng.permutation(proposals)[kept])]
    info = {"method": "laplace", "marginalize": True, "proposals": proposals}
    info |= {"pareto_k": float(pareto_k), "importance_ess": float(1 / (weights @ weights))}
    return Draws(theta[None, kept], {"lp": log_posterior[None, kept]}, info, summit=summit)
