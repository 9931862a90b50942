"""Whether the rows are so long, beside the stays, that the effects lean on the estimated rates."""

import numpy as np

from mmlr_bayes._helpers.display import roughly
from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.types import Floats, State
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.moves import Moves
from mmlr_bayes.errors import typed_out
from mmlr_bayes.findings import GROSS, Finding, note, warning
from mmlr_bayes.rates.estimated import EstimatedRates
from mmlr_bayes.rates.priors import named_pairs

# A row as long as this share of a mean stay holds a hidden visit often enough to count.
_LONG = 0.5
# At this many times its speed, a chain has forgotten its start by the end of such a row.
_FORGOTTEN = 10.0
# Half the 95% point of χ² on one degree of freedom.
_RULED_OUT = 1.92
# So many rows show the speed if any number can.
_MOST_ROWS = 20_000


def when(case: Case) -> Stage | None:
    """It needs rates that were estimated from ends. A posterior is checked before its draws."""
    estimate = case.design.rates_estimate
    if not (case.rows.rate_law and estimate and not estimate.paths):
        return None
    # No stay of a discrete chain is shorter than a period.
    if case.rows.spans.scheme.discrete or case.has_warning("discrete", "effects"):
        return None
    return Stage.BEFORE_FIT if case.bayesian else Stage.IN_DIAGNOSE


def check(case: Case) -> list[Finding]:
    """Try shorter stays in each state that has short ones, and name the one that matters most."""
    survey = case.survey
    estimate = case.design.rates_estimate
    assert estimate
    spans = survey.chain_rows.spans
    typical = float(np.median(spans.duration))
    exits = -np.diag(spans.generator)
    short = [j for j in np.argsort(-exits).tolist() if exits[j] * typical >= _LONG]
    short = [j for j in short if spans.generator[:, j].max() > 0 and not _has_prior(estimate, j)]
    if not short or survey.gls is None:
        return []
    unbounded = [j for j in short if not _is_bounded(estimate, j)]
    code = (unbounded or short)[0]
    if not unbounded and exits[code] * typical < 1:
        return []

    moves = Moves.under(survey, spans.on(_quicker(spans.scheme, code, GROSS)))
    if not moves.matter:
        return []
    state = case.rows.layout.states[code]
    evidence = (
        f"A typical row lasts {roughly(typical)}, and a stay in {state!r} is estimated at "
        f"{roughly(1 / exits[code])}. If those stays were a third shorter and came more often, the "
        f"effects would move: {moves.text}."
    )
    advice = _giving_a_stay(spans.generator, case.rows.layout.states, code)
    if not unbounded:
        headline = "The effects lean on the rates, because the rows are about as long as the stays."
        return [note("stays", headline, f"{evidence} The intervals allow for that.", advice)]
    headline = "The effects lean on the rates, and rows as long as the stays cannot show those."
    evidence += (
        " The rows' ends fit as well if the stays are far shorter, so nothing rules that out."
    )
    return [warning("stays", headline, evidence, advice, size=moves.size)]


CHECK = Check("stays", when, check, catches_up=True)


def _quicker(scheme: Scheme, code: int, factor: float) -> Scheme:
    """Multiply the rates into and out of a state, which leaves its share of the time as it is."""
    own = np.arange(len(scheme.generator)) == code
    return scheme.times(np.where(own[:, None] | own, factor, 1))


def _is_bounded(estimate: EstimatedRates, code: int) -> bool:
    """Tell whether the ends rule out far shorter stays in a state, by a likelihood ratio test."""
    spans = estimate.fitted
    spans = spans.take(evenly(len(spans), _MOST_ROWS))

    def height(factor: float) -> float:
        return float(spans.evidence(_quicker(spans.scheme, code, factor)).sum())

    # Priors may have moved the estimate from the likelihood's own maximum.
    fall = max(map(height, (0.5, 1, 2))) - height(_FORGOTTEN)
    return fall * len(estimate.spans) / len(spans) > _RULED_OUT * estimate.solved.law.inflation


def _has_prior(estimate: EstimatedRates, code: int) -> bool:
    """Tell whether the user has said what they know of a rate into or out of a state."""
    named = named_pairs(estimate.options and estimate.options[1].priors, estimate.states)
    return bool(named[code].any() or named[:, code].any())


def _giving_a_stay(generator: Floats, states: tuple[State, ...], code: int) -> str:
    """Show the prior that says how long a stay lasts, on the commonest way of leaving."""
    target = int(np.argmax(generator[code]))
    share = roughly(generator[code, target] / -generator[code, code])
    pair = typed_out((states[code], states[target]))
    python = f"priors={{{pair!r}: mb.Prior('LogNormal', mu=np.log({share} / d), sigma=0.1)}}"
    flag = f'--priors "{pair[0]}:{pair[1]}=LogNormal(mu=M, sigma=0.1)", with M = log({share} / d)'
    return (
        f"If you know from elsewhere that a stay in {states[code]!r} lasts d on average, pass "
        f"⟦{python} to update¦{flag}⟧. Otherwise use shorter rows."
    )
