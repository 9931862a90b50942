"""Whether a chain that is read once in each period has any rates behind it."""

from typing import Any

import numpy as np

from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.end_states import design_effect
from mmlr_bayes.checks.moves import Moves
from mmlr_bayes.checks.rate_doubts import estimating
from mmlr_bayes.findings import FIRST, USES, Finding, warning
from mmlr_bayes.rates.free_steps import ADVICE, better_steps


def when(case: Case) -> Stage | None:
    """It needs periods, and estimated rates without phases. Measured sojourns forecast by those."""
    spans = case.rows.spans
    scheme = spans.scheme
    has_rates = case.design.rates_fit and not scheme.discrete and scheme.shapes is None
    shown = spans.both_seen.any() and spans.generator.any()
    return Stage.BEFORE_FIT if scheme.period and has_rates and shown else None


def check(case: Case) -> list[Finding]:
    """Warn if free probabilities fit clearly better, and give other forecasts."""
    survey = case.survey
    design = case.design
    rows = survey.chain_rows
    found = better_steps(rows.spans, max(design_effect(rows.spans, rows.group), 1))
    if not found:
        return []

    options: dict[str, Any] = {"discrete": True}
    estimate = design.rates_estimate
    # Rates can pass through a state within one period, where probabilities need a move of its own.
    if estimate and (found.moves & ~estimate.allowed).any():
        pairs = np.argwhere(found.moves | estimate.allowed)
        options["allowed"] = [(estimate.states[i], estimate.states[j]) for i, j in pairs]
    cause = "because no rates give the moves from one period to the next"
    headline = f"Forecasts may be off by up to {found.gap:.0%}, {cause}."
    evidence = found.evidence
    affects: tuple[str, ...] = USES[1:]
    if survey.gls and rows.latent:
        moves = Moves.under(survey, rows.spans.on(found.scheme))
        evidence += f" With those probabilities the effects move: {moves.text}."
        if moves.matter:
            headline = f"{moves.claim}, {cause}."
            affects = USES
    remedy = estimating(design, **options)
    return [warning("discrete", headline, evidence, ADVICE, remedy, affects=affects, size=FIRST)]


CHECK = Check("discrete", when, check, catches_up=True)
