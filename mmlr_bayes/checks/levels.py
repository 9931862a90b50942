"""Whether the effects within units differ from the fitted ones, as in Hausman's test."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.display import roughly
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.grouped import mostly_alone, tamed, within_groups, within_p_value
from mmlr_bayes.checks.moves import HARMFUL, SHOWN, Moves
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import listing
from mmlr_bayes.estimators.linear import LinearFit
from mmlr_bayes.estimators.omitted import MeanTests
from mmlr_bayes.findings import (
    ALPHA,
    BOUND,
    ROBUST,
    SLIGHT,
    Finding,
    note,
    ok,
    p_text,
    warning,
)
from mmlr_bayes.formulas.grammar import level_term
from mmlr_bayes.likelihood.protocol import Likelihood

# The test's error comes from the units' scatter, which fewer cannot measure.
_LEAST_UNITS = 10
# A quantity whose error grows by more than this within units hardly varies within them.
_BETWEEN = 30.0
# With all ends unseen, levels shrink a contrast by about one part in a unit's number of rows: 18%
# at six rows. So the measure of `_loose_ends` is near the bias, as a share of the contrast.
_LOOSE = HARMFUL


def when(case: Case) -> Stage | None:
    """It needs units or groups. It is urgent for a posterior, and for levels with unseen ends."""
    design = case.design
    level = case.rows.level
    if level is not None and _loose_ends(design, level) > _LOOSE:
        return Stage.BEFORE_FIT
    named = design.unit is not None and design.unit.any() and design.unit_names
    if not named and design.named_groups is None:
        return None
    return Stage.BEFORE_FIT if case.bayesian else Stage.IN_DIAGNOSE


def check(case: Case) -> list[Finding]:
    """Warn if the units' levels are tied to their states or their regressors."""
    survey = case.survey
    likelihood = case.likelihood
    names, unit = _units(survey)
    if _loose_ends(survey.design, unit) > _LOOSE:
        return [_unseen_ends(names, fitted=survey.rows.level is not None)]
    rows = survey.chain_rows
    unit = unit[survey.chained]
    if survey.gls is None or len(np.unique(unit)) < _LEAST_UNITS or mostly_alone(unit):
        return [note("levels", "The units are too few or too small to tell whether they differ.")]
    fitted = rows.level is not None
    whole = within_groups(unit, rows.group)
    if fitted and survey.by_duration and not whole:
        headline = "The intervals may be too narrow, as the groups divide the units."
        evidence = (
            "The paper's GLS ignores the levels, and allows for them only through the groups."
        )
        advice = "Use ⟦fit('robust')⟧, or ⟦fit_gls()⟧ with ⟦weights='variance'⟧."
        return [warning("levels", headline, evidence, advice, refit=ROBUST)]
    rows = replace(rows, level=unit, rate_error=survey.rows.rate_error)
    rows = rows if whole else replace(rows, group=np.unique(unit, return_inverse=True)[1])
    pooling = None if survey.by_duration else survey.gls.pooling
    tests = MeanTests(rows, survey.gls.coefficients, pooling)
    own = tests.by_time
    within = tests.within_units()

    terms, slopes = _quantities(survey)
    errors = np.linalg.norm([slopes @ within.root, slopes @ own.root], axis=2)
    testable = errors[0] < _BETWEEN * errors[1]
    gaps = np.abs(slopes @ (within.coefficients - own.coefficients)) * testable
    sampled = len(rows) / len(survey.rows)
    own_errors = np.linalg.norm(own.influence @ slopes.T, axis=0) * np.sqrt(sampled)
    sizes = gaps / own_errors.clip(1e-300)
    sure = sizes > 1
    differ = fitted or within_p_value(tamed(own.residual), unit) < ALPHA
    of_states = np.array([term is None for term in terms], dtype=bool)
    for kind in (of_states, ~of_states) if differ else ():
        if not (kind & sure & (gaps > HARMFUL)).any():
            continue
        p_value = tests.disagreement(within, slopes[kind & testable])
        if p_value < ALPHA / 2:
            worst = int(np.argmax(gaps * kind * sure))
            moves = _moves(survey, own, within, terms[worst], float(sizes[worst]))
            return [_tied(survey, names, moves, p_value, likelihood)]

    share = 1 - (within.rss / (len(rows) - len(np.unique(unit)))) / (own.rss / len(rows))
    if not fitted and differ and share > SLIGHT:
        headline = f"Levels for {listing(names)} may sharpen predictions."
        evidence = (
            f"They hold about {share:.0%} of the variance that the model leaves. The effects do "
            "not clearly depend on them."
        )
        adding = adding_levels(survey, names, likelihood)
        return [note("levels", headline, evidence, *adding, affects=("predictions",))]
    unseen = gaps + BOUND * errors[0] * np.sqrt(within.rss / len(rows))
    if not testable.any() or unseen[of_states if of_states.any() else testable].max() > SHOWN:
        return [note("levels", "The rows cannot tell whether units that differ bias the effects.")]
    return [ok("levels", f"The effects within each {listing(names)} agree with the fitted ones.")]


