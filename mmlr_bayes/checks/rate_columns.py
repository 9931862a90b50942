"""Whether the rates depend on the duration, on a regressor, on the time or on the group.

Unlike the counts of end states, this can fail for rates that were fitted to the same rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Ints
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks import rate_suspects
from mmlr_bayes.checks.moves import Moves
from mmlr_bayes.checks.rate_suspects import Suspect
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import ALPHA, BOUND, GROSS, Finding, note, p_text, warning
from mmlr_bayes.order.turns import run_codes
from mmlr_bayes.rates.refitting import refitted
from mmlr_bayes.rates.score_test import Heterogeneity, Scores, Verdict
from mmlr_bayes.tables.columns import group_codes

# A smaller factor on a rate, between a low and a high value of a column, is not worth a warning.
_MATTERS = 1.25
# The groups are cleared only if such a factor between them would have shown.
_UNLIKE = 2.0
# As many causes as a reader will follow up.
_MOST_NAMED = 3
_SLIGHT = "The rates are slightly off, by too little to matter."


class _Cause(NamedTuple):
    """Something that the rates depend on, by a `factor` that may be `slight`, and what was `seen`.

    `allowing` puts rows under rates that allow for it. It is None if that cannot be done.
    """

    suspect: Suspect
    factor: float
    slight: bool
    seen: str
    allowing: Callable[[Spans], Spans] | None


def examine(survey: Survey) -> tuple[list[Finding], str]:
    """Name what the rates depend on, the surest first, and each given those before it.

    If there is nothing, a sentence lists the columns on which a dependence would have shown.
    """
    rows = survey.chain_rows
    scores = survey.rate_scores
    suspects = rate_suspects.suspects(survey)
    # The length of a row that ends by an entry is itself an outcome.
    surviving = scores
    if rows.spans.scheme.ends.exact and any(suspect.is_duration for suspect in suspects):
        surviving = Scores.of(rows.spans, rows.group, surviving=True)
    found: list[_Cause] = []
    alpha = ALPHA / (len(suspects) + 1)
    tested = {}
    while len(found) < _MOST_NAMED:
        tested = {
            place: verdict
            for place, suspect in enumerate(suspects)
            if (verdict := (surviving if suspect.is_duration else scores).test(suspect.terms))
        }
        failed = [place for place in tested if tested[place].p_value < alpha]
        if not failed:
            break
        worst = min(failed, key=lambda k: (tested[k].p_value, -abs(tested[k].size)))
        suspect = suspects.pop(worst)
        found.append(_dependence(survey, suspect, tested[worst]))
        surviving = surviving.allowing(suspect.terms)
        if not (suspect.is_duration and rows.spans.scheme.ends.exact):
            scores = scores.allowing(suspect.terms)
    cells = _cells(survey)
    spread = cells and scores.alike_within(cells[1])
    if cells and spread and spread.p_value < alpha:
        found.append(_difference(scores, cells[0], cells[1], spread))
    if found:
        return _findings(survey, found), ""
    clear = [suspects[k].name for k in tested if BOUND * 2 * tested[k].error < np.log(GROSS)]
    if cells and spread and 2 * np.sqrt(BOUND * spread.error) < np.log(_UNLIKE):
        clear.append(cells[0])
    sentence = f"There is no sign that the rates depend on {' or on '.join(clear)}."
    return [], sentence if clear else ""


def _dependence(survey: Survey, suspect: Suspect, verdict: Verdict) -> _Cause:
    states = survey.rows.layout.states
    factor = float(np.exp(2 * min(abs(verdict.size), 5)))
    seen = (
        f"It is clearest for the rate from {states[verdict.source]!r} to "
        f"{states[verdict.target]!r}, which changes by a factor of {_about(factor)} "
        f"({p_text(verdict.p_value)})."
    )
    # The length of a row that ends by an entry is an outcome, and so can be no covariate.
    is_outcome = suspect.is_duration and survey.rows.spans.scheme.ends.exact
    allowing = None if is_outcome else partial(refitted, columns=suspect.terms)
    return _Cause(
        suspect=suspect, factor=factor, slight=factor < _MATTERS, seen=seen, allowing=allowing
    )


def _difference(scores: Scores, name: str, cell: Ints, spread: Heterogeneity) -> _Cause:
    variance = float(np.clip(spread.variance, 0, 25))
    factor = float(np.exp(2 * np.sqrt(variance)))
    seen = (
        f"The faster ones leave a state about {factor:.1f} times as fast as the slower ones "
        f"({p_text(spread.p_value)})."
    )
    advice = (
        "If some columns explain the difference, name them in ⟦covariates=⟧. Stays with memory "
        "can look like this too."
    )
    speeds = scores.others_speed(cell, variance)[:, None]
    suspect = Suspect(name=name, terms=speeds / (speeds.std() or 1), advice=advice, limit=True)
    allowing = partial(refitted, columns=suspect.terms)
    return _Cause(
        suspect=suspect, factor=factor, slight=factor < GROSS, seen=seen, allowing=allowing
    )


def _about(factor: float) -> str:
    """The estimate is one step from no dependence, which is too rough for a large factor."""
    return f"about {factor:.1f}" if factor < 3 else "3 or more"


def _findings(survey: Survey, causes: list[_Cause]) -> list[Finding]:
    """Measure what each cause does to the effects. Several may matter only together."""
    spans = survey.chain_rows.spans
    measured = {
        k: cause.allowing for k, cause in enumerate(causes) if cause.allowing and survey.gls
    }
    moves = {k: Moves.under(survey, allowing(spans)) for k, allowing in measured.items()}
    if len(moves) > 1 and not any(each.matter for each in moves.values()):
        for allowing in measured.values():
            spans = allowing(spans)
        together = Moves.under(survey, spans)
        if together.matter:
            moves[max(moves, key=lambda k: moves[k].size)] = together
    return [_finding(cause, moves.get(k)) for k, cause in enumerate(causes)]


def _finding(cause: _Cause, moves: Moves | None) -> Finding:
    suspect = cause.suspect
    depend = f"the rates seem to depend on {suspect.name}"
    evidence = cause.seen
    if moves:
        evidence += f" Allowing for that moves the effects: {moves.text}."
    found = partial(
        warning,
        "rates",
        evidence=evidence,
        advice=suspect.advice,
        remedy=suspect.remedy,
        limit=suspect.limit,
    )
    if moves and moves.matter:
        return found(f"{moves.claim}, as {depend}.", size=moves.size)
    if cause.slight:
        return note("rates", _SLIGHT, f"They seem to depend on {suspect.name}. {evidence}")
    if not moves:
        return found(f"The effects may be biased, as {depend}.")
    headline = f"Forecasts may be off, as {depend}, by a factor of {_about(cause.factor)}."
    if suspect.for_effects:
        advice = (
            "A curve in the rates would fit these rows, but it could not be trusted beyond them."
        )
        return found(headline, advice=advice, remedy=None, limit=True, affects=("forecasts",))
    return found(headline, affects=("forecasts",))


def _cells(survey: Survey) -> tuple[str, Ints] | None:
    """Number the rows that could share rates of their own: those of a group, or else of a unit."""
    design = survey.design
    spans = survey.chain_rows.spans
    name = f"the group ({listing(design.columns.groups)})"
    codes = design.named_groups
    if codes is None:
        name = "the unit"
        codes = design.unit
    if codes is None:
        return None
    cells = pd.DataFrame({"own": codes[survey.chained]})
    # Rows side by side may share one path, but those of a unit or of a run do not.
    if design.unit is not None:
        cells["series"] = design.unit[survey.chained]
    elif _share_paths(cells["own"], spans):
        return None
    elif survey.design.turn is not None:
        cells["series"] = run_codes(survey.design.turn)[survey.chained]
    return name, group_codes(cells, cells.columns)


def _share_paths(group: pd.Series, spans: Spans) -> bool:
    """Tell whether, in most groups, the rows that change state are copies of fewer rows."""
    rows = group.to_frame().assign(duration=spans.duration, start=spans.start, end=spans.end)
    counts = rows[spans.start != spans.end].groupby(list(rows)).size()
    copies = counts.groupby(level=0).agg(lambda each: np.gcd.reduce(each.to_numpy()))
    return bool((copies > 1).mean() > 0.5)
