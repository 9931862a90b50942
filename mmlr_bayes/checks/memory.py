"""Whether the stays have memory, and how far allowing for it would move the effects."""

from functools import partial

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.rate_law import scheme_at
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.moves import Moves
from mmlr_bayes.checks.rate_doubts import estimating
from mmlr_bayes.checks.rate_suspects import suspects
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.findings import ALPHA, BOUND, GROSS, ROBUST, Finding, note, ok, p_text, warning
from mmlr_bayes.order.gaps import bridged
from mmlr_bayes.order.links import NAME_THEM
from mmlr_bayes.order.turns import link, previous_rows
from mmlr_bayes.rates.estimated import informative
from mmlr_bayes.rates.priors import resolve_rate_priors
from mmlr_bayes.rates.refitting import refitted
from mmlr_bayes.rates.solving import Problem, add_phases

_LONG = "It may matter more to long forecasts, so look at ⟦rates.plot()⟧."
_OTHERS = "Daily cycles, units that differ and wrongly recorded states do this too"
_SLIGHT = "The stays seem to have memory, but it matters little to the effects."
# A p-value below this is too small for an "ok", even if it is too large for a finding.
_DOUBTFUL = 0.03
# The share of rows that follow another. On real rows, phases did harm at 0.5 and helped at 0.66.
_SHORT_RUNS = 0.6
# With lognormal stays, two phases remove a half to three quarters of the bias.
_CAUGHT = 0.5
# Phases would mend the wrong thing if a cause in the rates leaves less than this share of the sign.
_EXPLAINED = 0.5


def when(case: Case) -> Stage | None:
    """It needs ends that show the chain. A posterior is checked before the wait for its draws."""
    if not case.shows_chain or case.has_warning("discrete", "effects"):
        return None
    return Stage.BEFORE_FIT if case.bayesian else Stage.IN_DIAGNOSE


def check(case: Case) -> list[Finding]:
    """Test whether a row's end depends on where the row before it started."""
    survey = case.survey
    by_row = case.by_row
    if survey.design.turn is None:
        headline = "Whether the stays have memory was not tested, as the rows could not be linked."
        advice = f"If some do follow each other: {NAME_THEM}"
        return [note("memory", headline, "They do not follow each other in the table.", advice)]
    spans = survey.chain_rows.spans
    turn = survey.design.turn[survey.chained]
    previous = previous_rows(turn)
    known = (previous >= 0) & spans.start_seen & spans.start_seen[previous]
    stayed = known & (spans.start[previous] == spans.start)
    # Rows that follow none are like neither kind, so the test compares only the others.
    scores = survey.rate_scores.allowing(1.0 * known[:, None])
    verdict = scores.test(1.0 * stayed[:, None])
    phased = spans.scheme.shapes is not None
    memory = "more memory than the two phases allow for" if phased else "memory"
    if verdict is None or (
        verdict.p_value >= ALPHA
        and (verdict.p_value < _DOUBTFUL or BOUND * verdict.error > np.log(GROSS))
    ):
        headline = f"The {known.sum():,} linked rows cannot tell whether the stays have {memory}."
        return [note("memory", headline)]
    figures = f"{known.sum():,} linked rows; {p_text(verdict.p_value)}"
    if verdict.p_value >= ALPHA:
        return [ok("memory", f"The rows show no sign that the stays have {memory} ({figures}).")]
    seen = f"a row's end depends on where the row before it started ({figures})"
    for suspect in (each for each in suspects(survey) if each.remedy):
        left = scores.allowing(suspect.terms).test(1.0 * stayed[:, None])
        if left and abs(left.size) < _EXPLAINED * abs(verdict.size):
            headline = f"The stays seem to have memory, but {suspect.name} explains most of that."
            evidence = f"The sign is that {seen}. The check of the rates says what it does."
            return [note("memory", headline, evidence)]
    if phased or spans.scheme.discrete:
        return [_without_remedy(survey, np.column_stack([known, stayed]) * 1.0, seen)]
    moves = Moves.under(survey, _with_phases(spans, turn), _CAUGHT)
    evidence = f"With ⟦phases=2⟧ the effects move: {moves.text}. The sign is that {seen}."
    if not moves.matter:
        return [note("memory", _SLIGHT, evidence, _LONG, for_forecasts=True)]
    headline = f"{moves.claim}, because the stays seem to have memory."
    evidence = f"The chance of leaving a state changes as a stay goes on. {evidence}"
    route = ", and use ⟦fit('robust')⟧ or ⟦fit_gls()⟧" if by_row else ""
    if known.mean() < _SHORT_RUNS:
        advice = (
            f"Use ⟦phases=2⟧ only if you can rule out other causes{route}. {_OTHERS}. "
            "Runs as short as these cannot tell those from memory, and phases may add bias."
        )
        return [warning("memory", headline, evidence, advice, size=moves.size, limit=True)]
    advice = f"Estimate the rates with ⟦phases=2⟧{route}. {_OTHERS}."
    remedy = estimating(survey.design, phases=2)
    refit = ROBUST if by_row and remedy else None
    return [warning("memory", headline, evidence, advice, remedy, refit, size=moves.size)]


CHECK = Check("memory", when, check, catches_up=True)


def _without_remedy(survey: Survey, history: Floats, seen: str) -> Finding:
    """Measure memory that phases cannot take, by letting the rates depend on a row's `history`."""
    spans = survey.chain_rows.spans
    moves = Moves.under(survey, refitted(spans, history))
    evidence = f"The sign is that {seen}. Allowing for that moves the effects: {moves.text}."
    advice = f"{_OTHERS}, and phases do not cure them. {_LONG}"
    cause = "the stays have more memory than two phases"
    slight = "Some bias may remain in the effects, even with two phases."
    if spans.scheme.discrete:
        advice = f"{_OTHERS}. A state of its own for a stay's first period can hold memory. {_LONG}"
        cause = "the stays seem to have memory"
        slight = _SLIGHT
    if moves.matter:
        headline = f"{moves.claim}, as {cause}."
        return warning("memory", headline, evidence, advice, size=moves.size, limit=True)
    return note("memory", slight, evidence, advice, for_forecasts=True)


def _with_phases(spans: Spans, turn: Ints) -> Spans:
    """Put rows under the two-phase rates that they give, with the transitions that they have."""
    allowed = spans.generator > 0
    slopes = spans.scheme.slopes
    used = bridged(spans, turn) & informative(spans, allowed)
    own = spans.take(used).alone(spans.scheme)
    sloped = np.zeros((0, allowed.sum()), bool) if slopes is None else slopes[:, allowed] != 0
    plain = Problem(link(own, turn[used]), allowed, sloped, paths=False)
    priors_for = partial(resolve_rate_priors, None, own, range(spans.n_states))
    problem, _, mode = add_phases(plain, turn[used], priors_for)
    scheme = scheme_at(problem.spans.scheme, problem.cells, mode)
    return link(spans.alone(scheme), turn, spans.runs.opening if spans.runs else None)
