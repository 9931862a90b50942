"""Whether the stays have memory, and how far allowing for it would move the effects."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mmlr_bayes._display import number
from mmlr_bayes._types import Floats, Ints
from mmlr_bayes.chain.rate_law import scheme_at
from mmlr_bayes.chain.runs import previous_rows
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.case import Case
from mmlr_bayes.data.gaps import bridged
from mmlr_bayes.data.links import NAME_THEM
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.estimators.gls import paper_solution, reweight, solution
from mmlr_bayes.estimators.linear import LinearFit
from mmlr_bayes.findings import BOUND, GROSS, LEVEL, Finding, p_text
from mmlr_bayes.rates.phased import add_phases
from mmlr_bayes.rates.priors import resolve_rate_priors
from mmlr_bayes.rates.rates_fit import informative
from mmlr_bayes.rates.solving import Problem

# The standard errors by which an effect must move for a warning.
_MATTERS = 1.0
# A p-value below this is too small for an "ok", even if it is too large for a finding.
_DOUBTFUL = 0.03
# Effects settle long before the weights do.
_ROUNDS = 8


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
        return [Finding("memory", "note", message, f"{others}, and phases do not cure them.")]
    moves, largest = _moves(case, turn)
    if largest <= _MATTERS:
        message = f"The stays seem to have memory, but it matters little to the effects. {moves}"
        advice = "It may matter more to long forecasts; see the plot of the estimated rates."
        return [Finding("memory", "note", f"{message} The sign is that {seen}.", advice)]
    message = (
        "The effects are probably biased, because the stays seem to have memory: the chance of "
        f"leaving a state changes as a stay goes on. {moves} The sign is that {seen}."
    )
    advice = f"Estimate the rates with phases=2, and use fit('robust') or fit_gls(). {others}."
    return [Finding("memory", "warning", message, advice)]


def _moves(case: Case, turn: Ints) -> tuple[str, float]:
    """Fit the mean again with two phases. Describe the moves, and give the largest in errors."""
    rows, states = case.chain_rows, case.rows.layout.states
    other = replace(rows, spans=_with_phases(rows.spans, turn))
    (before, error), (after, _) = (_effects(case, part) for part in (rows, other))
    error = error * np.sqrt(len(rows) / len(case.rows))
    moves = after - before
    sizes = np.abs(moves) / error.clip(1e-300)
    each = [
        f"{states[j]!r} by {'+' * bool(moves[j] > 0)}{number(float(f'{moves[j]:.2g}'))} "
        f"({sizes[j]:.1f} standard errors)"
        for j in np.argsort(-sizes)
        if rows.layout.live[j]
    ]
    return f"With phases=2 the effects move: {', '.join(each)}.", float(sizes.max())


def _with_phases(spans: Spans, turn: Ints) -> Spans:
    """Put rows under the two-phase rates that they give, with the transitions that they have."""
    allowed, slopes = spans.generator > 0, spans.scheme.slopes
    used = bridged(spans, turn) & informative(spans, allowed)
    own = spans.take(used).alone(spans.scheme)
    sloped = np.zeros((0, allowed.sum()), bool) if slopes is None else slopes[:, allowed] != 0
    plain = Problem(own.linked(turn[used]), allowed, sloped, paths=False)
    priors_for = partial(resolve_rate_priors, None, own, range(spans.n_states))
    problem, _, mode = add_phases(plain, turn[used], priors_for)
    scheme = scheme_at(problem.spans.scheme, problem.cells, mode)
    return spans.alone(scheme).linked(turn, spans.runs.opening if spans.runs else None)


def _effects(case: Case, rows: Rows) -> tuple[Floats, Floats]:
    """Return the average drifts and their errors, with the weights that the fit itself has."""
    papers = case.estimate is not None and case.estimate.variant == "duration"
    linear: LinearFit = paper_solution(rows) if papers else reweight(rows, None, _ROUNDS).linear
    pilot = linear.coefficients
    slopes = case.drifts.slopes(pilot)
    values = case.drifts.values(pilot[None])[0] + slopes @ (solution(rows, linear) - pilot)
    return values, np.linalg.norm(linear.influence @ slopes.T, axis=0)
