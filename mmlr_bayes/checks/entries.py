"""Whether `exact_entry` says rightly which rows stopped because they entered a state."""

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.errors import typed_out
from mmlr_bayes.findings import RARE, Finding, p_text, warning
from mmlr_bayes.rates.counts import end_probabilities
from mmlr_bayes.rates.returns import doubtful_returns

# So many rows would show any shortening that could move a drift.
_ROWS = 20_000


def when(case: Case) -> Stage | None:
    """It needs hidden sojourns."""
    return Stage.BEFORE_FIT if case.rows.latent else None


def check(case: Case) -> list[Finding]:
    """Between visits set beforehand, it is the long rows that end absorbed. Test that."""
    design = case.design
    spans = design.rows.spans
    states = design.layout.states
    findings = list(doubtful_returns(spans, states, design.data.index))
    exact = [states[code] for code in spans.scheme.ends.exact]
    for code in np.flatnonzero(np.diag(spans.generator) == 0).tolist():
        state = states[code]
        p_value = _p_value(spans, code) if state not in exact else 1.0
        if p_value < RARE:
            headline = f"Every drift may be biased, as rows seem to stop on entering {state!r}."
            evidence = (
                "The fit takes part of each row that ends there as time in that state, but those "
                f"rows are shorter than the rates allow for ({p_text(p_value)})."
            )
            exact = [*exact, state]
            advice = f"If so, pass ⟦exact_entry={typed_out(exact)!r}⟧, for the rates too."
            findings.append(warning("entries", headline, evidence, advice, {"exact_entry": exact}))
    return findings


CHECK = Check("entries", when, check)


def _p_value(spans: Spans, code: int) -> float:
    """Test whether short rows end in a state more often than the rates say, by a one-sided score.

    The score is Σ_i (ended_i - chance_i) × the rank of the row's length.
    """
    rows = np.flatnonzero(spans.both_seen & (spans.start != code))
    if not (spans.end[rows] == code).any():
        return 1.0
    part = spans.take(rows[evenly(len(rows), _ROWS)])
    prob = end_probabilities(part)[:, code].clip(0, 1)
    variance = prob * (1 - prob)
    # Ranks, centred within each start, leave the test blind to how high the rates are.
    length = np.searchsorted(np.sort(part.duration), part.duration) / len(part)
    weights = np.bincount(part.start, variance)
    length -= (np.bincount(part.start, variance * length) / weights.clip(1e-300))[part.start]
    spread = np.sqrt(variance @ length**2)
    total = ((part.end == code) - prob) @ length
    return float(special.ndtr(total / spread)) if spread > 1e-6 else 1.0
