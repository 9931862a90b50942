"""Choose the sampler for a posterior."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmlr_bayes.bayes.path_step import serves
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.bayes.samplers.explicit import sample_explicit
from mmlr_bayes.bayes.samplers.nuts import Nuts
from mmlr_bayes.bayes.samplers.paths import sample_paths
from mmlr_bayes.bayes.samplers.patience import Patience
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
    by_paths &= not (settings.sampler or settings.target_accept)
    if by_paths and len(rows) < _FEW * rows.layout.size:
        return sample_paths(*problem, rng)
    nuts, patience = Nuts(*problem, peak), Patience()
    draws = nuts.first_run(rng, patience)
    return nuts.improve(draws, rng, patience) if settings.automatic else draws