CHECK = Check("levels", when, check, catches_up=True, affects=("effects", "forecasts"))


def _loose_ends(design: Design, unit: Ints) -> float:
    """Return the share of rows with an unseen state that a neighbour may show, over a unit's rows.

    A neighbour's state then foretells this row's residual, which biases a comparison of the two.
    """
    spans = design.rows.spans
    if not design.rows.latent or spans.n_states == 1:
        return 0.0
    start_seen = spans.start_seen
    end_seen = spans.end_seen
    if not (start_seen.any() or end_seen.any()):
        return 0.0
    if spans.runs:  # Rows in a run have allowed for their neighbours already.
        start_seen = start_seen | spans.runs.follows[spans.place]
        end_seen = end_seen | np.append(spans.runs.follows[1:], False)[spans.place]
    order = np.argsort(design.links.turn) if design.links else np.arange(len(unit))
    units = pd.Series(unit[order])
    has_earlier = units.duplicated("first").to_numpy()
    has_later = units.duplicated("last").to_numpy()
    loose = (~start_seen[order] & has_earlier) | (~end_seen[order] & has_later)
    return float(loose.mean() * units.nunique() / len(units))


def _unseen_ends(names: tuple[Hashable, ...], *, fitted: bool) -> Finding:
    link = (
        "Name the columns that say which row follows which, with ⟦unit=⟧ and ⟦time=⟧, so that a "
        "row's end can be read from the next row's start. The times must be in the durations' "
        "unit, or be dates with ⟦time_unit=⟧."
    )
    if not fitted:
        headline = "With so many ends unseen, the rows cannot tell whether the units differ."
        return note("levels", headline, "Levels would bias the effects of such rows.", link)
    headline = "The effects are probably too close together, as levels need the rows' ends."
    evidence = (
        f"Many starts or ends were not seen. If the rows of one {listing(names)} follow each "
        "other, its level then takes up part of the difference between the states."
    )
    return warning("levels", headline, evidence, f"{link} Or leave the levels out.")


def _units(survey: Survey) -> tuple[tuple[Hashable, ...], Ints]:
    """Prefer the units that have levels, then any that are followed in time, and then groups."""
    design = survey.design
    rows = survey.rows
    if rows.level is not None:
        return (rows.layout.varying,), rows.level
    if design.unit is not None and design.unit.any() and design.unit_names:
        return design.unit_names, design.unit
    assert design.named_groups is not None
    return design.columns.groups, design.named_groups


