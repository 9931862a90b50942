"""Whether the rates depend on the duration, on a regressor, on the time or on the group.

Unlike the counts of end states, this can fail for rates that were fitted to the same rows.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.rate_doubts import estimating
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import ALPHA, BOUND, GROSS, Finding, note, p_text, warning
from mmlr_bayes.formulas.grammar import quoted
from mmlr_bayes.order.turns import in_turn, latest, run_codes
from mmlr_bayes.rates.score_test import Heterogeneity, Scores, Verdict
from mmlr_bayes.tables.columns import group_codes, holds_numbers

# A smaller factor on a rate, between a low and a high value of a column, is not worth a warning.
_MATTERS = 1.25
# The groups are cleared only if such a factor between them would have shown.
_UNLIKE = 2.0
# As many categories as there are months, and as many causes as a reader will follow up.
_MOST_CATEGORIES = 12
_MOST_NAMED = 3
_BIASED = "The effects may be biased, as the rates seem to depend on {}."
_GIVE = "⟦Give estimate_rates¦Pass⟧"
_SLIGHT = "The rates are slightly off, by too little to matter."


class _Suspect(NamedTuple):
    """What the rates may depend on: its name in a sentence, its terms, and what to do."""

    name: str
    terms: Floats
    advice: str
    remedy: dict[str, Any] | None = None
    is_duration: bool = False


def examine(survey: Survey) -> tuple[list[Finding], str]:
    """Name what the rates depend on, the surest first, and each given those before it.

    If there is nothing, a sentence lists the columns on which a dependence would have shown.
    """
    rows = survey.chain_rows
    scores = survey.rate_scores
    suspects = list(_suspects(survey))
    # The length of a row that ends by an entry is itself an outcome.
    surviving = scores
    if rows.spans.scheme.ends.exact and any(suspect.is_duration for suspect in suspects):
        surviving = Scores.of(rows.spans, rows.group, surviving=True)
    found: list[Finding] = []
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
        found.append(_difference(survey, cells[0], spread))
    if found:
        return found, ""
    clear = [suspects[k].name for k in tested if BOUND * 2 * tested[k].error < np.log(GROSS)]
    if cells and spread and 2 * np.sqrt(BOUND * spread.error) < np.log(_UNLIKE):
        clear.append(cells[0])
    sentence = f"There is no sign that the rates depend on {' or on '.join(clear)}."
    return [], sentence if clear else ""


def _dependence(survey: Survey, suspect: _Suspect, verdict: Verdict) -> Finding:
    states = survey.rows.layout.states
    factor = np.exp(2 * min(abs(verdict.size), 5))
    # The estimate is one step from no dependence, which is too rough for a large factor.
    size = f"about {factor:.1f}" if factor < 3 else "3 or more"
    seen = (
        f"It is clearest for the rate from {states[verdict.source]!r} to "
        f"{states[verdict.target]!r}, which changes by a factor of {size} "
        f"({p_text(verdict.p_value)})."
    )
    if factor < _MATTERS:
        return note("rates", _SLIGHT, f"They seem to depend on {suspect.name}. {seen}")
    evidence = f"The model lacks that dependence, so forecasts may be biased too. {seen}"
    return warning("rates", _BIASED.format(suspect.name), evidence, suspect.advice, suspect.remedy)


def _difference(survey: Survey, name: str, spread: Heterogeneity) -> Finding:
    factor = np.exp(2 * np.sqrt(np.clip(spread.variance, 0, 25)))
    seen = (
        f"The faster ones leave a state about {factor:.1f} times as fast as the slower ones "
        f"({p_text(spread.p_value)})."
    )
    if factor < GROSS:
        return note("rates", _SLIGHT, f"They seem to depend on {name}. {seen}")
    advice = f"{_GIVE} the columns that explain the difference, as ⟦covariates=⟧."
    if survey.rows.spans.scheme.shapes is None:
        advice += " Stays with memory can look like this too, and ⟦phases=2⟧ allows for those."
    return warning("rates", _BIASED.format(name), f"{seen} Forecasts may be biased too.", advice)


def _suspects(survey: Survey) -> Iterator[_Suspect]:
    design = survey.design
    spans = survey.chain_rows.spans
    data = design.data.iloc[survey.chained]
    duration = design.columns.duration
    terms = _terms(pd.Series(spans.duration), ~spans.entered)
    if terms.size:
        advice = (
            "Stays with memory do this, and so do wrongly recorded states and rows whose length "
            "was chosen by what happened in them."
        )
        if spans.scheme.shapes is None:
            advice += " Try ⟦phases=2⟧."
        yield _Suspect(f"the rows' length ({duration!r})", terms, advice, is_duration=True)
    used = design.covariates.terms.columns if design.covariates else ()
    for name in dict.fromkeys([*design.regressors.columns, *used]):
        if name == duration:
            continue
        terms = _terms(data[name])
        if terms.size:
            again = "It is in ⟦covariates=⟧ already, so let it bend, or act on more transitions."
            advice, remedy = (again, None) if name in used else _as_covariate(design, name)
            yield _Suspect(repr(name), terms, advice, remedy=remedy)
    time = _times(survey)
    if time is None:
        return
    terms = _terms(pd.Series(time))
    if terms.size:
        known = design.links and design.links.time is not None
        name = "time" if known else "the time since a run began"
        advice = f"{_GIVE} a column for the time, the season or the age, as ⟦covariates=⟧."
        yield _Suspect(name, terms, advice)


def _as_covariate(design: Design, name: str) -> tuple[str, dict[str, Any]]:
    """Return the advice to let the rates depend on a column, and that remedy."""
    estimate = design.rates_estimate
    formula = f"~ {quoted(name)}"
    weak = {}
    advice = f"{_GIVE} ⟦covariates={formula!r}⟧, with any that it has already."
    if not (estimate and estimate.solved.decided is not None):
        advice += f" {_GIVE} ⟦priors='weak'⟧ too, or a rare jump's slope can run away."
        weak = {"priors": "weak"}
    if estimate and estimate.varying:
        if (
            not estimate.varying.sloped.all()
        ):  # Each transition has a formula, which the user knows.
            return advice, {}
        formula = f"{estimate.varying.covariates.terms.formula} + {quoted(name)}"
    return advice, estimating(design, covariates=formula, **weak)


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


def _cells(survey: Survey) -> tuple[str, Ints] | None:
    """Number the rows that could share rates of their own: those of a group, or else of a unit."""
    design = survey.design
    spans = survey.chain_rows.spans
    name = f"the group ({listing(design.columns.groups)})"
    codes = design.rows.group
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
