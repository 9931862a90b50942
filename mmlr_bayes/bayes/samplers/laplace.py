"""A normal approximation at the posterior mode, corrected by importance sampling."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from mmlr_bayes._resampling import resample, smooth_weights
from mmlr_bayes._types import Floats
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.bayes.samplers.mixture import Mixture
from mmlr_bayes.bayes.samplers.mode import posterior_mode
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.mle import Search
from mmlr_bayes.likelihood.protocol import Likelihood

# A proposal a little wider than its target keeps the weights bounded.
_INFLATION = 1.05
# Where one evaluation takes longer, the draws are resampled from half as many proposals.
_SLOW_SECONDS = 0.08
# Where it takes less, as for most robust fits, the proposal is adapted.
_CHEAP_SECONDS = 1e-3
_COMPONENTS, _ROUNDS, _BATCH, _PROPOSALS_A_DRAW = 3, 3, 2000, 6


def sample_laplace(
    likelihood: Likelihood,
    priors: Priors,
    draws: int,
    rng: np.random.Generator,
    search: Callable[[], Search],
) -> Draws:
    """Return one chain of equally weighted draws. `search` gives the likelihood's own mode."""
    space = Space(priors)
    likelihood.warn_if_slow(200 + draws, "likelihood='moments' is far quicker.")
    best_mode = posterior_mode(likelihood, space, space.whitening(likelihood), search)
    best, root, _ = best_mode
    if root is None:
        raise InputError(
            "The posterior has no interior mode, so it has no Laplace approximation: there are "
            "too few rows, or no noise. Use method='nuts'."
        )

    def log_posterior(free: Floats) -> Floats:
        value = likelihood.totals(space.constrain(free)[0]) + space.log_prior(free).sum(axis=1)
        return np.nan_to_num(value, nan=best.value - 1e6, neginf=best.value - 1e6)

    if not likelihood.by_row and likelihood.seconds < _CHEAP_SECONDS:
        free, log_proposal = _adapted(log_posterior, best.point, root, draws, rng)
    else:
        count = draws if likelihood.seconds < _SLOW_SECONDS else max(draws // 2, 100)
        steps, log_proposal = _standard(count, len(root), likelihood.dof, rng)
        free = best.point + _INFLATION * steps @ root.T
    lp, proposals = log_posterior(free), len(free)
    weights, pareto_k = smooth_weights(lp - best.value - log_proposal)
    kept = resample(weights, draws, rng)
    # Copies stay side by side, where ArviZ's ESS takes them for the repeats that they are.
    kept = kept[np.argsort(rng.permutation(proposals)[kept])]
    info = {"method": "laplace", "marginalize": True, "proposals": proposals}
    info |= {"pareto_k": float(pareto_k), "importance_ess": float(1 / (weights @ weights))}
    return Draws(
        space.constrain(free[None, kept])[0], {"lp": lp[None, kept]}, info, best_mode=best_mode
    )


def _standard(count: int, size: int, dof: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw whitened proposals for a target with these tails, and give their log-density."""
    half = rng.standard_normal((-(-count // 2), size))
    steps = np.vstack([half, -half])[:count]
    if not np.isfinite(dof):
        return steps, -0.5 * (steps**2).sum(axis=1)
    # A t is wider than its curvature says, and has heavy tails.
    own = min(dof, 15)
    steps *= np.sqrt(own / rng.chisquare(own, (count, 1)))
    log_density = -0.5 * (own + size) * np.log1p((steps**2).sum(axis=1) / own)
    return steps * np.sqrt(1 + 1 / dof), log_density


def _adapted(
    log_posterior: Callable[[Floats], Floats],
    mode: Floats,
    root: Floats,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Fit the proposal to a posterior that is cheap, but may be skewed, and propose many times."""
    centres = mode + 0.5 * rng.standard_normal((_COMPONENTS, len(mode))) @ root.T
    roots = np.tile(np.linalg.qr(root.T)[1].T, (_COMPONENTS, 1, 1))
    roots *= np.sign(np.diag(roots[0]))
    mixture = Mixture(np.full(_COMPONENTS, 1 / _COMPONENTS), centres, roots)
    wide = Mixture(np.ones(1), mode[None], 2 * roots[:1])
    for _ in range(_ROUNDS):
        proposal = mixture.joined(wide, 0.1)
        points = proposal.draw(rng, _BATCH + 3 * len(mode) ** 2)
        weights = special.softmax(log_posterior(points) - proposal.log_density(points))
        mixture = mixture.adapted(points, weights)
    proposal = mixture.joined(Mixture(*mixture[:2], 2 * mixture.roots), 0.1)
    points = proposal.draw(rng, max(_PROPOSALS_A_DRAW * draws, _BATCH))
    return points, proposal.log_density(points)
