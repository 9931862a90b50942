"""Whether the rows' end states fit the rates."""

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.moves import Moves
from mmlr_bayes.checks.rate_columns import examine
from mmlr_bayes.checks.rate_doubts import estimating
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.findings import (
    ALPHA,
    FIRST,
    SLIGHT,
    Finding,
    amended,
    note,
    ok,
    p_text,
    parts_of,
    warning,
)
from mmlr_bayes.rates.counts import Counts, end_probabilities, transition_counts
from mmlr_bayes.rates.panel import Panel, at_maximum
from mmlr_bayes.rates.refitting import refitted
from mmlr_bayes.rates.step_panel import StepPanel

_CANNOT_TELL = "The end states cannot tell whether the rates are right."
# Below this, a count is too far from normal for its tail to be trusted.
_LEAST_VARIANCE = 10.0
_SLIGHT = "The end states miss the rates, but by too little to matter."


def when(case: Case) -> Stage | None:
    """It needs hidden sojourns."""
    return Stage.IN_DIAGNOSE if case.rows.latent else None


def check(case: Case) -> list[Finding]:
    """Hold the rows' end states against the rates."""
    survey = case.survey
    design = survey.design
    earlier = {finding.check for finding in case.findings}
    source = [] if "rates" in earlier else _source(design, case.ignores_groups)
    # Rates that cannot fit would seem to depend on the time, and on much else.
    if not case.shows_chain or case.has_warning("discrete", "forecasts"):
        return source
    fitted = design.rates == "estimated" or _fitted_by_user(design.rows.spans)
    counts = _counts(survey, fitted, "entries" in earlier)
    # Under rates that are wrong altogether, the ends would seem to depend on the duration too.
    wrong = counts and counts.status == "warning" and not fitted
    causes, clear = ([], "") if wrong else examine(survey)
    if counts and not (causes and counts.status == "ok"):
        causes.append(amended(counts, evidence=f"{parts_of(counts).evidence} {clear}".strip()))
    elif fitted and not causes:
        evidence = (
            "Those were fitted to the same rows, which are too few or too alike to test them "
            "against any column."
        )
        causes = [ok("rates", clear) if clear else note("rates", _CANNOT_TELL, evidence)]
    return source + causes


CHECK = Check("rates", when, check)


def _source(design: Design, ignores_groups: bool) -> list[Finding]:
    """Say where estimated rates come from. Only a fit from an older file lacks their error."""
    if design.rates not in {"estimated", "external"}:
        return []
    source = f"The rates were estimated from {'these' if design.rates == 'estimated' else 'other'}"
    if design.rates_fit or (design.rows.rate_error and not ignores_groups):
        return [note("rates", f"{source} rows; the intervals include their error.", routine=True)]
    advice = "Fit it again to have their error in the intervals."
    return [note("rates", f"{source} rows, and are treated as known.", "", advice)]


def _fitted_by_user(spans: Spans) -> bool:
    """Tell whether a chain that was given is the one that these rows would give."""
    scheme = spans.scheme
    spans = spans.take(spans.both_seen)
    if scheme.discrete and scheme.slopes is None:
        steps = scheme.steps(scheme.generator)
        return at_maximum(StepPanel(spans, steps > 0), steps[steps > 0])
    if not scheme.plain:
        return False
    allowed = scheme.generator > 0
    panel = Panel(spans.duration, spans.start, spans.end, allowed)
    return at_maximum(panel, scheme.generator[allowed])


def _counts(survey: Survey, fitted: bool, doubted_entries: bool) -> Finding | None:
    """Hold the counts of rows by start and end against what the rates expect."""
    design = survey.design
    spans = design.rows.spans
    counts = transition_counts(spans)
    if not counts.dof:
        return None
    inflation = design_effect(spans, design.rows.group)
    if design.rates == "external" and design.rates_estimate and design.rows.rate_law:
        # The expected counts have an error too, from the rows behind the rates.
        theirs = len(design.rates_estimate.spans) / np.mean(design.rows.rate_law.widening**2)
        inflation += spans.both_seen.sum() / theirs
    p_value = special.chdtrc(counts.dof, counts.statistic / inflation)
    if not fitted:  # One wrong factor on all the rates is common, and would be diluted.
        p_value = min(p_value, 2 * special.chdtrc(1, _speed_statistic(counts) / inflation))
    figures = (
        f"{_moves(counts.observed):,.0f} rows end in another state, "
        f"against {_moves(counts.expected):,.0f} expected; {p_text(p_value)}"
    )
    if p_value >= ALPHA:
        if fitted:  # Such rates match these counts by design.
            return None
        if not _blind(spans, counts, inflation):
            return ok("rates", f"The end states fit the rates ({figures}).")
        doubt = "The rows are too few, too short or too long to show the chain's speed"
        return note("rates", _CANNOT_TELL, f"{doubt} ({figures}).")
    gaps = np.abs(counts.observed - counts.expected)
    evidence = f"{figures}."
    slight = (gaps <= np.maximum(SLIGHT * counts.expected, 2 * np.sqrt(counts.expected))).all()
    if fitted:
        finding = _misfit_of_best(counts, evidence, doubted_entries)
    else:
        finding = _misfit(survey, evidence, doubted_entries)
    if slight and not parts_of(finding).size:
        return note("rates", _SLIGHT, parts_of(finding).evidence)
    return finding


