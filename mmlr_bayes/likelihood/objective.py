"""A model's log-likelihood as a function of its parameter vector."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._options import check_choice
from mmlr_bayes._threads import core_count, thread_map
from mmlr_bayes._types import Floats
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.errors import InputError, warn
from mmlr_bayes.likelihood import exact
from mmlr_bayes.likelihood.moments import moments_density

LIKELIHOODS = ("exact", "moments")

_VERY_LONG_SECONDS = 900


class Likelihood:
    """The likelihood with the sojourns integrated out.

    With measured sojourns or one state, both kinds are the same Gaussian.
    """

    def __init__(self, rows: Rows, kind: str) -> None:
        check_choice("likelihood", kind, LIKELIHOODS)
        self.rows, self.kind = rows, kind
        self.plan: exact.Plan | None = None
        self._parts = 1
        if kind == "exact" and rows.latent:
            if rows.layout.noise_by_state:
                raise InputError(
                    "noise_by_state=True has no exact marginal density. Use "
                    "likelihood='moments', or fit(marginalize=False) for the exact model."
                )
            self.plan = exact.make_plan(rows.spans)
            self._parts = exact.part_count(self.plan)

    @property
    def seconds(self) -> float:
        """Roughly, the time of one gradient on one core."""
        return exact.estimated_seconds(self.plan) if self.plan else 1e-7 * len(self.rows)

    def warn_if_slow(self, gradients: int, remedy: str) -> None:
        """Warn before work that will take very long."""
        seconds = self.seconds * gradients / core_count()
        if seconds > _VERY_LONG_SECONDS:
            length = (
                f"{seconds / 3600:,.0f} hours" if seconds > 7200 else f"{seconds / 60:.0f} minutes"
            )
            warn(f"This fit will take very long, roughly {length}. {remedy}")

    def _density(self, theta: Floats, *, gradient: bool, parts: int) -> exact.Density:
        # Optimisers and proposals may stray to where numbers overflow; that is -inf to them.
        with np.errstate(all="ignore"):
            drift, sigma = self.rows.drift(theta), self.rows.sigma(theta)
            if self.plan is None:
                logp, d_drift, d_sigma = moments_density(self.rows, drift, sigma)
            else:
                logp, d_drift, d_sigma = exact.exact_density(
                    self.plan, self.rows.y, drift, sigma[:, 0], gradient=gradient, parts=parts
                )
            return exact.Density(logp, d_drift, d_sigma.reshape(sigma.shape) * sigma)

    def pointwise(self, draws: Floats, *, summed: bool = False) -> Floats:
        """Evaluate at each parameter vector: shape (draws, rows), or (draws,) if `summed`."""

        def run(part: Floats) -> Floats:
            values = (self._density(theta, gradient=False, parts=1).logp for theta in part)
            return np.array([logp.sum() if summed else logp for logp in values])

        return np.concatenate(thread_map(run, np.array_split(draws, -(-len(draws) // 25))))

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        """Return the total, and its gradient with σ on the log scale."""
        logp, d_drift, d_log_sigma = self._density(theta, gradient=True, parts=self._parts)
        rows = self.rows
        with np.errstate(all="ignore"):
            beta = (rows.x.T @ d_drift).ravel() @ rows.layout.expansion
            noise = d_log_sigma.sum(axis=0), d_log_sigma.sum(axis=1) @ rows.z
            return float(logp.sum()), np.concatenate([beta, *noise])

    def scores(self, theta: Floats) -> Floats:
        """Return each row's share of that gradient, shape (rows, parameters)."""
        _, d_drift, d_log_sigma = self._density(theta, gradient=True, parts=self._parts)
        slopes = d_log_sigma.sum(axis=1, keepdims=True) * self.rows.z
        return np.column_stack([self.rows.by_coefficient(d_drift), d_log_sigma, slopes])
