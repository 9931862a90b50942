"""Whether the posterior moves when the priors are strengthened."""

import numpy as np

from mmlr_bayes._helpers.resampling import smooth_weights
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.checks import noise_limit
from mmlr_bayes.checks.case import Case, Check, PosteriorCase, Stage
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import USES, Finding, note, ok, warning

# The limit that Kallioinen and others give for power-scaling.
LIMIT = 0.05


def power_sensitivity(theta: Floats, log_density: Floats) -> Floats:
    """Measure how far each parameter moves as a density's power goes from 0.99 to 1.01.

    The measure is the cumulative Jensen-Shannon distance of Kallioinen, Paananen, Bürkner and
    Vehtari (2023), with the draws reweighted by Pareto-smoothed importance sampling.
    """
    from arviz_stats.base import array_stats

    total = log_density.ravel()
    if np.ptp(total) < 1e-9:  # A flat prior has no power to scale.
        return np.zeros(theta.shape[-1])
    weights = (smooth_weights(power * total)[0].reshape(theta.shape[:2]) for power in (-0.01, 0.01))
    lower, upper = weights
    with np.errstate(all="ignore"):
        sense = array_stats.power_scale_sense
        each = np.moveaxis(theta, 2, 0)
        return np.array([sense(draws, lower, upper, 0.99, 1.01) for draws in each])


def when(case: Case) -> Stage | None:
    """It needs the draws of a posterior."""
    return Stage.IN_DIAGNOSE if isinstance(case, PosteriorCase) else None


def check(case: PosteriorCase) -> list[Finding]:
    """Name the parameters that move."""
    priors = case.priors
    theta = case.sample.theta
    moves = power_sensitivity(theta, priors.logpdf(theta).sum(axis=2))
    if np.isnan(moves).any():
        return [note("priors", "The draws cannot tell whether the priors matter.")]
    layout = priors.layout
    # That the noise has only an upper limit has been said, and no other prior would change it.
    limited = noise_limit.found_in(case.findings)
    if limited:
        moves[layout.beta.stop : layout.spread.start] = 0
    names = [layout.names[k] for k in np.argsort(-moves) if moves[k] > LIMIT]
    if not names:
        which = "coefficients are" if limited else "posterior is"
        return [ok("priors", f"The {which} not sensitive to the priors.")]
    headline = "The priors shape the posterior, so others would change it."
    advice = "⟦See prior_sensitivity(), and set priors= from what you know¦Set priors in Python⟧"
    evidence = f"That is so for {listing(names, 4)}."
    affects = USES if (moves[layout.beta] > LIMIT).any() else ("predictions",)
    return [warning("priors", headline, evidence, f"{advice}, or add rows.", affects=affects)]


CHECK = Check("priors", when, check)
