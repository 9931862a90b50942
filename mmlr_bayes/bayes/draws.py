"""What a sampler returns, and whether its draws can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mmlr_bayes._types import Floats
from mmlr_bayes.findings import Finding

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_PARETO_K = 0.7


@dataclass(frozen=True, eq=False)
class Draws:
    """Parameter vectors of shape (chain, draw, parameter), and how they were made.

    `stats` are the sampler's statistics by (chain, draw). `info` holds plain numbers and text.
    """

    theta: Floats
    stats: dict[str, Any]
    info: dict[str, Any]
    sojourns: Floats | None = None
    findings: tuple[Finding, ...] = field(default=())

    @cached_property
    def ess(self) -> Floats:
        """Each parameter's bulk effective sample size; for Laplace, that of the weights."""
        if "importance_ess" in self.info:
            return np.full(self.theta.shape[2], self.info["importance_ess"])
        return self._by_parameter("ess")

    @cached_property
    def r_hat(self) -> Floats:
        """Each parameter's rank-normalised R-hat; NaN with a single chain."""
        if len(self.theta) == 1:
            return np.full(self.theta.shape[2], np.nan)
        return self._by_parameter("rhat")

    def _by_parameter(self, statistic: str) -> Floats:
        from arviz_stats.base import array_stats

        with np.errstate(all="ignore"):
            return np.asarray(getattr(array_stats, statistic)(np.moveaxis(self.theta, 2, 0)))

    @property
    def divergences(self) -> int:
        """The divergent transitions after tuning, thinned-out ones included."""
        return int(self.info.get("divergences", 0))


def sampler_findings(draws: Draws, names: list[str]) -> list[Finding]:
    """Report divergences, R-hat and ESS."""
    explicit = not draws.info["marginalize"]
    remedy = "Raise draws= or thin=" + (", or use marginalize=True." if explicit else ".")
    problems = []
    if draws.divergences:
        advice = "Raise target_accept=, or give sigma a prior that keeps it further from 0."
        total = draws.theta[..., 0].size * draws.info["thin"]
        message = (
            f"{draws.divergences:,} of {total:,} transitions were divergent, so part of the "
            "posterior, usually its tail at small sigma, is under-explored."
        )
        problems.append((message, advice))
    several = len(draws.theta) > 1
    if several and not draws.r_hat.max() <= MAX_RHAT:
        worst = int(np.argmax(draws.r_hat))
        problems.append(
            (
                f"The chains disagree: R-hat is {draws.r_hat[worst]:.3f} for {names[worst]}.",
                f"{remedy} If it persists, look for several modes with plot_trace().",
            )
        )
    if not draws.ess.min() >= MIN_ESS:
        worst = int(np.argmin(draws.ess))
        message = (
            f"The effective sample size (ESS) is only {draws.ess[worst]:.0f} for {names[worst]}."
        )
        problems.append((message, remedy))
    if problems:
        return [Finding("sampler", "warning", *problem) for problem in problems]
    mixing = f"R-hat is at most {draws.r_hat.max():.3f}" if several else "one chain gives no R-hat"
    message = f"No divergences; {mixing}; bulk ESS is at least {draws.ess.min():,.0f}."
    return [Finding("sampler", "ok" if several else "note", message)]


def smooth_weights(log_ratios: Floats) -> tuple[Floats, Floats]:
    """Pareto-smooth importance ratios along the last axis: normalised weights, and k̂.

    Where no tail can be fitted, the weights stay raw and k̂ is infinite.
    """
    from arviz_stats.base import array_stats

    weights, pareto_k = np.empty(log_ratios.shape), np.empty(log_ratios.shape[:-1])
    with np.errstate(all="ignore"):
        for row in np.ndindex(pareto_k.shape):
            try:
                # ArviZ expects log-likelihoods, which are minus the log-ratios.
                log_weights, pareto_k[row] = array_stats.psislw(-log_ratios[row])
            except ValueError:  # The draws are too few, or the largest are copies of one.
                log_weights = np.nan
            if not np.isfinite(np.exp(log_weights)).all():
                log_weights = special.log_softmax(np.nan_to_num(log_ratios[row]))
                pareto_k[row] = np.inf
            weights[row] = np.exp(log_weights)
    return weights, pareto_k
