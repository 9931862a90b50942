"""Give each draw of a posterior its own rates.

The samplers hold the rates at their estimate. The responses do not inform the rates, so these are
drawn from their own law, and each draw moves by the derivative of the posterior's centre in them.
"""

from dataclasses import replace

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.bayes.samplers.target import many_rows
from mmlr_bayes.chain.rate_law import Pairs
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.gls import weighted_slopes
from mmlr_bayes.estimators.rate_error import rate_slopes, shifts
from mmlr_bayes.likelihood.protocol import Likelihood

_DRAWS_A_PARAMETER = 12  # A little over the usual ten for each term of a regression.
# An sd of log σ past this shows a posterior that reaches 0. One that is flat there has about 1, and
# ten rows that inform σ bring it to a quarter.
_NOISE_IN_DOUBT = 0.5


def pair_with_rates(
    likelihood: Likelihood, priors: Priors, draws: Draws, rng: np.random.Generator
) -> Pairs:
    """Pair the draws. With known rates they stay as they are, and so do any levels."""
    theta = draws.theta
    pairs = Pairs(draws.theta, levels=draws.levels)
    law = likelihood.rows.rate_law
    if not law:
        return pairs
    space = Space(priors)
    free = space.unconstrain(theta.reshape(-1, theta.shape[2]))
    rates = law.draw(rng, len(free), likelihood.rows.spans)
    bounded = np.logical_or(*np.isfinite(priors.bounds))
    slopes = _slopes(likelihood, space, free, pairs.flat.levels)
    layout = likelihood.rows.layout
    in_doubt = np.log(theta[..., layout.sigma]).std(axis=(0, 1)) > _NOISE_IN_DOUBT
    if likelihood.pinned_without_noise and in_doubt.any():
        slopes[:, layout.beta] = _gls_slopes(likelihood.rows, space, free)[:, layout.beta]
    free = free + shifts(likelihood.rows, slopes, rates, bounded)
    moved = space.constrain(free)[0].reshape(theta.shape)
    return Pairs(moved, rates.reshape(*theta.shape[:2], -1), law, draws.levels)


def _slopes(likelihood: Likelihood, space: Space, free: Floats, levels: Floats | None) -> Floats:
    """Find the covariance of the draws with the log-likelihood's gradient in the rates.

    That is their own covariance times the gradient's regression on them, which few draws give.
    """
    rows = likelihood.rows
    layout = likelihood.rows.layout
    centre = free.mean(axis=0)
    theta, stretch = space.constrain(centre)
    if likelihood.obstacle:  # There is no marginal density, so weighted GLS stands in.
        return _gls_slopes(rows, space, free)
    cov = np.atleast_2d(np.cov(free.T))
    if many_rows(likelihood):  # The gradient is straight across so narrow a posterior.
        cross = rate_slopes(rows, lambda other: likelihood.on(other).value_and_gradient(theta)[1])
        return np.asarray(cross * stretch / np.where(layout.positive, theta, 1) @ cov)
    gradients = likelihood.rate_gradients(space.constrain(free)[0])
    if gradients is None:
        stride = max(len(free) // (_DRAWS_A_PARAMETER * layout.size), 1)
        free = free[::stride]
        draws = space.constrain(free)[0]
        if levels is not None:
            rows = replace(rows, drawn=True)
            draws = np.hstack([draws, levels[::stride]])
        gradients = rate_slopes(rows, lambda other: likelihood.on(other).totals(draws))
    sd = np.sqrt(np.diag(cov)).clip(1e-300)
    regression = np.linalg.lstsq((free - free.mean(axis=0)) / sd, gradients.T, rcond=None)[0]
    return np.asarray(regression.T / sd @ cov)


def _gls_slopes(rows: Rows, space: Space, free: Floats) -> Floats:
    """Differentiate weighted GLS in the rates, held near the draws as firmly as the priors hold."""
    theta, stretch = space.constrain(free.mean(axis=0))
    spread = (space.priors.quantile(0.84) - space.priors.quantile(0.16)) / 2
    beta = rows.layout.beta
    return weighted_slopes(rows, (theta[beta], spread[beta])) / stretch
