"""What the rates may depend on, and the covariates that would allow for each."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.checks.rate_doubts import estimating
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.formulas.cycles import HOURS, waves
from mmlr_bayes.formulas.grammar import quoted
from mmlr_bayes.order.turns import in_turn, latest, previous_rows
from mmlr_bayes.tables.columns import holds_numbers

# As many categories as there are months.
_MOST_CATEGORIES = 12
_CYCLES = {"day": "the time of day", "week": "the day of the week"}
GIVE = "⟦Give estimate_rates¦Pass⟧"


class Suspect(NamedTuple):
    """Its name in a sentence, its terms, and what to do. A `limit` is one with nothing to do.

    A remedy that is `for_effects` would harm forecasts, and so is offered only if the effects move.
    """

    name: str
    terms: Floats
    advice: str
    remedy: dict[str, Any] | None = None
    limit: bool = False
    for_effects: bool = False
    is_duration: bool = False


def suspects(survey: Survey) -> list[Suspect]:
    """List those that vary among the survey's `chain_rows`."""
    found = [_length(survey), *_columns(survey), *_cycles(survey), *_trend(survey)]
    return [suspect for suspect in found if suspect.terms.size]


def _length(survey: Survey) -> Suspect:
    spans = survey.chain_rows.spans
    advice = (
        "Stays with memory do this, and so do wrongly recorded states and rows whose length "
        "was chosen by what happened in them."
    )
    return Suspect(
        name=f"the rows' length ({survey.design.columns.duration!r})",
        terms=_terms(pd.Series(spans.duration), ~spans.entered),
        advice=advice,
        limit=True,
        is_duration=True,
    )


def _columns(survey: Survey) -> Iterator[Suspect]:
    design = survey.design
    used = design.covariates.terms.columns if design.covariates else ()
    # The times have suspects of their own.
    others = {design.columns.duration, *design.dated}
    for name in dict.fromkeys(name for side in design.sides for name in side.columns):
        if name in others:
            continue
        values = design.data[name].iloc[survey.chained]
        square = f"I({quoted(name)}**2)"
        suspect = Suspect(name=repr(name), terms=_terms(values), advice="")
        if name not in used:
            yield _mended_by(design, suspect, quoted(name))
        elif holds_numbers(values) and values.nunique() > 2 and _is_straight(design, name):
            yield _mended_by(design, suspect, square)._replace(for_effects=True)
        else:
            advice = "It is in ⟦covariates=⟧ already, and its effect on the rates has another form."
            yield suspect._replace(advice=advice, limit=True)


def _is_straight(design: Design, name: str) -> bool:
    """Tell whether the rates' formula has a column as it is, and in no other term."""
    assert design.covariates
    trees = design.covariates.terms.trees_of(name)
    return len(trees) == 1 and isinstance(trees[0], ast.Name)


def _cycles(survey: Survey) -> Iterator[Suspect]:
    """Try each cycle that the rows go through more than once, and in several steps."""
    design = survey.design
    links = design.links
    if not links or links.clock is None:
        return
    clock = links.clock[survey.chained]
    previous = previous_rows(links.turn)
    steps = (links.clock - links.clock[previous])[previous >= 0]
    for length, name in _CYCLES.items():
        hours = HOURS[length]
        if np.ptp(clock) < 2 * hours or (len(steps) and np.median(steps) > 0.5 * hours):
            continue
        distinct = len(np.unique(np.round(clock % hours, 3)))
        if distinct < 2:
            continue
        harmonics = 2 if distinct >= 5 else 1  # Two harmonics and a mean take five values to fix.
        suspect = Suspect(name=name, terms=np.sqrt(2) * waves(clock / hours, harmonics), advice="")
        opening = f"cycle({quoted(str(links.column))}, {length!r}"
        if design.covariates and opening in design.covariates.terms.formula.replace('"', "'"):
            advice = "The rates have that cycle already, but the real one is sharper."
            yield suspect._replace(advice=advice, limit=True)
        else:
            yield _mended_by(design, suspect, f"{opening})" if harmonics == 2 else f"{opening}, 1)")


def _trend(survey: Survey) -> Iterator[Suspect]:
    design = survey.design
    links = design.links
    time = _times(survey)
    if time is None:
        return
    known = links is not None and links.time is not None
    suspect = Suspect(
        name="time" if known else "the time since a run began",
        terms=_terms(pd.Series(time)),
        advice=f"{GIVE} a column for the season or the age, if there is one, as ⟦covariates=⟧.",
        limit=True,
    )
    used = design.covariates.terms.columns if design.covariates else ()
    if links and isinstance(links.column, str) and links.numeric and links.column not in used:
        suspect = _mended_by(design, suspect, f"poly({quoted(links.column)}, 2)")
        suspect = suspect._replace(limit=False, for_effects=True)
    yield suspect


def _mended_by(design: Design, suspect: Suspect, term: str) -> Suspect:
    """Give a suspect the advice to add a term to the rates' covariates, and that remedy."""
    estimate = design.rates_estimate
    formula = f"~ {term}"
    advice = f"{GIVE} ⟦covariates={formula!r}⟧, with any that it has already."
    weak = {}
    if not (estimate and estimate.has_priors):
        advice += f" {GIVE} ⟦priors='weak'⟧ too, or a rare jump's slope can run away."
        weak = {"priors": "weak"}
    if estimate and estimate.varying:
        # Each transition may have a formula of its own, which only the user knows.
        one_formula = estimate.options and isinstance(estimate.options[1].covariates, str)
        if not (one_formula or estimate.varying.sloped.all()):
            return suspect._replace(advice=advice)
        formula = f"{estimate.varying.covariates.terms.formula} + {term}"
    return suspect._replace(advice=advice, remedy=estimating(design, covariates=formula, **weak))


def _times(survey: Survey) -> Floats | None:
    """Return when each row starts: by the clock, or else since its run began."""
    links = survey.design.links
    if links and links.time is not None:
        return links.time[survey.chained]
    if survey.design.turn is None:
        return None
    order, follows = in_turn(survey.design.turn)
    duration = survey.rows.duration[order]
    time = np.empty(len(order))
    begin = np.cumsum(duration) - duration
    time[order] = begin - begin[latest(~follows, follows)]
    return time[survey.chained]


def _terms(values: pd.Series, counted: np.ndarray | None = None) -> Floats:
    """Code a column by its ranks and their squares, or by its categories, about one either way."""
    ordered = holds_numbers(values) or values.dtype.kind in "mM"
    if values.dtype.kind == "f":  # Differences of times leave rounding error.
        values = (values / max(values.abs().max(), 1e-300)).round(9)
    distinct = (values if counted is None else values[counted]).nunique()
    if distinct < 2:
        return np.empty((len(values), 0))
    if not ordered or distinct == 2:
        common = values.value_counts().index[1:_MOST_CATEGORIES]
        return np.transpose([2.0 * (values == label).to_numpy(float) for label in common])
    rank = values.rank().to_numpy(float)
    rank = (rank - rank.mean()) / rank.std()
    return np.column_stack([rank, rank**2 - 1])
