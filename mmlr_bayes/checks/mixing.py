"""Whether a sampler's draws stand for the posterior."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._resampling import MAX_PARETO_K
from mmlr_bayes.bayes.samplers.draws import MAX_RHAT, Draws
from mmlr_bayes.checks.case import Case
from mmlr_bayes.findings import Finding

MIN_ESS = 400


def check(case: Case) -> list[Finding]:
    """Judge the chains, or the weights of an approximation."""
    assert case.draws
    if not case.draws.approximate:
        return sampler_findings(case.draws, case.design.layout.names)
    k, ess, count = (case.draws.info[key] for key in ("pareto_k", "importance_ess", "proposals"))
    figures = f"Pareto k is {k:.2f}, and the weights' ESS is {ess:,.0f} of {count:,}"
    if k <= MAX_PARETO_K and ess >= 0.2 * count:
        return [Finding("sampler", "ok", f"The Laplace approximation holds: {figures}.")]
    message = f"The posterior is too far from normal for the Laplace fit: {figures}."
    return [Finding("sampler", "warning", message, "Use method='nuts'.")]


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
    if problems and "stopped_after" in draws.info:
        stopped = f"Trying harder was stopped after {draws.info['stopped_after']:.0f} seconds"
        problems[0] = f"{problems[0][0]} {stopped}, and this is the best run.", problems[0][1]
    if problems:
        return [Finding("sampler", "warning", *problem) for problem in problems]
    mixing = f"R-hat is at most {draws.r_hat.max():.3f}" if several else "one chain gives no R-hat"
    message = f"No divergences; {mixing}; bulk ESS is at least {draws.ess.min():,.0f}."
    return [Finding("sampler", "ok" if several else "note", message)]
