"""Whether one period's probabilities, estimated freely, fit clearly better than any rates do."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.structure import reachable
from mmlr_bayes.findings import RARE, p_text
from mmlr_bayes.rates.refitting import refitted
from mmlr_bayes.rates.row_panel import refine
from mmlr_bayes.rates.step_panel import StepPanel

# The two chains are compared over a year of months. Only a start that so many rows have counts,
# and only a state that holds this share of the time from there.
_PERIODS = 12
_LEAST_ROWS = 30
_LEAST_SHARE = 0.01
# A smaller change in a forecast is no reason to change the model, as for an effect.
_MATTERS = 0.03

ADVICE = (
    "Estimate the probabilities themselves, with ⟦discrete=True⟧ and the ⟦period=⟧. No rates give "
    "a state that lasts exactly one period, or stages that cannot be skipped within one."
)


class FreeSteps(NamedTuple):
    """The better `scheme`, with the `evidence`, and the largest relative `gap` in a forecast."""

    scheme: Scheme
    evidence: str
    gap: float

    @property
    def moves(self) -> Mask:
        """The moves that it makes."""
        return np.asarray(self.scheme.generator > 0)


def better_steps(spans: Spans, inflation: float) -> FreeSteps | None:
    """Test rows that have a period, by the likelihood ratio over the groups' `inflation`.

    Every exp(hQ) is among the free matrices, whose further parameters are the degrees of freedom.
    If there are none, a matrix without rates lies beyond a boundary, which counts as one.
    """
    spans = spans if spans.runs else spans.take(spans.both_seen)
    possible = reachable(spans.generator)
    moves = possible & ~np.eye(spans.n_states, dtype=bool)
    panel = StepPanel(spans.on(spans.scheme.stepping(1.0 * possible)), possible)
    solution = panel.maximum()
    slopes = None
    used = np.sum(spans.generator > 0)
    dof = moves.sum() - used
    if spans.scheme.slopes is not None:
        sloped = (spans.scheme.slopes.any(axis=2, keepdims=True) & moves)[:, possible]
        solution, found = refine(panel, solution, solution.rates > 0, sloped)
        slopes = found.values
        dof += sloped.sum() - np.count_nonzero(spans.scheme.slopes)

    def tested(rates: Spans) -> tuple[float, float]:
        gain = solution.log_likelihood - rates.evidence(rates.scheme).sum()
        return gain, special.chdtrc(max(dof, 1), max(2 * gain, 0) / inflation)

    if tested(spans)[1] >= RARE:
        return None
    # Priors or other rows may have held the rates away from the best that these rows allow.
    best = refitted(spans, np.empty((len(spans), 0)))
    gain, p_value = tested(best)
    free = panel.scheme(solution.rates, slopes)
    gap = _gap(best, free)
    if p_value >= RARE or gap < _MATTERS:
        return None
    evidence = (
        f"Free probabilities for one period fit the rows' ends better than any rates do: the "
        f"log-likelihood gains {gain:.0f} ({p_text(p_value)}). Over {_PERIODS} periods, the two "
        f"differ by up to {gap:.0%} in the time that is spent in a state."
    )
    return FreeSteps(free, evidence, gap)


def _gap(spans: Spans, free: Scheme) -> float:
    counts = np.bincount(spans.start[spans.start_seen])
    starts = np.flatnonzero(counts >= min(_LEAST_ROWS, counts.max()))

    def shares(scheme: Scheme) -> Floats:
        assert scheme.period
        lengths = np.full(len(starts), _PERIODS * scheme.period)
        ends = np.full(len(starts), UNSEEN)
        return Spans.under(replace(scheme, slopes=None), lengths, starts, ends).mean / lengths[0]

    theirs = shares(spans.scheme)
    ours = shares(free)
    return float(np.max(np.abs(theirs - ours) / np.maximum(ours, theirs).clip(_LEAST_SHARE)))
