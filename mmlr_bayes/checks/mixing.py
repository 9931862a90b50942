"""Whether a sampler's draws stand for the posterior."""

from dataclasses import replace

import numpy as np

from mmlr_bayes._helpers.resampling import MAX_PARETO_K
from mmlr_bayes.bayes.samplers.sample import MAX_RHAT, Sample
from mmlr_bayes.checks.case import Case, Check, PosteriorCase, Stage
from mmlr_bayes.checks.maximum import alike_states, competitors
from mmlr_bayes.findings import Finding, note, ok, warning

# Vehtari and others ask for this much before R-hat and the ESS themselves are trusted.
MIN_ESS = 400
# Fewer proposals often miss the tail in which a Laplace fit fails.
_TELLING_PROPOSALS = 400
# Among hundreds of levels, chance alone would pass the usual limit.
_LEVELS_RHAT = 1.05


def when(case: Case) -> Stage | None:
    """It needs the draws of a posterior."""
    return Stage.WITH_FIT if isinstance(case, PosteriorCase) else None


def check(case: PosteriorCase) -> list[Finding]:
    """Judge the chains, or the weights of an approximation."""
    draws = case.sample
    likelihood = case.likelihood
    best_mode = case.best_mode
    if draws.approximate:
        return [_weights(draws, likelihood.name, bool(best_mode and competitors(best_mode)))]
    rows = likelihood.rows
    modes = alike_states(rows, "sampler", (rival.states for rival in draws.rivals), draws)
    if draws.rivals and not modes:
        headline = "The intervals may be too narrow, as the posterior has another mode."
        evidence = "The draws miss it, or give it too little weight."
        modes = [warning("sampler", headline, evidence, _find_modes(draws))]
    can_marginalize = not (draws.info["marginalize"] or likelihood.obstacle)
    found = modes + _replaced(draws) + sampler_findings(draws, rows.layout.names, can_marginalize)
    found += _of_levels(draws)
    # R-hat and ESS cannot see a mode that every chain misses, so they vouch for nothing here.
    doubted = any(finding.status == "warning" for finding in found)
    return [finding for finding in found if not (doubted and finding.status == "ok")]


CHECK = Check("sampler", when, check)


def _of_levels(draws: Sample) -> list[Finding]:
    if draws.levels is None or len(draws.levels) < 2:
        return []
    r_hat = replace(draws, theta=draws.levels).r_hat
    count = np.sum(r_hat > _LEVELS_RHAT)
    if not count:
        return []
    headline = f"The chains disagree on the levels of {count:,} of the {len(r_hat):,} units."
    evidence = f"R-hat reaches {r_hat.max():.2f}. A unit with few rows can have two likely levels."
    return [warning("sampler", headline, evidence, "Raise ⟦draws=⟧, or use ⟦fit('robust')⟧.")]


def _weights(draws: Sample, likelihood: str, contested: bool) -> Finding:
    k = draws.info["pareto_k"]
    ess = draws.info["importance_ess"]
    count = draws.info["proposals"]
    tail = "Pareto k could not be measured" if np.isnan(k) else f"Pareto k is {k:.2f}"
    figures = f"{tail}, and the weights' ESS is {ess:,.0f} of {count:,}"
    few = count < _TELLING_PROPOSALS
    bounded = k <= MAX_PARETO_K
    if not bounded and draws.info["equal_weights"]:
        bounded = True
        figures = f"{figures}, which is so even that their tail does not matter"
    if not (bounded and ess >= min(0.2 * count, draws.theta.shape[1])):
        headline = (
            "The estimates may be off: the posterior is too far from normal for a Laplace fit."
        )
        advice = "Use ⟦method='nuts'⟧."
        if few:
            advice += " So few draws give a rough k, so ⟦draws=1000⟧ may also do."
        refit = {"likelihood": likelihood, "method": "nuts"}
        return warning("sampler", headline, f"{figures}.", advice, refit=refit)
    if contested:
        headline = "The Laplace fit's weights judge only the mode that it describes."
        return note("sampler", headline, f"{figures}.")
    if few:
        headline = "The draws are too few to tell whether the Laplace fit holds."
        return note("sampler", headline, f"{figures}.", "Use ⟦draws=1000⟧.")
    return ok("sampler", "The Laplace approximation holds.", f"{figures}.")


