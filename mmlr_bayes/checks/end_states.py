"""Whether the rows' end states fit the rates."""

from __future__ import annotations

import numpy as np
from scipy import special

from mmlr_bayes.checks.case import Case
from mmlr_bayes.findings import LEVEL, Finding, p_text
from mmlr_bayes.rates.counts import transition_counts
from mmlr_bayes.rates.panel import at_maximum


def check(case: Case) -> list[Finding]:
    """Hold the rows' end states against the rates."""
    design, findings = case.design, []
    if design.rates in {"estimated", "external"} and design.rows.latent:
        source = "these" if design.rates == "estimated" else "other"
        message = f"The rates were estimated from {source} rows"
        if design.rows.rate_error and not case.assumes_design:
            findings.append(
                Finding("rates", "ok", f"{message}; the intervals include their error.")
            )
        else:
            advice = "Intervals leave their error out; those of fit('robust') include it."
            findings.append(
                Finding("rates", "note", f"{message}, and are treated as known.", advice)
            )
    if not design.rows.latent:
        return findings
    counts = transition_counts(design.rows.spans)
    if not counts.dof:
        return findings
    p_value = special.chdtrc(counts.dof, counts.statistic)
    figures = (
        f"{counts.observed.sum() - np.trace(counts.observed):,.0f} rows end in another state, "
        f"against {counts.expected.sum() - np.trace(counts.expected):,.0f} expected; "
        f"{p_text(p_value)}{'' if design.rows.group is None else ', ignoring the groups'}"
    )
    if p_value >= LEVEL:
        return [*findings, Finding("rates", "ok", f"The end states fit the rates ({figures}).")]
    advice = "Check the rates and their unit of time, or estimate them with environment=None."
    if design.rates == "estimated" or at_maximum(design.rows.spans):
        advice = (
            "They are already the best fit to these rows, so no constant rates will do. They may "
            "change with time or between units (see covariates=), or a transition may be missing."
        )
    elif design.rates == "external":
        advice = "These rows follow other rates than the rows that the estimate came from."
    if any(finding.check == "entries" for finding in case.findings):
        advice = f"Rows that stop at an entry do this; see exact_entry=. If these did not: {advice}"
    message = f"The end states do not fit the rates ({figures})."
    return [*findings, Finding("rates", "warning", message, advice)]
