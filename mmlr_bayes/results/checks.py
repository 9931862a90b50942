"""Checks of a fit against its data, put in plain words."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._display import Displayed, Part
from mmlr_bayes._types import Floats
from mmlr_bayes.bayes.draws import MAX_PARETO_K, smooth_weights
from mmlr_bayes.chain.estimation import at_maximum, transition_counts
from mmlr_bayes.data.design import Design
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.errors import listing
from mmlr_bayes.estimators.speed import speed_statistic
from mmlr_bayes.findings import LEVEL, Finding, p_text

SENSITIVITY_LIMIT = 0.05


class Diagnosis(Displayed):
    """The findings on one fit. Iterate for (check, status, message, advice) tuples."""

    def __init__(self, findings: Iterable[Finding]) -> None:
        self._findings = sorted(findings, key=lambda f: ("warning", "note", "ok").index(f.status))

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._findings)

    @property
    def ok(self) -> bool:
        """Whether no check gave a warning."""
        return all(finding.status != "warning" for finding in self)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each finding: check, status, message and advice."""
        return pd.DataFrame(self._findings, columns=list(Finding._fields))

    def _parts(self) -> tuple[str, list[Part]]:
        count = sum(finding.status == "warning" for finding in self)
        title = f"Diagnosis: {count or 'no'} warning{'' if count == 1 else 's'}"
        return title, [f"[{finding.status}] {finding.check}: {finding}" for finding in self]


class Replicates(NamedTuple):
    """Responses, their replicates (draw, row), and each one's rank among its replicates.

    With `pareto_k`, the ranks are LOO-PIT values; without, they are in-sample.
    """

    y: Floats
    draws: Floats
    pit: Floats
    pareto_k: Floats | None


def rank_responses(y: Floats, draws: Floats, log_likelihood: Floats | None) -> Replicates:
    """Compute PIT values, leaving each row out by PSIS when there is a likelihood."""
    below = draws <= y
    if log_likelihood is None:
        return Replicates(y, draws, below.mean(axis=0), None)
    weights, pareto_k = smooth_weights(-log_likelihood.T)
    return Replicates(y, draws, np.clip((weights * below.T).sum(axis=1), 0, 1), pareto_k)


def calibration_finding(replicates: Replicates) -> Finding:
    """Test the PIT values for uniformity, by Neyman's smooth test of order 4."""
    pit, order = replicates.pit, np.arange(1, 5)
    components = np.polynomial.legendre.legvander(2 * pit - 1, 4)[:, 1:].sum(axis=0)
    p_value = special.chdtrc(4, np.sum(components**2 * (2 * order + 1)) / len(pit))
    name = "PIT" if replicates.pareto_k is None else "LOO-PIT"
    figures = (
        f"90% predictive intervals hold {np.mean(np.abs(pit - 0.5) <= 0.45):.0%} of "
        f"{len(pit):,} rows; {name} uniformity {p_text(p_value)}"
    )
    if p_value >= LEVEL:
        return Finding("calibration", "ok", f"The predictions match the data ({figures}).")
    return Finding(
        "calibration",
        "warning",
        f"The predictions do not match the spread or shape of the data ({figures}).",
        "See plot_predictive() and plot_residuals(). Check the rates and the formula, and try "
        "noise='~ ...' or noise_by_state=True.",
    )


def influence_finding(pareto_k: Floats, labels: pd.Index) -> Finding:
    """Name the rows that LOO cannot leave out reliably."""
    high = ~(pareto_k <= MAX_PARETO_K)
    if not high.any():
        return Finding("influence", "ok", f"No row has a Pareto k above {MAX_PARETO_K}.")
    return Finding(
        "influence",
        "warning" if high.mean() > 0.01 else "note",
        f"{high.sum()} of {len(high):,} rows sway the fit (Pareto k above {MAX_PARETO_K}), so "
        f"LOO is unreliable for them: {listing(labels[high])}.",
        "Check those rows for errors. With few rows this is to be expected.",
    )


def sensitivity_finding(prior: pd.Series) -> Finding:
    """Name the parameters that move when the prior is strengthened."""
    sensitive = prior[prior > SENSITIVITY_LIMIT].sort_values(ascending=False)
    if sensitive.empty:
        return Finding("priors", "ok", "The posterior is not sensitive to the priors.")
    return Finding(
        "priors",
        "warning",
        f"The priors shape the posterior of {listing(sensitive.index, 4)}.",
        "See prior_sensitivity(), and set priors= from what you know, or add rows.",
    )


def speed_findings(rows: Rows, theta: Floats) -> list[Finding]:
    """Hold the responses against the rates, which works without end states too."""
    statistic = speed_statistic(rows, theta)
    if statistic is None:
        return []
    p_value = 2 * special.ndtr(-abs(statistic))
    if p_value >= LEVEL:
        return [Finding("speed", "ok", f"The responses fit the rates' speed ({p_text(p_value)}).")]
    return [
        Finding(
            "speed",
            "warning",
            f"The responses look as if the chain ran {'faster' if statistic > 0 else 'slower'} "
            f"than its rates say ({p_text(p_value)}).",
            "Check the rates and their unit of time. Noise that is not Gaussian can do this too.",
        )
    ]


def rate_findings(design: Design) -> list[Finding]:
    """Hold the rows' end states against the rates."""
    findings = []
    if design.rates in {"estimated", "external"}:
        source = "these" if design.rates == "estimated" else "other"
        message = f"The rates were estimated from {source} rows, and are treated as known."
        findings.append(Finding("rates", "note", message, "Intervals leave their error out."))
    if not design.rows.latent:
        return findings
    counts = transition_counts(design.rows.spans)
    if not counts.dof:
        return findings
    p_value = special.chdtrc(counts.dof, counts.statistic)
    figures = (
        f"{counts.observed.sum() - np.trace(counts.observed):,.0f} rows end in another state, "
        f"against {counts.expected.sum() - np.trace(counts.expected):,.0f} expected; "
        f"{p_text(p_value)}"
    )
    if p_value >= LEVEL:
        return [*findings, Finding("rates", "ok", f"The end states fit the rates ({figures}).")]
    advice = "Check the rates and their unit of time, or estimate them with environment=None."
    if design.rates == "estimated" or at_maximum(design.rows.spans):
        advice = (
            "They are already the best fit to these rows, so no constant rates will do. They may "
            "change with time or between units, or a transition may have been ruled out."
        )
    elif design.rates == "external":
        advice = "These rows follow other rates than the rows that the estimate came from."
    message = f"The end states do not fit the rates ({figures})."
    return [*findings, Finding("rates", "warning", message, advice)]