def _speed_statistic(counts: Counts) -> float:
    """Return the χ², on one degree of freedom, of the number of rows that end in another state."""
    rows = counts.expected.sum(axis=1)
    staying = np.diag(counts.expected)
    variance = np.sum(staying * (1 - staying / rows.clip(1e-300)))
    return float(
        (_moves(counts.observed) - _moves(counts.expected)) ** 2 / max(variance, _LEAST_VARIANCE)
    )


def _misfit_of_best(counts: Counts, evidence: str, doubted_entries: bool) -> Finding:
    """No other rates fit better, so what this does to the effects cannot be measured."""
    gap = np.abs(counts.observed - counts.expected).sum() / 2 / counts.observed.sum()
    headline = (
        f"Every effect may be biased, as even the best rates get {gap:.0%} of the ends wrong."
    )
    advice = (
        "They are already the best fit to these rows, so no constant rates will do. They may "
        "change with time or between units (see ⟦covariates=⟧), or a transition may be missing."
    )
    return warning("rates", headline, evidence, _after_entries(advice, doubted_entries), limit=True)


def _misfit(survey: Survey, evidence: str, doubted_entries: bool) -> Finding:
    """Measure what the rates that these rows would give do to the effects."""
    design = survey.design
    advice = (
        "Check the rates and their unit of time, or ⟦estimate them with environment=None¦leave "
        "out --rates to estimate them⟧."
    )
    if design.rates == "external":
        advice = "These rows follow other rates than the rows that the estimate came from."
    mending = _after_entries(advice, doubted_entries), estimating(design)
    if survey.gls is None:
        headline = "Every effect may be biased, because the end states do not fit the rates."
        return warning("rates", headline, evidence, *mending)

    spans = survey.chain_rows.spans
    moves = Moves.under(survey, refitted(spans, np.empty((len(spans), 0))))
    evidence += f" With rates that fit these rows, the effects move: {moves.text}."
    if moves.matter:
        headline = f"{moves.claim}, because the end states do not fit the rates."
        # Wrong rates set off most other checks, so they are mended first.
        return warning("rates", headline, evidence, *mending, size=FIRST)
    headline = "Predictions and forecasts may be off, because the end states do not fit the rates."
    return warning("rates", headline, evidence, *mending, affects=("predictions", "forecasts"))


def _after_entries(advice: str, doubted: bool) -> str:
    if not doubted:
        return advice
    return f"Rows that stop at an entry do this; see ⟦exact_entry=⟧. If these did not: {advice}"


def design_effect(spans: Spans, group: Ints | None) -> float:
    """Return the factor by which dependence within groups raises the variance of the counts."""
    if group is None or not spans.snapshots.any():
        return 1.0
    part = spans.take(spans.snapshots)
    group = group[spans.snapshots]
    moved = part.start != part.end
    stays = end_probabilities(part)[np.arange(len(part)), part.start]
    surprise = (moved - (1 - stays))[:, None] * (part.start[:, None] == np.unique(part.start))
    return float(np.mean(widening(surprise, group) ** 2))


def _blind(spans: Spans, counts: Counts, inflation: float) -> bool:
    """Tell whether a chain that is twice as fast or as slow would probably pass too.

    Its chance of passing comes from the noncentral χ² distribution that it would give the
    statistic.
    """
    critical = special.chdtri(counts.dof, ALPHA)
    for factor in (0.5, 2):
        other = transition_counts(spans.faster(factor)).expected
        shift = np.sum((other - counts.expected) ** 2 / np.maximum(counts.expected, 3))
        if special.chndtr(critical, counts.dof, shift / inflation) > 0.5:
            return True
    return False


def _moves(table: Floats) -> float:
    return float(table.sum() - np.trace(table))
