"""The tables of estimated rates: their intervals, their ratios, and the counts behind them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.arguments import tails
from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.types import Floats, Mask, State
from mmlr_bayes.chain.environment import generator_of, state_index
from mmlr_bayes.chain.phases import stay_cv
from mmlr_bayes.chain.rate_law import are_slopes, listed_rates
from mmlr_bayes.errors import InputError
from mmlr_bayes.rates.counts import transition_counts
from mmlr_bayes.rates.estimated import EstimatedRates

# With this sd of its log, a rate's 95% interval would span a factor of 350.
_VAGUE = 1.5
# So many draws place the end of an interval to a fiftieth of a standard error.
_DRAWS = 20_000


def rate_table(estimate: EstimatedRates, prob: float) -> pd.DataFrame:
    """Tabulate the rates, each with its interval and its status."""
    if estimate.spans.scheme.discrete:
        return _probabilities(estimate, prob)
    if estimate.solved.decided is None:
        return _at_maximum(estimate, prob)
    return _at_posterior_mode(estimate, prob)


def _probabilities(estimate: EstimatedRates, prob: float) -> pd.DataFrame:
    """Tabulate a discrete chain's moves and its staying, with intervals from draws of the law."""
    law = estimate.solved.law
    scheme = estimate.fitted.scheme
    pairs, draws = listed_rates(scheme, law, law.draw(fixed_rng(), _DRAWS))
    centre = scheme.steps(scheme.generator)[*pairs.T]
    lower, upper = np.quantile(draws, tails(prob), axis=0)

    status = np.full(estimate.allowed.shape, "ok", dtype=object)
    status[estimate.allowed] = estimate.solved.status
    # Staying is what the moves leave, so it is in doubt if the least sure of them is.
    errors = np.zeros(status.shape)
    errors[*pairs.T] = draws.std(axis=0)
    least_sure = status[np.arange(len(status)), (errors * estimate.allowed).argmax(axis=1)]
    np.fill_diagonal(status, np.where(least_sure == "at zero", "ok", least_sure))
    status = status[*pairs.T]
    columns = {
        "estimate": centre,
        "sd": errors[*pairs.T],
        "lower": np.minimum(lower, centre),
        "upper": np.maximum(upper, centre),
        "status": np.where((centre == 0) & (status == "ok"), "at zero", status),
    }
    states = estimate.states
    return pd.DataFrame(columns, _index([(states[i], states[j]) for i, j in pairs]))


def _at_posterior_mode(estimate: EstimatedRates, prob: float) -> pd.DataFrame:
    law = estimate.solved.law
    lower, upper = law.limits(tails(prob)[1])
    sd = np.sqrt(np.diag(law.first_order))
    table = pd.DataFrame({"estimate": law.centre, "sd": sd, "lower": lower, "upper": upper})
    table = table[: len(estimate.pairs)].set_axis(_index(estimate.pairs))
    return table.assign(status=estimate.solved.status, **_stays(estimate))


def _at_maximum(estimate: EstimatedRates, prob: float) -> pd.DataFrame:
    """Give Wald intervals for the log rates, and a profile limit to a rate of zero."""
    law = estimate.solved.law
    k = len(estimate.pairs)
    z = special.stdtrit(law.dof, tails(prob)[1])
    wider = law.widening[:k]
    rates = estimate.solved.solution.rates
    status = np.array(estimate.solved.status)
    positive = rates > 0
    information = estimate.solved.solution.information * np.outer(rates, rates)
    log_sd = np.full(len(rates), np.nan)
    log_cov = np.linalg.pinv(information[np.ix_(positive, positive)], 1e-12, hermitian=True)
    log_sd[positive] = np.sqrt(np.abs(np.diag(log_cov)))
    log_sd = np.where(status == "ok", wider * log_sd, np.nan)
    with np.errstate(over="ignore", divide="ignore"):
        lower = rates * np.exp(-z * log_sd)
        upper = rates * np.exp(z * log_sd)
        zero = status == "at zero"
        lower[zero] = 0
        upper[zero] = (z * wider[zero]) ** 2 / 2 / estimate.solved.time_at_risk[zero]
    vague = log_sd > _VAGUE
    lower[vague] = 0
    upper[vague] = (rates * (1 + z * log_sd))[vague]
    upper[status == "unbounded"] = np.inf
    columns = {"estimate": rates, "sd": rates * log_sd, "lower": lower, "upper": upper}
    columns["status"] = np.where(vague, "imprecise", status)
    return _with_unseen_exits(estimate, columns, z)


