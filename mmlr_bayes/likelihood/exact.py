"""The exact likelihood, which trusts the whole distribution of the sojourns and of the noise."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmlr_bayes._helpers.arguments import as_floats, finite_array
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.environment import Environment, continuous_spans_of, generator_of
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.errors import InputError, name_rows
from mmlr_bayes.families import check_response, choose_family
from mmlr_bayes.likelihood.plan import (
    Density,
    estimated_seconds,
    exact_density,
    exceeded_limit,
    make_plan,
    part_count,
)
from mmlr_bayes.likelihood.protocol import Likelihood, Obstacle
from mmlr_bayes.likelihood.sojourns import simulated_log_likelihood


class Exact(Likelihood):
    """The family's density, with the sojourns integrated out unless they are known."""

    name = "exact"
    trusts_shape = True

    @property
    def obstacle(self) -> Obstacle | None:
        """Rows with phases have densities, which can score a fit, but are not independent."""
        return self.unbuilt or self.beyond_kernel

    @property
    def beyond_kernel(self) -> Obstacle | None:
        """The kernel has limits, and knows one σ a row."""
        rows = self.rows
        family = rows.layout.family
        if not rows.latent:
            return None
        if rows.hidden.any() or rows.spans.scheme.period:
            return self.unbuilt
        plain = family.normal and not rows.layout.varying
        instead = "Use ⟦likelihood='moments'⟧." if plain else "Use ⟦fit('robust')⟧."
        if family.kernel_code is None:
            cause = f"The {family.name} family has no exact marginal density."
            return Obstacle(cause, "Use ⟦likelihood='robust'⟧.")
        if rows.layout.noise_by_state:
            others = "Use ⟦likelihood='moments'⟧⟦, or fit(marginalize=False) for the exact model¦⟧."
            cause = "⟦noise_by_state=True⟧ has no exact marginal density."
            return Obstacle(cause, instead if rows.layout.varying else others)
        limit = exceeded_limit(rows.spans)
        return Obstacle(f"The exact likelihood {limit}.", instead) if limit else None

    @property
    def rough(self) -> bool:
        """Rows that never jump put sharp peaks in it."""
        return self.rows.latent

    @property
    def seconds(self) -> float:
        """Reckon from the kernel's operation count."""
        rows = self.rows
        return estimated_seconds(make_plan(rows.spans)) if rows.latent else super().seconds

    @cached_property
    def _parts(self) -> int:
        return part_count(make_plan(self.rows.spans))

    def density(self, theta: Floats, levels: Floats | None = None, *, gradient: bool) -> Density:
        """Run the kernel. Only gradients are split over threads; values come many at a time."""
        rows = self.rows
        family = rows.layout.family
        if not rows.latent:
            given = rows.given(theta, rows.sojourn_mean, levels)
            in_mean, in_sigma = family.slopes(rows.y, *given)
            in_drift = in_mean[:, None] * rows.sojourn_mean
            return Density(family.logpdf(rows.y, *given), in_drift, in_sigma)
        # The kernel's noise cannot depend on the path, so a hidden death cuts it by its mean share.
        sigma = rows.sigma(theta)
        factor = 1.0 if rows.living is None else np.sqrt(rows.living)
        logp, d_drift, d_sigma = exact_density(
            make_plan(rows.spans),
            rows.y,
            rows.full_drift(theta, levels),
            factor * sigma.prod(axis=1),
            gradient=gradient,
            parts=self._parts if gradient else 1,
            code=family.code,
        )
        return Density(logp, d_drift, (factor * d_sigma)[:, None][:, : sigma.shape[1]])

    def log_densities(self, draws: Draws, rng: np.random.Generator) -> Floats:
        """Without a marginal density, integrate by importance sampling."""
        if self.obstacle:
            return simulated_log_likelihood(self.rows, draws, rng)
        return self.pointwise(draws)


def response_logpdf(
    y: ArrayLike,
    drift: ArrayLike,
    sigma: ArrayLike | None,
    env: Environment,
    duration: ArrayLike,
    start: Any,
    end: Any = None,
    *,
    family: str = "gaussian",
    power: float | None = None,
) -> Floats:
    """Return the exact log-density of y, whose mean is ``drift·T``, given `end`.

    The sojourns T are integrated out. There may be up to 12 states, and the largest exit rate
    times the duration may be up to 1,200.

    Parameters
    ----------
    y : float or array of shape (n,)
    drift : array of shape (m,) or (n, m)
        The rate of accumulation in each state: the drift itself, and not its logarithm.
    sigma : float or array of shape (n,)
        Positive. For Gaussian noise, its sd over one unit of time. Poisson counts ignore it.
    env : Environment
    duration, start, end
        As in `Environment.sojourn_mean`.
    family : str
        As in `Model`.
    power : float, optional
        The Tweedie family's power, which it needs. At y = 0 its result is a log-probability.

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    In two hours that begin and end dry, a total of 2 is likelier than one of 8.

    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> mb.response_logpdf([2, 8], [1, 6], 1, env, 2, "dry", "dry").round(2)
    array([-1.42, -4.12])
    """
    m = len(generator_of(env))
    chosen = choose_family(family, power, complete=True)
    sigma = sigma if chosen.has_sigma else 1.0
    y = as_floats("y", y)
    drift = as_floats("drift", drift)
    sigma = as_floats("sigma", sigma)
    if drift.shape[-1:] != (m,) and m > 1:
        raise InputError(f"drift needs a column for each of {m} states; got shape {drift.shape}.")
    lengths = [len(part) for part, rank in ((y, 1), (drift, 2), (sigma, 1)) if part.ndim == rank]
    spans = continuous_spans_of(env, duration, start, end, next((n for n in lengths if n != 1), 1))
    n = len(spans)
    sigma = finite_array("sigma", sigma, (n,))
    if (sigma <= 0).any():
        raise InputError(f"sigma must be positive, and is not at {name_rows(sigma <= 0)}.")
    y = finite_array("y", y, (n,))
    drift = finite_array("drift", drift, (n, m))
    check_response(chosen, y)
    bad = (drift < chosen.link.least_drift).any(axis=1)
    if bad.any():
        raise InputError(
            f"⟦family={family!r}⟧ needs drifts of 0 or more, unlike at {name_rows(bad)}."
        )
    plan = make_plan(spans)
    parts = part_count(plan)
    logp = exact_density(plan, y, drift, sigma, gradient=False, parts=parts, code=chosen.code).logp
    lost = ~np.isfinite(logp)
    if lost.any():
        raise InputError(
            f"The log-density is beyond floating point at {name_rows(lost)}. "
            "Check that y, drift and sigma use the same units."
        )
    return logp
