"""The explicit route where `PathStep` cannot serve: NUTS in turn with `SojournStep`."""

from dataclasses import replace

import numpy as np
import pymc as pm
from scipy import linalg

from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.compat import group_arrays
from mmlr_bayes.bayes.latent import latent_graph
from mmlr_bayes.bayes.pieces import PYTENSOR_LOCK
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.engines import Effort, Meter, collect, run_pymc
from mmlr_bayes.bayes.samplers.paths import check_work
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.bayes.samplers.target import Target
from mmlr_bayes.bayes.step import SojournStep
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.likelihood.sojourns import posterior_sojourns

# PyMC's usual tuning. Paths and coefficients move in turn, so it thins.
_EFFORT = Effort(0.9, 1000, 3)
_PROPOSALS = 20  # Twice `SojournStep`'s default, as each is followed by a step of NUTS.


def sample_explicit(target: Target, settings: Settings, rng: np.random.Generator) -> Sample:
    """Sample with `sojourn` as a free variable. Its draws are kept if they fit in memory."""
    rows = target.design.rows
    space = target.space
    effort = _EFFORT.overridden_by(settings)
    iterations = settings.chains * settings.draws * effort.thin
    check_work(rows, iterations * _PROPOSALS, "marginalize=True is far quicker.")
    keep = 8e-6 * iterations * rows.sojourn_mean.size <= settings.max_memory
    whitening = target.whitening
    free = whitening.disperse(rng, settings.chains)
    first = Draws.of(rows.layout, space.constrain(free)[0])
    sojourns = posterior_sojourns(rows, first, rng)[0]
    cov = _conditional_cov(rows, space, whitening.centre, whitening.root)
    with PYTENSOR_LOCK:
        model, slots, _ = latent_graph(target.design, space.priors)
        names = {model.rvs_to_values[variable].name: where for variable, where in slots.items()}
        starts = [
            {name: point[where] for name, where in names.items()} | {"sojourn": paths}
            for point, paths in zip(free, sojourns, strict=True)
        ]
        order = np.concatenate([where.ravel() for where in slots.values()])
        scaling = cov[np.ix_(order, order)]
        accept = effort.target_accept
        nuts = pm.NUTS(list(slots), scaling=scaling, is_cov=True, target_accept=accept, model=model)
        steps = [SojournStep([model["sojourn"]], proposals=_PROPOSALS, model=model), nuts]
        recorded = [variable.name for variable in slots] + (["sojourn"] if keep else [])
        trace = run_pymc(
            model, settings, effort, rng, starts, Meter(), step=steps, var_names=recorded
        )
    found = {k: v[:, :: effort.thin] for k, v in group_arrays(trace, "posterior").items()}
    theta = np.empty((settings.chains, settings.draws, len(whitening.centre)))
    for variable, where in slots.items():
        theta[..., where] = found[variable.name]
    draws = collect(theta, trace, effort, "pymc")
    kept = found["sojourn"].copy() if keep else None
    return replace(draws, sojourns=kept, info=draws.info | {"marginalize": False})


def _conditional_cov(rows: Rows, space: Space, centre: Floats, root: Floats) -> Floats:
    """Approximate the covariance given the sojourns, which is what NUTS moves in.

    Adapting to the draws would learn the far wider marginal covariance.
    """
    beta = rows.layout.beta
    theta, slope = space.constrain(centre)
    sd = np.sqrt(rows.layout.family.variance(*rows.given(theta, rows.sojourn_mean)))[:, None]
    paths = rows.sample_sojourns(fixed_rng(), 1)[0]
    design = rows.by_coefficient(np.hstack([paths, rows.counts]) / sd)
    whitened = design * slope[beta] @ root[beta, beta]
    precision = whitened.T @ whitened + np.eye(beta.stop)
    inner = linalg.block_diag(np.linalg.inv(precision), np.eye(len(root) - beta.stop) / 9)
    return np.asarray(root @ inner @ root.T)
