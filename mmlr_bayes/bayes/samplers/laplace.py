"""A normal approximation at the posterior mode, corrected by importance sampling."""

from collections.abc import Callable

import numpy as np
from scipy import special

from mmlr_bayes._helpers.resampling import nearly_equal, resample, smooth_weights
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.bayes.samplers.mixture import Mixture
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.bayes.samplers.target import Target, posterior_mode
from mmlr_bayes.errors import InputError

# A proposal a little wider than its target keeps the weights bounded.
_INFLATION = 1.05
# Where one evaluation takes longer, the draws are resampled from half as many proposals.
_SLOW_SECONDS = 0.08
# Where it takes less, as for most robust fits, the proposal is adapted.
_CHEAP_SECONDS = 1e-3
_COMPONENTS = 3
_ROUNDS = 3
_BATCH = 2000
_PROPOSALS_A_DRAW = 6
# The share of a normal target's ESS that each part gives up to be wider than its target. At 0,
# half of sound data sets had a Pareto k above 0.7; at this value none of 128 had.
_WIDER = 0.125


def sample_laplace(target: Target, draws: int, rng: np.random.Generator) -> Sample:
    """Return one chain of equally weighted draws."""
    likelihood = target.likelihood
    likelihood.warn_if_slow(200 + draws, "⟦likelihood='moments'⟧ is far quicker.")
    best_mode = posterior_mode(target)
    best, root, _ = best_mode
    if root is None:
        raise InputError(
            "The posterior has no interior mode, so it has no Laplace approximation: there are "
            "too few rows, or no noise. Use ⟦method='nuts'⟧."
        )

    def log_posterior(free: Floats) -> Floats:
        lowest = best.value - 1e6
        return np.nan_to_num(target.log_density(free), nan=lowest, neginf=lowest)

    if not likelihood.by_row and likelihood.seconds < _CHEAP_SECONDS:
        # A robust posterior is the product of a factor for β and any spread, and one for the noise.
        layout = likelihood.rows.layout
        places = np.arange(len(root))
        noise = (places >= layout.beta.stop) & (places < layout.spread.start)
        parts = [places[part] for part in (~noise, noise) if part.any()]
        mixtures = [_adapted(log_posterior, best.point, root, part, rng) for part in parts]
        points = [each.draw(rng, max(_PROPOSALS_A_DRAW * draws, _BATCH)) for each in mixtures]
        free = np.hstack(points)[:, np.argsort(np.concatenate(parts))]
        log_proposal = np.sum(list(map(Mixture.log_density, mixtures, points)), axis=0)
    else:
        count = draws if likelihood.seconds < _SLOW_SECONDS else max(draws // 2, 100)
        steps, log_proposal = _standard(count, len(root), likelihood.dof, rng)
        free = best.point + _INFLATION * steps @ root.T
    lp = log_posterior(free)
    proposals = len(free)
    ratios = lp - best.value - log_proposal
    weights, pareto_k = smooth_weights(ratios)
    kept = resample(weights, draws, rng)
    # Copies stay side by side, where ArviZ's ESS takes them for the repeats that they are.
    kept = kept[np.argsort(rng.permutation(proposals)[kept])]
    info = {"method": "laplace", "marginalize": True, "proposals": proposals}
    info |= {"pareto_k": float(pareto_k), "importance_ess": float(1 / (weights @ weights))}
    info |= {"equal_weights": bool(nearly_equal(ratios))}
    theta = target.space.constrain(free[None, kept])[0]
    return Sample(theta, {"lp": lp[None, kept]}, info, best_mode=best_mode)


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
    part: Ints,
    rng: np.random.Generator,
) -> Mixture:
    """Fit a proposal to a `part` of a cheap posterior, which is independent of the rest.

    It is fitted to a power of the density below 1. That lengthens each tail in its own way, such
    as the long one at small σ, so that the largest weights lie in the bulk and are bounded.
    """
    centre = mode[part]
    upper = np.linalg.qr(root[part].T)[1]
    lower = upper.T * np.sign(np.diag(upper))
    size = len(centre)
    power = 1 - np.sqrt(2 * _WIDER / size)
    centres = centre + 0.5 * rng.standard_normal((_COMPONENTS, size)) @ lower.T
    shares = np.full(_COMPONENTS, 1 / _COMPONENTS)
    mixture = Mixture(shares, centres, np.tile(lower, (_COMPONENTS, 1, 1)))
    wide = Mixture(np.ones(1), centre[None], 2 * lower[None])
    free = np.tile(mode, (_BATCH + 3 * size**2, 1))
    for _ in range(_ROUNDS):
        proposal = mixture.joined(wide, 0.1)
        points = proposal.draw(rng, len(free))
        free[:, part] = points
        weights = special.softmax(power * log_posterior(free) - proposal.log_density(points))
        mixture = mixture.adapted(points, weights)
    return mixture.joined(Mixture(*mixture[:2], 2 * mixture.roots), 0.1)