def _with_unseen_exits(estimate: EstimatedRates, columns: dict[str, Any], z: float) -> pd.DataFrame:
    """Tabulate the allowed rates' `columns`, and list those exits among them at zero."""
    shown = _shown(estimate)
    time = estimate.unseen_exits
    with np.errstate(divide="ignore"):
        upper = np.nan if time is None else z**2 / 2 * estimate.solved.law.inflation / time[shown]
    zero = {"estimate": 0.0, "sd": np.nan, "lower": 0.0, "upper": upper, "status": "at zero"}
    table = pd.DataFrame(zero, listed(estimate))
    for name, values in columns.items():
        table.loc[estimate.allowed[shown], name] = values
    return table


def _stays(estimate: EstimatedRates) -> dict[str, Floats]:
    shapes = estimate.shapes
    if shapes is None:
        return {}
    source = np.nonzero(estimate.allowed)[0]
    exits = -np.diag(generator_of(estimate.environment))[source]
    return {"mean_stay": 1 / exits, "stay_cv": stay_cv(shapes)[source]}


def _shown(estimate: EstimatedRates) -> Mask:
    """Mark the allowed rates, and the exits from states that were taken as absorbing."""
    if estimate.unseen_exits is None:
        return estimate.allowed
    return np.asarray(estimate.allowed | ~np.isnan(estimate.unseen_exits))


def listed(estimate: EstimatedRates) -> pd.MultiIndex:
    """Label the rates that the tables show."""
    pairs = [(estimate.states[i], estimate.states[j]) for i, j in np.argwhere(_shown(estimate))]
    return _index(pairs)


def _index(pairs: list[tuple[State, State]]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(pairs, names=["from", "to"])


def slope_frame(estimate: EstimatedRates) -> pd.DataFrame:
    """Tabulate the allowed rates' slopes by term. One that is not identified is NaN."""
    index = _index(estimate.pairs)
    slopes = estimate.solved.slopes
    if not (estimate.varying and slopes):
        return pd.DataFrame(index=index)
    covariates, sloped, _ = estimate.varying
    values = np.where(slopes.identified | ~sloped, slopes.values, np.nan).T
    return pd.DataFrame(values, index, pd.Index(covariates.terms.names[1:], name="term"))


def ratio_table(estimate: EstimatedRates, prob: float) -> pd.DataFrame:
    """Tabulate exp(slope) for each term and rate, with its interval."""
    if not (estimate.varying and estimate.solved.slopes):
        raise InputError("These rates have no covariates. Estimate them with ⟦covariates='~ ...'⟧.")
    slopes = slope_frame(estimate)
    kept = estimate.varying.sloped.ravel()
    k = len(estimate.pairs)
    index = pd.MultiIndex.from_tuples(
        [(term, *pair) for term in slopes for pair in estimate.pairs], names=["term", "from", "to"]
    )
    slope = slopes.to_numpy().T.ravel()[kept]
    law = estimate.solved.law
    decided = estimate.solved.decided
    own = are_slopes(law.cells)
    sd = np.where(np.isnan(slope), np.nan, np.sqrt(np.diag(estimate.solved.slopes.cov))[k:][kept])
    if decided is None:
        sd *= law.widening[own]
        limits = slope + np.outer([-1, 1], special.stdtrit(law.dof, tails(prob)[1]) * sd)
    else:
        sd = np.sqrt(np.diag(law.first_order))[own]
        limits = law.limits(tails(prob)[1])[:, own]
    with np.errstate(over="ignore"):
        ratios = np.exp([slope, *limits])
    columns = dict(zip(("estimate", "lower", "upper"), ratios, strict=True))
    table = pd.DataFrame(columns | {"slope": slope, "sd": sd}, index[kept])
    if decided is not None:
        return table.assign(status=np.where(decided[own], "prior", "ok"))
    if not kept.all():  # A formula for some transitions says nothing of the others.
        return table
    every = [(term, *pair) for term in slopes for pair in listed(estimate)]
    return table.reindex(pd.MultiIndex.from_tuples(every, names=index.names))


def count_table(estimate: EstimatedRates) -> pd.DataFrame:
    """Tabulate the rows by start and end, observed beside expected."""
    observed, expected, *_ = transition_counts(estimate.fitted)
    if estimate.paths:  # The closed form reproduces the counts of jumps.
        expected = observed
    labels = state_index(estimate.states, "start"), state_index(estimate.states, "end")
    parts = {
        "observed": observed if estimate.ends.censored else observed.round().astype(int),
        "expected": expected.round(12),
    }
    return pd.concat({key: pd.DataFrame(v, *labels) for key, v in parts.items()}, axis=1)
