"""Independence Metropolis from a mixture that is fitted to a poor first run.

A few dozen rows with little noise give a posterior with several modes, each with a funnel at small
σ. A local sampler finds them, but is slow to weigh them. This one jumps between them.
"""

from functools import partial

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.bayes.samplers.budget import Budget, fault, shortfall, value_price
from mmlr_bayes.bayes.samplers.mixture import Mixture
from mmlr_bayes.bayes.samplers.replacing import in_place_of
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.bayes.samplers.target import Target

MOST_PARAMETERS = 20  # Independent proposals are seldom accepted in more dimensions.
_COMPONENTS = 24
_FOR_A_RIVAL = 6
_MOST_COMPONENTS = 96
_BATCH = 15_000  # This leaves each of the most components 150 points to be fitted to.
_LEAST_ROUNDS = 3
# A run begins once the importance weights' ESS is this share of a batch.
_READY = 0.05
_THIN = 15  # At the least ESS that begins a run, about one proposal in so many counts.
# A place is weighed if a hundredth of the mass there would have drawn ten proposals.
_WEIGHED = 1e-3


def sample_mixture(
    first: Sample, target: Target, rng: np.random.Generator, budget: Budget
) -> Sample:
    """Adapt the mixture and sample from it in turn, until a run is sound or the budget is spent.

    It starts from the first run's draws and from that run's rivals.
    """
    chains, count, size = first.theta.shape
    space = target.space
    found = space.unconstrain(first.theta.reshape(-1, size))
    points = np.vstack([found, *(rival.points for rival in first.rivals)])
    # A wide part keeps looking for mass that the first run missed.
    wide = Mixture.around(points, points.mean(axis=0)[None], 1.5)
    mixture = _fitted(found, _COMPONENTS, rng)
    each = min(_FOR_A_RIVAL, (_MOST_COMPONENTS - _COMPONENTS) // max(len(first.rivals), 1))
    for number, rival in enumerate(first.rivals):
        mixture = mixture.joined(_fitted(rival.points, max(each, 1), rng), 1 / (number + 2))

    def weighed(proposal: Mixture, total: float, free: Floats) -> bool:
        ratios = target.log_density(free) - proposal.log_density(free)
        return bool(np.quantile(ratios, 0.9) < total + np.log(_WEIGHED))

    best = first
    latest = None
    price = value_price(target.likelihood)
    rounds = 0
    efficiency = 0.0
    thin = _THIN
    while True:
        running = rounds >= _LEAST_ROUNDS and efficiency > _READY
        wanted = chains * (count + 10) * thin if running else _BATCH
        if wanted * price > budget.left:
            if best is first and latest:  # The first run has weighed nothing outside itself.
                best = in_place_of(first, latest, space, lambda _: False)
            return budget.give_up(best)
        budget.spent += wanted * price
        proposal = mixture.joined(wide, 0.05)
        points = proposal.draw(rng, wanted)
        lp = target.log_density(points)
        ratios = np.nan_to_num(lp - proposal.log_density(points), nan=-1e300, neginf=-1e300)
        weights = special.softmax(ratios)
        rounds = rounds + 1
        efficiency = 1 / (weights @ weights) / wanted
        if running:
            kept = _metropolis(ratios.reshape(chains, -1), rng)[:, 10 * thin :: thin]
            info = {"method": "metropolis", "sampler": "mixture", "target_accept": np.nan}
            info = first.info | info | {"tune": rounds, "thin": thin, "divergences": 0}
            latest = Sample(space.constrain(points[kept])[0], {"lp": lp[kept]}, info)
            given_due = partial(weighed, proposal, special.logsumexp(ratios))
            draws = in_place_of(latest, first, space, given_due)
            if shortfall(draws, 0.25) <= 1:
                return draws
            best = min(draws, best, key=fault)
            thin = min(2 * thin, 4 * _THIN)
        mixture = mixture.adapted(points, weights)


def _fitted(points: Floats, components: int, rng: np.random.Generator) -> Mixture:
    mixture = Mixture.around(points, rng.choice(points, components), 0.7)
    return mixture.refitted(points, np.full(len(points), 1 / len(points)), 10)


def _metropolis(ratios: Floats, rng: np.random.Generator) -> Ints:
    """Run a chain along each line of proposals, and return the flat positions that it holds."""
    held = np.zeros(ratios.shape, dtype=np.int64)
    here = np.zeros(len(ratios), dtype=np.int64)
    bars = ratios + rng.standard_exponential(ratios.shape)
    each = np.arange(len(ratios))
    for step in range(ratios.shape[1]):
        here[bars[:, step] > ratios[each, here]] = step
        held[:, step] = here
    return held + each[:, None] * ratios.shape[1]