def _replaced(draws: Sample) -> list[Finding]:
    """Say what the runs that were set aside had shown."""
    worst = max((run.r_hat for run in draws.replaced), default=1)
    figure = f"Its chains disagreed, with an R-hat of {worst:.3f}." if worst > MAX_RHAT else ""
    if not all(run.covered for run in draws.replaced):
        headline = "The draws may miss a mode, which would make the intervals too narrow."
        evidence = f"Another run of this fit went where these draws do not. {figure}".strip()
        return [warning("sampler", headline, evidence, _find_modes(draws))]
    headline = "These draws took more effort, and account for all that another run found."
    return [note("sampler", headline, figure)] if figure else []


def _find_modes(draws: Sample) -> str:
    remedy = _free_hand(draws) or "Fit again with ⟦chains=8⟧"
    return f"{remedy}. If it persists, narrow the priors to the mode that you believe in."


def sampler_findings(
    draws: Sample, names: list[str], can_marginalize: bool = False
) -> list[Finding]:
    """Report divergences, R-hat and ESS."""
    problems = []
    if draws.divergences:
        total = draws.theta[..., 0].size * draws.info["thin"]
        headline = "Part of the posterior is under-explored, as some transitions were divergent."
        evidence = (
            "That part is usually its tail at a small sigma or a small drift. "
            f"{draws.divergences:,} of {total:,} transitions were divergent."
        )
        advice = _free_hand(draws) or "Raise ⟦target_accept=⟧ to 0.99 or more"
        advice += ", or ⟦¦in Python ⟧give a prior that keeps that further from 0."
        problems.append([headline, evidence, advice])
    several = len(draws.theta) > 1
    longer = _lengthen(draws, can_marginalize)
    if several and not draws.r_hat.max() <= MAX_RHAT:
        worst = int(np.argmax(draws.r_hat))
        headline = "Another run could give other estimates, as the chains disagree (R-hat is high)."
        look = (
            "" if draws.rivals else " If it persists, look for several modes with ⟦plot_trace()⟧."
        )
        evidence = f"R-hat is {draws.r_hat[worst]:.3f} for {names[worst]}."
        problems.append([headline, evidence, longer + look])
    if not draws.ess.min() >= MIN_ESS:
        worst = int(np.argmin(draws.ess))
        headline = "The intervals' limits are rough, as the draws repeat each other (low ESS)."
        evidence = (
            f"The effective sample size (ESS) is only {draws.ess[worst]:.0f} for {names[worst]}."
        )
        problems.append([headline, evidence, longer])
    if problems and "stopped_after" in draws.info:
        problems[0][2] += (
            " Trying harder was stopped at the limit on effort, and this is the best run."
        )
    if problems:
        return [warning("sampler", *problem) for problem in problems]
    mixing = f"R-hat is at most {draws.r_hat.max():.3f}" if several else "one chain gives no R-hat"
    verdict = "The sampler worked well" if several else "The sampler seems to have worked"
    verdict += ", with no divergences." if draws.hamiltonian else "."
    evidence = f"Bulk ESS is at least {draws.ess.min():,.0f}, and {mixing}."
    return [(ok if several else note)("sampler", verdict, evidence)]


def _lengthen(draws: Sample, can_marginalize: bool) -> str:
    """Advise a length. A small `thin` of the user's own would only replace a larger one of ours."""
    if draws.rivals:
        return "That comes of the separate modes, and longer chains will not mend it."
    count = draws.theta.shape[1]
    ess = np.nan_to_num(draws.ess, nan=1).min()
    factor = np.clip(2 * max(MIN_ESS / ess, (draws.worst_r_hat - 1) / (MAX_RHAT - 1)), 2, 20)
    raised = f"⟦draws=⟧ to {max(int(np.ceil(count * factor / 1000)), 1) * 1000}"
    if can_marginalize:
        return f"Use marginalize=True, or raise {raised}."
    remedy = _free_hand(draws)
    if remedy:
        return f"{remedy}, {'and use ⟦draws=1000⟧' if count < 1000 else 'or raise ' + raised}."
    return f"Raise {raised}."


def _free_hand(draws: Sample) -> str:
    """Name the options that held the fit back. With free sojourns it has no other way to try."""
    if not (draws.fixed and draws.info["marginalize"]):
        return ""
    options = " and ".join(f"⟦{name}=⟧" for name in draws.fixed)
    return f"Leave out {options}, so that the fit can try harder by itself"
