"""Whether the rows' end states fit the rates."""

from __future__ import annotations

import numpy as np
from scipy import special

from mmlr_bayes._types import Floats, Ints
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.case import Case
from mmlr_bayes.checks.rate_columns import examine
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.findings import LEVEL, Finding, p_text
from mmlr_bayes.rates.counts import Counts, end_probabilities, transition_counts
from mmlr_bayes.rates.panel import at_maximum

# A smaller relative gap in a count is not worth a warning however sure it is.
_MATTERS = 0.1


def check(case: Case) -> list[Finding]:
    """Say where the rates come from, and hold the rows' end states against them."""
    if not case.shows_chain:
        return _source(case) if case.rows.latent else []
    fitted = case.design.rates == "estimated" or at_maximum(case.rows.spans)
    counts = _counts(case, fitted)
    # Under rates that are wrong altogether, the ends would seem to depend on the duration too.
    wrong = counts and counts.status == "warning" and not fitted
    found, clear = ([], "") if wrong else examine(case)
    if counts and not (found and counts.status == "ok"):
        return [
            *_source(case),
            *found,
            counts._replace(message=f"{counts.message} {clear}".strip()),
        ]
    if fitted and not found:
        message = (
            "The end states cannot tell whether the rates are right, as those were fitted to the "
            "same rows, which are too few or too alike to test them against any column."
        )
        found = [Finding("rates", "ok", clear) if clear else Finding("rates", "note", message)]
    return [*_source(case), *found]


def _source(case: Case) -> list[Finding]:
    design = case.design
    if design.rates not in {"estimated", "external"}:
        return []
    if any(finding.check == "rates" for finding in case.findings):  # It has been put in doubt.
        return []
    source = "these" if design.rates == "estimated" else "other"
    message = f"The rates were estimated from {source} rows"
    # Only a fit from an older file lacks the estimate.
    if design.rates_fit or (design.rows.rate_error and not case.assumes_design):
        return [Finding("rates", "note", f"{message}; the intervals include their error.")]
    advice = "Fit it again to have their error in the intervals."
    return [Finding("rates", "note", f"{message}, and are treated as known.", advice)]


def _counts(case: Case, fitted: bool) -> Finding | None:
    """Hold the counts of rows by start and end against what the rates expect."""
    design, spans = case.design, case.rows.spans
    counts = transition_counts(spans)
    if not counts.dof:
        return None
    inflation = _design_effect(spans, case.rows.group)
    if design.rates == "external" and design.rates_fit and design.rows.rate_law:
        # The expected counts have an error too, from the rows behind the rates.
        theirs = len(design.rates_fit._spans) / np.mean(design.rows.rate_law.widening**2)
        inflation += spans.both_seen.sum() / theirs
    p_value = special.chdtrc(counts.dof, counts.statistic / inflation)
    figures = (
        f"{_moves(counts.observed):,.0f} rows end in another state, "
        f"against {_moves(counts.expected):,.0f} expected; {p_text(p_value)}"
    )
    if p_value >= LEVEL:
        if fitted:  # Such rates match these counts by design.
            return None
        if not (doubt := _blind(spans, counts, inflation)):
            return Finding("rates", "ok", f"The end states fit the rates ({figures}).")
        message = f"The end states cannot tell whether the rates are right, as {doubt} ({figures})."
        return Finding("rates", "note", message)
    gaps = np.abs(counts.observed - counts.expected)
    if (gaps <= np.maximum(_MATTERS * counts.expected, 2 * np.sqrt(counts.expected))).all():
        message = f"The end states miss the rates, but by too little to matter ({figures})."
        return Finding("rates", "note", message)
    advice = "Check the rates and their unit of time, or estimate them with environment=None."
    if fitted:
        advice = (
            "They are already the best fit to these rows, so no constant rates will do. They may "
            "change with time or between units (see covariates=), or a transition may be missing."
        )
    elif design.rates == "external":
        advice = "These rows follow other rates than the rows that the estimate came from."
    if any(finding.check == "entries" for finding in case.findings):
        advice = f"Rows that stop at an entry do this; see exact_entry=. If these did not: {advice}"
    message = (
        f"Every effect may be biased, because the end states do not fit the rates ({figures})."
    )
    return Finding("rates", "warning", message, advice)


def _design_effect(spans: Spans, group: Ints | None) -> float:
    """Return the factor by which dependence within groups raises the variance of the counts."""
    if group is None or not spans.snapshots.any():
        return 1.0
    part, group = spans.take(spans.snapshots), group[spans.snapshots]
    moved = part.start != part.end
    stays = end_probabilities(part)[np.arange(len(part)), part.start]
    surprise = (moved - (1 - stays))[:, None] * (part.start[:, None] == np.unique(part.start))
    return float(np.mean(widening(surprise, group) ** 2))


def _blind(spans: Spans, counts: Counts, inflation: float) -> str:
    """Say why a chain that is twice as fast or as slow would probably pass too, if it would."""
    critical = special.chdtri(counts.dof, LEVEL)
    for factor in (0.5, 2):
        other = transition_counts(spans.faster(factor)).expected
        shift = np.sum((other - counts.expected) ** 2 / np.maximum(counts.expected, 3))
        if special.chndtr(critical, counts.dof, shift / inflation) > 0.5:
            return "the rows are too few, too short or too long to show the chain's speed"
    return ""


def _moves(table: Floats) -> float:
    return float(table.sum() - np.trace(table))
