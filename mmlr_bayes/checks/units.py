"""Notice durations that are in another unit of time than the rates."""

import numpy as np

from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.series import transition_matrices
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.findings import Finding, warning

# A wrong unit shows in so many rows beyond any doubt.
_ROWS = 300
# Hours and days, the nearest pair of units, are 24 apart.
_FACTORS = 12.0 * 4.0 ** np.arange(12)
# This gain in log-likelihood is odds of three million to one.
_DECISIVE = 15.0


def when(case: Case) -> Stage | None:
    """Rates that these rows gave are in their unit by design."""
    return Stage.BEFORE_FIT if case.rows.latent and case.design.rates != "estimated" else None


def check(case: Case) -> list[Finding]:
    """Hold the fitted rows' durations against the rates."""
    return check_lengths(case.rows)


CHECK = Check("units", when, check)


def check_lengths(rows: Rows) -> list[Finding]:
    """Say so if the rows are wildly too long or too short for the chain."""
    spans = rows.spans
    exits = -np.diag(spans.generator)
    if not len(spans) or not exits.any():
        return []
    typical = float(np.median(spans.duration[evenly(len(spans), 10_000)]))
    fewest = typical * exits[exits > 0].min()
    most = typical * exits.max()
    if fewest > 1000 or (fewest > 5 and _ends_prefer(spans, 1 / _FACTORS)):
        word = "long"
        stay = f"the longest stay about {typical / fewest:.3g}"
    elif most < 0.2 and (_ends_prefer(spans, _FACTORS) or _nothing_can_happen(spans)):
        word = "short"
        stay = f"the shortest stay about {typical / most:.3g}"
    else:
        return []
    headline = (
        f"The results are probably wrong, as the durations look far too {word} for the rates."
    )
    advice = "Check that the rates and the durations use one unit of time."
    return [warning("units", headline, f"A typical row lasts {typical:.3g}, and {stay}.", advice)]


def _nothing_can_happen(spans: Spans) -> bool:
    events = spans.setups.rate[spans.kind] * spans.duration
    return len(spans) >= 50 and events.sum() < 0.2 and (spans.end == UNSEEN).all()


def _ends_prefer(spans: Spans, factors: np.ndarray) -> bool:
    """Tell whether the end states are far likelier with the durations rescaled."""
    # Without the censored ends, those that are left could all be changes of state.
    seen = np.flatnonzero(spans.both_seen & ~spans.entered)
    if not len(seen):
        return False
    part = spans.take(seen[evenly(len(seen), _ROWS)])
    ends = part.scheme.ends.members(part.n_states)[part.end]

    def fit(factor: float) -> float:
        prob = transition_matrices(part.generator, part.duration * factor)
        chance = np.sum(prob[np.arange(len(part)), part.start] * ends, axis=1)
        return float(np.log(chance + 1e-300).sum())

    # A moderate misfit is the rates check's to report, so the units must beat that too.
    moderate = max(fit(1), fit(factors[0] ** 0.5))
    return max(map(fit, factors)) > max(moderate, fit(1) + _DECISIVE)
