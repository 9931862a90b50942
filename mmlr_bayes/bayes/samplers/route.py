"""Choose the sampler for a posterior."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmlr_bayes.bayes.path_step import serves
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.bayes.samplers.explicit import sample_explicit
from mmlr_bayes.bayes.samplers.independence import MOST_PARAMETERS, reweigh
from mmlr_bayes.bayes.samplers.nuts import Nuts
from mmlr_bayes.bayes.samplers.paths import sample_paths
from mmlr_bayes.bayes.samplers.patience import Patience, fault
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.data.design import Design
from mmlr_bayes.estimators.mle import Peak
from mmlr_bayes.likelihood.protocol import Likelihood

# Rows for each parameter, below which the path sampler beats NUTS.
_FEW = 4


def sample_chains(
    design: Design,
    priors: Priors,
    likelihood: Likelihood,
    settings: Settings,
    rng: np.random.Generator,
    peak: Callable[[], Peak],
) -> Draws:
    """Sample by the route that the user asked for, or else by the best."""
    rows, problem = design.rows, (design, priors, likelihood, settings)
    by_paths = likelihood.trusts_shape and serves(rows, priors)
    if rows.latent and not settings.marginalize:
        return sample_paths(*problem, rng) if by_paths else sample_explicit(*problem, rng)
    free_hand = not (settings.sampler or settings.target_accept)

    def rescue(draws: Draws, patience: Patience) -> Draws:
        return reweigh(draws, likelihood, Space(priors), rng, patience)

    rescuable = free_hand and likelihood.rough and rows.layout.size <= MOST_PARAMETERS
    if by_paths and free_hand and len(rows) < _FEW * rows.layout.size:
        return sample_paths(*problem, rng, rescue if rescuable else None)
    nuts, patience = Nuts(*problem, peak), Patience()
    draws = nuts.first_run(rng, patience)
    if not (settings.automatic and fault(draws)):
        return draws
    return rescue(draws, patience) if rescuable else nuts.improve(draws, rng, patience)
