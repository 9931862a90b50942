"""Choose the sampler for a posterior."""

from dataclasses import replace

import numpy as np

from mmlr_bayes.bayes.path_step import serves
from mmlr_bayes.bayes.samplers.budget import Budget, fault, shortfall
from mmlr_bayes.bayes.samplers.explicit import sample_explicit
from mmlr_bayes.bayes.samplers.independence import MOST_PARAMETERS, sample_mixture
from mmlr_bayes.bayes.samplers.nuts import Nuts
from mmlr_bayes.bayes.samplers.paths import ess_share, sample_gibbs
from mmlr_bayes.bayes.samplers.rivals import find_rivals
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.bayes.samplers.target import Target

# Rows for each parameter, below which the path sampler beats NUTS.
_FEW = 4


def sample_chains(target: Target, settings: Settings, rng: np.random.Generator) -> Sample:
    """Sample by the route that the user asked for, or else by the best."""
    likelihood = target.likelihood
    space = target.space
    rows = target.design.rows
    budget = Budget()
    nuts = None
    if likelihood.by_row and rows.level is not None:  # Only NUTS can move so many variables.
        nuts = Nuts(target, settings)
        draws = nuts.first_run(rng, budget)
        draws = nuts.improve(draws, rng, budget) if settings.automatic else draws
        return replace(draws, fixed=settings.fixed)
    by_paths = likelihood.trusts_shape and serves(rows, space.priors)
    explicit = rows.latent and not settings.marginalize
    free_hand = not (settings.sampler or settings.target_accept or explicit)
    rescuable = free_hand and likelihood.rough and rows.layout.size <= MOST_PARAMETERS

    def examined(draws: Sample) -> Sample:
        rivals = find_rivals(draws, likelihood, space, nuts.best_mode if nuts else None)
        return replace(draws, rivals=tuple(rivals), fixed=settings.fixed)

    if explicit and not by_paths:
        return examined(sample_explicit(target, settings, rng))
    if explicit or (by_paths and free_hand and len(rows) < _FEW * rows.layout.size):
        draws = examined(sample_gibbs(target, settings, rng, budget, rescuable))
        poor = shortfall(draws, ess_share(rows)) > 1
    else:
        nuts = Nuts(target, settings)
        draws = examined(nuts.first_run(rng, budget))
        poor = fault(draws) > 0
    if settings.automatic and rescuable and (poor or draws.rivals):
        return examined(sample_mixture(draws, target, rng, budget))
    if settings.automatic and nuts and poor:
        return examined(nuts.improve(draws, rng, budget))
    return draws