def _quantities(survey: Survey) -> tuple[list[int | None], Floats]:
    """Differentiate what a common level leaves alone, as shares of a typical drift.

    Those are each state's distance from the others, and each term's effect over one sd of it.
    """
    assert survey.gls
    rows = survey.rows
    layout = rows.layout
    pilot = survey.gls.coefficients
    drifts = survey.drifts.values(pilot[None])[0]
    slopes = survey.drifts.slopes(pilot)
    drifts = drifts[layout.live]
    slopes = slopes[layout.live]
    shares = _shares(survey)
    if layout.link.is_log:  # A change in a logarithm is a share already.
        typical = 1.0
        slopes = slopes / drifts[:, None]
    else:
        typical = max(np.sqrt(np.mean(drifts**2)), 1e-300)
        slopes = slopes / typical
    states = slopes - shares @ slopes if len(slopes) > 1 else slopes[:0]
    sd = rows.x.std(axis=0)
    terms = np.flatnonzero(sd > 1e-12 * np.abs(rows.x).max(axis=0))
    by_term = shares @ np.eye(len(pilot))[layout.cells[terms]] * sd[terms, None] / typical
    return [None] * len(states) + terms.tolist(), np.vstack([states, by_term])


def _shares(survey: Survey) -> Floats:
    time = survey.rows.sojourn_mean.sum(axis=0)[survey.rows.layout.live]
    return np.asarray(time / time.sum())


def _moves(
    survey: Survey, own: LinearFit, within: LinearFit, term: int | None, size: float
) -> Moves:
    """Describe the move of the effects, or of one `term`'s slope averaged over the states."""
    assert survey.gls
    if term is None:
        moves = Moves.of_steps(survey, own, within)
        return moves._replace(text=f"the effects: {moves.text}")
    layout = survey.rows.layout
    pilot = survey.gls.coefficients
    before = (pilot + own.coefficients)[layout.cells[term]] @ _shares(survey)
    after = (pilot + within.coefficients)[layout.cells[term]] @ _shares(survey)
    name = layout.terms[term]
    return Moves(
        text=f"the average slope of {name!r} from {roughly(before)} to {roughly(after)}",
        claim=f"The slope of {name!r} is biased by about {roughly(before - after)}",
        size=size,
        matter=True,
    )


def adding_levels(
    survey: Survey, names: tuple[Hashable, ...], likelihood: Likelihood | None
) -> tuple[str, dict[str, Any], dict[str, Any] | None]:
    """Return the advice, the remedy and the way of fitting that add levels."""
    if not all(isinstance(name, str) for name in names):
        return "Make a column, such as 'id', that names each unit, and add (1 | id).", {}, None
    formula = f"{survey.design.response.formula} + {level_term(':'.join(map(str, names)))}"
    robust = likelihood is not None and not likelihood.by_row
    advice = f"Give each its own level, with ⟦formula={formula!r}⟧"
    advice += "." if robust else " and ⟦fit('robust')⟧."
    lasting = (
        " Levels predict better only for lasting units, such as patients, and not for weeks. If "
        "the mean check warns too, its cause can look like this."
    )
    return advice + lasting, {"formula": formula}, None if robust else ROBUST


def _tied(
    survey: Survey,
    names: tuple[Hashable, ...],
    moves: Moves,
    p_value: float,
    likelihood: Likelihood | None,
) -> Finding:
    evidence = (
        f"Comparing only rows of the same {listing(names)} moves {moves.text} ({p_text(p_value)})."
    )
    if survey.rows.level is None:
        headline = f"{moves.claim}, as each {listing(names)} has its own level."
        adding = adding_levels(survey, names, likelihood)
        return warning("levels", headline, evidence, *adding, size=moves.size)
    if survey.by_duration:
        headline = f"{moves.claim}, because the paper's GLS ignores the levels."
        advice = "Use ⟦fit('robust')⟧, or ⟦fit_gls()⟧ with ⟦weights='variance'⟧."
        return warning("levels", headline, evidence, advice, refit=ROBUST, size=moves.size)
    headline = f"{moves.claim}, as the levels are tied to the states or the terms."
    advice = (
        "The truth is probably nearer the figures within units. Add a term that explains why the "
        "units differ, such as their size, or follow each unit for longer."
    )
    return warning("levels", headline, evidence, advice, size=moves.size, limit=True)
