"""Whether the stays have memory, and how far allowing for it would move the effects."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mmlr_bayes._types import Ints
from mmlr_bayes.chain.rate_law import scheme_at
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.case import Case
from mmlr_bayes.checks.moves import Moves
from mmlr_bayes.findings import BOUND, GROSS, LEVEL, Finding, p_text
from mmlr_bayes.order.gaps import bridged
from mmlr_bayes.order.links import NAME_THEM
from mmlr_bayes.order.turns import link, previous_rows
from mmlr_bayes.rates.phased import add_phases
from mmlr_bayes.rates.priors import resolve_rate_priors
from mmlr_bayes.rates.rates_fit import informative
from mmlr_bayes.rates.solving import Problem

LONG_FORECASTS = "It may matter more to long forecasts, so look at rates.plot()."

# The standard errors by which an effect must move for a warning.
_MATTERS = 1.0
# A p-value below this is too small for an "ok", even if it is too large for a finding.
_DOUBTFUL = 0.03


def check(case: Case) -> list[Finding]:
    """Test whether a row's end depends on where the row before it started."""
    if case.turn is None:
        message = (
            "Whether the stays have memory was not tested, as the rows could not be linked: they "
            "do not follow each other in the table."
        )
        return [Finding("memory", "note", message, f"If some do follow each other: {NAME_THEM}")]
    spans, turn = case.chain_rows.spans, case.turn[case.chained]
    previous = previous_rows(turn)
    known = (previous >= 0) & spans.start_seen & spans.start_seen[previous]
    stayed = known & (spans.start[previous] == spans.start)
    # Rows that follow none are like neither kind, so the test compares only the others.
    verdict = case.rate_scores.allowing(1.0 * known[:, None]).test(1.0 * stayed[:, None])
    phased = spans.scheme.shapes is not None
    memory = "more memory than the two phases allow for" if phased else "memory"
    if verdict is None or (
        verdict.p_value >= LEVEL
        and (verdict.p_value < _DOUBTFUL or BOUND * verdict.error > np.log(GROSS))
    ):
        message = f"The {known.sum():,} linked rows cannot tell whether the stays have {memory}."
        return [Finding("memory", "note", message)]
    figures = f"{known.sum():,} linked rows; {p_text(verdict.p_value)}"
    if verdict.p_value >= LEVEL:
        message = f"The rows show no sign that the stays have {memory} ({figures})."
        return [Finding("memory", "ok", message)]
    seen = f"a row's end depends on where the row before it started ({figures})"
    others = "Daily cycles, units that differ and wrongly recorded states do this too"
    if phased:
        message = f"Some bias may remain in the effects: even with two phases, {seen}."
        return [
            Finding(
                "memory",
                "note",
                message,
                f"{others}, and phases do not cure them. {LONG_FORECASTS}",
            )
        ]
    found = Moves.to(case, replace(case.chain_rows, spans=_with_phases(spans, turn)))
    moves = f"With phases=2 the effects move: {found.text}."
    if found.errors <= _MATTERS:
        message = f"The stays seem to have memory, but it matters little to the effects. {moves}"
        return [Finding("memory", "note", f"{message} The sign is that {seen}.", LONG_FORECASTS)]
    message = (
        "The effects are probably biased, because the stays seem to have memory: the chance of "
        f"leaving a state changes as a stay goes on. {moves} The sign is that {seen}."
    )
    by_row = case.likelihood and case.likelihood.by_row
    route = ", and use fit('robust') or fit_gls()" if by_row else ""
    advice = f"Estimate the rates with phases=2{route}. {others}."
    return [Finding("memory", "warning", message, advice)]


def _with_phases(spans: Spans, turn: Ints) -> Spans:
    """Put rows under the two-phase rates that they give, with the transitions that they have."""
    allowed, slopes = spans.generator > 0, spans.scheme.slopes
    used = bridged(spans, turn) & informative(spans, allowed)
    own = spans.take(used).alone(spans.scheme)
    sloped = np.zeros((0, allowed.sum()), bool) if slopes is None else slopes[:, allowed] != 0
    plain = Problem(link(own, turn[used]), allowed, sloped, paths=False)
    priors_for = partial(resolve_rate_priors, None, own, range(spans.n_states))
    problem, _, mode = add_phases(plain, turn[used], priors_for)
    scheme = scheme_at(problem.spans.scheme, problem.cells, mode)
    return link(spans.alone(scheme), turn, spans.runs.opening if spans.runs else None)
