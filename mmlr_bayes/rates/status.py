"""What the likelihood says of each rate at its maximum: whether it is determined, or is zero."""

import numpy as np

from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.rates.panel import Panel, RateSolution
from mmlr_bayes.rates.row_panel import RowPanel

# Half the 95% point of χ² on one degree of freedom.
_PROFILE_DROP = 1.92


def zero_slopes(panel: Panel, solution: RateSolution) -> Floats:
    """For a rate at zero, the time at risk that would make the likelihood fall as it does.

    With no jumps in a time T at risk, the log-likelihood is -rate × T. So T follows from the rate
    at which it has fallen to the limit of a 95% interval.
    """
    exposure = np.zeros(len(solution.rates))
    for place in np.flatnonzero(solution.rates == 0):
        trial = solution.rates.copy()
        trial[place] = 0.1 / (panel.counts.sum(axis=1) @ panel.duration)
        for _ in range(60):
            if solution.log_likelihood - panel.evaluate(trial, slopes=False)[0] > _PROFILE_DROP:
                exposure[place] = _PROFILE_DROP / trial[place]
                break
            trial[place] *= 1.25
    return exposure


def unseen_exits(spans: Spans, rates: Floats, closed: Mask, *, paths: bool) -> Floats:
    """Give by (from, to) the time at risk of leaving the `closed` states in which rows start.

    `rates` is the estimated matrix. Every other pair gets NaN.
    """
    spans = spans.take(spans.both_seen)
    m = spans.n_states
    time = np.bincount(spans.start, spans.duration, m)
    exits = (closed & (time > 0))[:, None] & ~np.eye(m, dtype=bool)
    exposure = np.where(exits, time[:, None], np.nan)
    if exits.any() and not paths:
        allowed = exits | (rates > 0)
        if spans.scheme.plain:
            panel = Panel(spans.duration, spans.start, spans.end, allowed)
        else:
            panel = RowPanel(spans, allowed)
        value, _, information = panel.evaluate(rates[allowed], slopes=False)
        found = zero_slopes(
            panel,
            RateSolution(
                rates=rates[allowed], information=information, log_likelihood=value, converged=True
            ),
        )
        exposure[exits] = found[exits[allowed]]
    return exposure


def classify(panel: Panel, solution: RateSolution) -> list[str]:
    """Give each rate its status."""
    rates = solution.rates
    status = np.where(rates > 0, "ok", "at zero").astype(object)
    # If a much faster exchange between two states fits as well, its rates have no upper bound.
    sources, targets = np.nonzero(panel.allowed)
    together = [
        ((sources == i) & (targets == j)) | ((sources == j) & (targets == i))
        for i, j in zip(sources, targets, strict=True)
    ]
    for faster in [*together, *(sources == i for i in np.unique(sources)), rates > 0]:
        value = panel.evaluate(np.where(faster, 100 * rates, rates), slopes=False)[0]
        if value > solution.log_likelihood - _PROFILE_DROP:
            status[faster & (rates > 0)] = "unbounded"
    # A rate at zero that does not press on the boundary may be the end of a flat ridge.
    size = np.sqrt(np.diag(solution.information))
    loose = np.abs(panel.evaluate(rates)[1]) < 1e-3 * size
    free = np.flatnonzero(((status == "ok") | ((status == "at zero") & loose)) & (size > 0))
    correlation = solution.information[np.ix_(free, free)] / np.outer(size[free], size[free])
    values, vectors = np.linalg.eigh(correlation)
    status[free[np.linalg.norm(vectors[:, values < 1e-8], axis=1) > 0.01]] = "not identified"
    status[(size == 0) & (status != "unbounded")] = "not identified"
    return [str(word) for word in status]
