"""Notice durations that are in another unit of time than the rates."""

from __future__ import annotations

import numpy as np

from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.series import transition_matrices
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.case import Case
from mmlr_bayes.findings import Finding

_ROWS = 300
# Hours and days, the nearest pair of units, are 24 apart.
_FACTORS = 12.0 * 4.0 ** np.arange(12)
_DECISIVE = 15.0
_WRONG = "The results are probably wrong, because the durations look far too"
_REMEDY = "Check that the rates and the durations use one unit of time."


def check(case: Case) -> list[Finding]:
    """Hold the training rows against the rates."""
    doubt = out_of_scale(case.rows.spans)
    return [Finding("units", "warning", doubt)] if doubt else []


def out_of_scale(spans: Spans) -> str | None:
    """Say so if the rows are wildly too long or too short for the chain."""
    exits = -np.diag(spans.generator)
    if not len(spans) or not exits.any():
        return None
    typical = float(np.median(spans.duration[:: -(-len(spans) // 10_000)]))
    fewest, most = typical * exits[exits > 0].min(), typical * exits.max()
    facts = f"a typical row lasts {typical:.3g}, and the longest stay about {typical / fewest:.3g}"
    if fewest > 1000 or (fewest > 5 and _ends_prefer(spans, 1 / _FACTORS)):
        return f"{_WRONG} long for the rates: {facts}. {_REMEDY}"
    facts = f"a typical row lasts {typical:.3g}, and the shortest stay about {typical / most:.3g}"
    if most < 0.2 and (_ends_prefer(spans, _FACTORS) or _nothing_can_happen(spans)):
        return f"{_WRONG} short for the rates: {facts}. {_REMEDY}"
    return None


def _nothing_can_happen(spans: Spans) -> bool:
    return len(spans) >= 50 and spans.events.sum() < 0.2 and (spans.end == UNSEEN).all()


def _ends_prefer(spans: Spans, factors: np.ndarray) -> bool:
    """Tell whether the end states are far likelier with the durations rescaled."""
    # Without the censored ends, those that are left could all be changes of state.
    seen = np.flatnonzero(spans.both_seen & ~spans.entered)
    if not len(seen):
        return False
    part = spans.take(seen[:: -(-len(seen) // _ROWS)])
    ends = part.scheme.ends.members(part.n_states)[part.end]

    def fit(factor: float) -> float:
        prob = transition_matrices(part.generator, part.duration * factor)
        chance = np.sum(prob[np.arange(len(part)), part.start] * ends, axis=1)
        return float(np.log(chance + 1e-300).sum())

    # A moderate misfit is the rates check's to report, so the units must beat that too.
    moderate = max(fit(1), fit(factors[0] ** 0.5))
    return max(map(fit, factors)) > max(moderate, fit(1) + _DECISIVE)
