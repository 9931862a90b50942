"""Give each draw of a posterior its own rates.

The samplers hold the rates at their estimate. The responses do not inform the rates, so these are
drawn from their own law, and each draw moves by the derivative of the posterior's centre in them.
"""

from dataclasses import replace

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.target import many_rows
from mmlr_bayes.design.draws import Draws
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
) -> Draws:
    """Pair draws by (chain, draw). With known rates they stay as they are, and so do any levels."""
    rows = likelihood.rows
    layout = rows.layout
    law = rows.rate_law
    if not law:
        return draws
    space = Space(priors)
    free = space.unconstrain(draws.flat.theta)
    rates = law.draw(rng, len(free), rows.spans)

    slopes = _slopes(likelihood, space, free, draws.flat)
    in_doubt = np.log(draws.theta[..., layout.sigma]).std(axis=(0, 1)) > _NOISE_IN_DOUBT
    if likelihood.pinned_without_noise and in_doubt.any():
        slopes[:, layout.beta] = _gls_slopes(rows, space, free)[:, layout.beta]

    bounded = np.logical_or(*np.isfinite(priors.bounds))
    moved = space.constrain(free + shifts(rows, slopes, rates, bounded))[0]
    return replace(
        draws,
        theta=moved.reshape(draws.theta.shape),
        rates=rates.reshape(*draws.shape, -1),
        law=law,
    )


def _slopes(likelihood: Likelihood, space: Space, free: Floats, draws: Draws) -> Floats:
    """Find the covariance of the draws with the log-likelihood's gradient in the rates.

    That is their own covariance times the gradient's regression on them, which few draws give.
    """
    rows = likelihood.rows
    layout = rows.layout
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
        some = draws.take(np.s_[::stride])
        gradients = rate_slopes(
            rows, lambda other: likelihood.on(other).pointwise(some).sum(axis=1)
        )
    sd = np.sqrt(np.diag(cov)).clip(1e-300)
    regression = np.linalg.lstsq((free - free.mean(axis=0)) / sd, gradients.T, rcond=None)[0]
    return np.asarray(regression.T / sd @ cov)


def _gls_slopes(rows: Rows, space: Space, free: Floats) -> Floats:
    """Differentiate weighted GLS in the rates, held near the draws as firmly as the priors hold."""
    theta, stretch = space.constrain(free.mean(axis=0))
    spread = (space.priors.quantile(0.84) - space.priors.quantile(0.16)) / 2
    beta = rows.layout.beta
    return weighted_slopes(rows, (theta[beta], spread[beta])) / stretch
