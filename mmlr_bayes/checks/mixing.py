"""Whether a sampler's draws stand for the posterior."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._resampling import MAX_PARETO_K
from mmlr_bayes.bayes.samplers.draws import MAX_RHAT, Draws
from mmlr_bayes.checks import alike
from mmlr_bayes.checks.case import Case
from mmlr_bayes.checks.maximum import competitors
from mmlr_bayes.findings import Finding

MIN_ESS = 400
# Fewer proposals often miss the tail in which a Laplace fit fails.
_TELLING_PROPOSALS = 400


def check(case: Case) -> list[Finding]:
    """Judge the chains, or the weights of an approximation."""
    assert case.draws
    assert case.likelihood
    draws = case.draws
    if draws.approximate:
        return _weights(draws, contested=bool(case.best_mode and competitors(case.best_mode)))
    modes = alike.findings(case, "sampler", (rival.states for rival in draws.rivals))
    if draws.rivals and not modes:
        message = (
            "The intervals may be too narrow. The posterior has another mode, which the draws miss "
            "or give too little weight."
        )
        modes = [Finding("sampler", "warning", message, _find_modes(draws))]
    can_marginalize = not (draws.info["marginalize"] or case.likelihood.obstacle)
    found = modes + _replaced(draws)
    found += sampler_findings(draws, case.design.layout.names, can_marginalize)
    # R-hat and ESS cannot see a mode that every chain misses, so they vouch for nothing here.
    doubted = any(finding.status == "warning" for finding in found)
    return [finding for finding in found if not (doubted and finding.status == "ok")]


def _weights(draws: Draws, contested: bool) -> list[Finding]:
    k, ess, count = (draws.info[key] for key in ("pareto_k", "importance_ess", "proposals"))
    tail = "Pareto k could not be measured" if np.isnan(k) else f"Pareto k is {k:.2f}"
    figures = f"{tail}, and the weights' ESS is {ess:,.0f} of {count:,}"
    few, bounded = count < _TELLING_PROPOSALS, k <= MAX_PARETO_K
    if not bounded and draws.info["equal_weights"]:
        bounded, figures = True, f"{figures}, which is so even that their tail does not matter"
    if not (bounded and ess >= min(0.2 * count, draws.theta.shape[1])):
        message = (
            "The estimates and intervals may be off, because the posterior is too far from normal "
            f"for the Laplace fit: {figures}."
        )
        advice = " So few draws give a rough k, so draws=1000 may also do." if few else ""
        return [Finding("sampler", "warning", message, f"Use method='nuts'.{advice}")]
    if contested:
        message = f"The Laplace fit's weights judge only the mode that it describes: {figures}."
        return [Finding("sampler", "note", message)]
    if few:
        message = f"The draws are too few to tell whether the Laplace fit holds: {figures}."
        return [Finding("sampler", "note", message, "Use draws=1000.")]
    return [Finding("sampler", "ok", f"The Laplace approximation holds: {figures}.")]


def _replaced(draws: Draws) -> list[Finding]:
    """Say what the runs that were set aside had shown."""
    worst = max((run.r_hat for run in draws.replaced), default=1)
    figure = f" (its chains disagreed, with an R-hat of {worst:.3f})" * bool(worst > MAX_RHAT)
    if not all(run.covered for run in draws.replaced):
        message = (
            "The draws may miss a mode, which would make the intervals too narrow. Another run of "
            f"this fit went where these draws do not{figure}."
        )
        return [Finding("sampler", "warning", message, _find_modes(draws))]
    if worst > MAX_RHAT:
        message = (
            f"These draws took more effort, and account for all that another run found{figure}."
        )
        return [Finding("sampler", "note", message)]
    return []


def _find_modes(draws: Draws) -> str:
    remedy = _free_hand(draws) or "Fit again with chains=8"
    return f"{remedy}. If it persists, narrow the priors to the mode that you believe in."


def sampler_findings(
    draws: Draws, names: list[str], can_marginalize: bool = False
) -> list[Finding]:
    """Report divergences, R-hat and ESS."""
    problems = []
    if draws.divergences:
        total = draws.theta[..., 0].size * draws.info["thin"]
        message = (
            "Part of the posterior is under-explored, which is usually its tail at a small sigma "
            f"or a small drift. {draws.divergences:,} of {total:,} transitions were divergent."
        )
        remedy = _free_hand(draws) or "Raise target_accept= to 0.99 or more"
        problems.append((message, f"{remedy}, or give a prior that keeps that further from 0."))
    several = len(draws.theta) > 1
    if several and not draws.r_hat.max() <= MAX_RHAT:
        worst = int(np.argmax(draws.r_hat))
        message = (
            "Another run could give other estimates. The chains disagree: R-hat is "
            f"{draws.r_hat[worst]:.3f} for {names[worst]}."
        )
        look = "" if draws.rivals else " If it persists, look for several modes with plot_trace()."
        problems.append((message, _lengthen(draws, can_marginalize) + look))
    if not draws.ess.min() >= MIN_ESS:
        worst = int(np.argmin(draws.ess))
        message = (
            "The limits of the intervals are rough, because the draws repeat each other. The "
            f"effective sample size (ESS) is only {draws.ess[worst]:.0f} for {names[worst]}."
        )
        problems.append((message, _lengthen(draws, can_marginalize)))
    if problems and "stopped_after" in draws.info:
        stopped = "Trying harder was stopped at the limit on effort, and this is the best run."
        problems[0] = problems[0][0], f"{stopped} {problems[0][1]}"
    if problems:
        return [Finding("sampler", "warning", *problem) for problem in problems]
    mixing = f"R-hat is at most {draws.r_hat.max():.3f}" if several else "one chain gives no R-hat"
    verdict = "The sampler worked well" if several else "The sampler seems to have worked"
    verdict += ", with no divergences" if draws.hamiltonian else ""
    message = f"{verdict}. Bulk ESS is at least {draws.ess.min():,.0f}, and {mixing}."
    return [Finding("sampler", "ok" if several else "note", message)]


def _lengthen(draws: Draws, can_marginalize: bool) -> str:
    """Advise a length. A small `thin` of the user's own would only replace a larger one of ours."""
    if draws.rivals:
        return "That comes of the separate modes, and longer chains will not mend it."
    count, ess = draws.theta.shape[1], np.nan_to_num(draws.ess, nan=1).min()
    factor = np.clip(2 * max(MIN_ESS / ess, (draws.worst_r_hat - 1) / (MAX_RHAT - 1)), 2, 20)
    raised = f"draws= to {max(int(np.ceil(count * factor / 1000)), 1) * 1000}"
    if can_marginalize:
        return f"Use marginalize=True, or raise {raised}."
    if remedy := _free_hand(draws):
        return f"{remedy}, {'and use draws=1000' if count < 1000 else 'or raise ' + raised}."
    return f"Raise {raised}."


def _free_hand(draws: Draws) -> str:
    """Name the options that held the fit back. With free sojourns it has no other way to try."""
    if not (draws.fixed and draws.info["marginalize"]):
        return ""
    options = " and ".join(f"{name}=" for name in draws.fixed)
    return f"Leave out {options}, so that the fit can try harder by itself"
