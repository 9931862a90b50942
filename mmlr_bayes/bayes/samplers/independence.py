"""Independence Metropolis from a mixture that is fitted to a poor first run.

A few dozen rows with little noise give a posterior with several modes, each with a funnel at small
σ. A local sampler finds them, but is slow to weigh them. This one jumps between them.
"""

from __future__ import annotations

import time

import numpy as np
from scipy import special

from mmlr_bayes._types import Floats, Ints
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.draws import Draws, stats_without_gradients
from mmlr_bayes.bayes.samplers.mixture import Mixture
from mmlr_bayes.bayes.samplers.patience import Patience, fault, shortfall
from mmlr_bayes.likelihood.protocol import Likelihood

MOST_PARAMETERS = 20
_COMPONENTS = 24
_BATCH = 15_000
_LEAST_ROUNDS = 3
# A run begins once the importance weights' ESS is this share of a batch.
_READY = 0.05
_CLIPPED = 30
_THIN = 15


def reweigh(
    first: Draws,
    likelihood: Likelihood,
    space: Space,
    rng: np.random.Generator,
    patience: Patience,
) -> Draws:
    """Adapt the mixture and sample from it in turn, until a run is sound or time is up."""
    (chains, count, size), best = first.theta.shape, first
    with patience.paused():
        likelihood.totals(first.theta[0, :1])
    points = space.unconstrain(first.theta.reshape(-1, size))
    # A wide part keeps looking for mass that the first run missed.
    wide = Mixture.around(points, points.mean(axis=0)[None], 1.5)
    mixture = Mixture.around(points, rng.choice(points, _COMPONENTS), 0.7)
    mixture = mixture.refitted(points, np.full(len(points), 1 / len(points)), 10)
    rounds, efficiency, seconds_each, thin = 0, 0.0, 0.0, _THIN
    while True:
        running = rounds >= _LEAST_ROUNDS and efficiency > _READY
        wanted = chains * (count + 10) * thin if running else _BATCH
        if wanted * seconds_each > patience.left:
            return patience.give_up(best)
        began, proposal = time.perf_counter(), mixture.joined(wide, 0.05)
        points = proposal.draw(rng, wanted)
        lp = likelihood.totals(space.constrain(points)[0]) + space.log_prior(points).sum(axis=1)
        ratios = np.nan_to_num(lp - proposal.log_density(points), nan=-1e300, neginf=-1e300)
        weights = special.softmax(ratios)
        rounds, efficiency = rounds + 1, 1 / (weights @ weights) / wanted
        if running:
            kept = _metropolis(ratios.reshape(chains, -1), rng)[:, 10 * thin :: thin]
            info = {"method": "metropolis", "sampler": "mixture", "target_accept": np.nan}
            info = first.info | info | {"tune": rounds, "thin": thin, "divergences": 0}
            stats = stats_without_gradients(lp[kept], 1, np.nan)
            draws = Draws(space.constrain(points[kept])[0], stats, info)
            if shortfall(draws, 0.25) <= 1:
                return draws
            best, thin = min(best, draws, key=fault), min(2 * thin, 4 * _THIN)
        weights = np.minimum(weights, np.sort(weights)[-min(_CLIPPED, wanted)]) + 1e-300
        mixture = mixture.refitted(points, weights / weights.sum(), 2)
        seconds_each = (time.perf_counter() - began) / wanted


def _metropolis(ratios: Floats, rng: np.random.Generator) -> Ints:
    """Run a chain along each line of proposals, and return the flat positions that it holds."""
    held, here = np.zeros(ratios.shape, dtype=np.int64), np.zeros(len(ratios), dtype=np.int64)
    bars, each = ratios + rng.standard_exponential(ratios.shape), np.arange(len(ratios))
    for step in range(ratios.shape[1]):
        here[bars[:, step] > ratios[each, here]] = step
        held[:, step] = here
    return held + each[:, None] * ratios.shape[1]
