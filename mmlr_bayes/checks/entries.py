"""Whether `exact_entry` says rightly which rows stopped because they entered a state."""

from __future__ import annotations

import numpy as np
from scipy import special

from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.case import Case
from mmlr_bayes.findings import LEVEL, Finding, p_text
from mmlr_bayes.rates.counts import end_probabilities
from mmlr_bayes.rates.returns import doubtful_returns

# The check runs with every fit, so a false alarm must be rarer than for the others.
_LEVEL = LEVEL / 10
_ROWS = 20_000


def check(case: Case) -> list[Finding]:
    """Between visits set beforehand, it is the long rows that end absorbed. Test that."""
    spans = case.rows.spans
    doubts = doubtful_returns(spans, case.rows.layout.states, case.design.data.index)
    findings = [Finding("entries", "warning", doubt, remedy) for doubt, remedy in doubts]
    for code in np.flatnonzero(np.diag(spans.generator) == 0).tolist():
        if code not in spans.scheme.ends.exact and (p_value := _p_value(spans, code)) < _LEVEL:
            state = case.rows.layout.states[code]
            message = (
                f"Every drift may be biased, because the fit takes part of each row that ends in "
                f"{state!r} as time in that state. Those rows look as if they stopped on entering "
                f"it: they are shorter than the rates allow for ({p_text(p_value)})."
            )
            advice = f"If so, pass exact_entry=[{state!r}], for the rates too."
            findings.append(Finding("entries", "warning", message, advice))
    return findings


def _p_value(spans: Spans, code: int) -> float:
    rows = np.flatnonzero(spans.both_seen & (spans.start != code))
    if not (spans.end[rows] == code).any():
        return 1.0
    part = spans.take(rows[:: -(-len(rows) // _ROWS)])
    prob = end_probabilities(part)[:, code].clip(0, 1)
    variance = prob * (1 - prob)
    # Ranks, centred within each start, leave the test blind to the rates' own level.
    length = np.searchsorted(np.sort(part.duration), part.duration) / len(part)
    weights = np.bincount(part.start, variance)
    length -= (np.bincount(part.start, variance * length) / weights.clip(1e-300))[part.start]
    spread = np.sqrt(variance @ length**2)
    return (
        float(special.ndtr(((part.end == code) - prob) @ length / spread)) if spread > 1e-6 else 1.0
    )
