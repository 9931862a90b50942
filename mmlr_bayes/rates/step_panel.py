"""The likelihood of rows' ends under a discrete chain, and its maximum."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.numerics import one_of_each
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.chain.discrete import powers, total_weight
from mmlr_bayes.chain.periods import count_periods
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.rates.panel import RateSolution, climb
from mmlr_bayes.rates.row_panel import RowPanel


class StepPanel(RowPanel):
    """`Panel`'s interface, where the "rates" are *weights* of the `possible` destinations.

    Those include staying, and a state's probabilities are in proportion to them. So any may be
    zero, and none has an upper limit to keep to. Rows that are alike are worked out once.
    """

    def __init__(self, spans: Spans, possible: Mask) -> None:
        super().__init__(spans, possible)
        assert spans.scheme.period
        counts = spans.by_period.counts
        alike = pd.factorize(spans.kind * (counts.max() + 1) + counts)[0]
        self.duration = 1.0 * count_periods(self.duration, spans.scheme.period).clip(1)
        self.spans = spans.take(one_of_each(alike))
        self.copies = np.bincount(alike)
        self._shows_every_move = bool((counts == 1).all() and spans.snapshots.all())

    def scheme(self, weights: Floats, slopes: Floats | None = None) -> Scheme:
        """Return the chain that has these weights. Without `slopes`, any are zero."""
        scheme = self.spans.scheme.stepping(self.table(weights[None])[0])
        if scheme.slopes is None:
            return scheme
        return replace(scheme, slopes=0 * scheme.slopes if slopes is None else self.table(slopes))

    def scores(self, rates: Floats, slopes: Floats | None = None) -> tuple[float, Floats]:
        """Return the log-likelihood, and its derivative in the weights from each set of copies.

        With P_jk = W_jk f_jk / Z_j and D = ∂ log L / ∂P, that is (D_jk - Σ_l D_jl P_jl) f_jk / Z_j.
        """
        scheme = self.scheme(rates, slopes)
        spans = self.spans.on(scheme)
        weights = self.table(rates[None])[0]
        chance = np.empty(len(spans))
        scores = np.empty((len(spans), len(rates)))
        for rows in blocks(len(spans), 100_000 // weights.size):
            chance[rows], slope, steps = _chances(spans, rows)
            slope -= (slope * steps).sum(axis=2, keepdims=True)
            factors = np.ones(weights.shape)
            if spans.w is not None and scheme.slopes is not None:
                factors = np.exp(np.tensordot(spans.w[rows], scheme.slopes, 1))
            slope *= factors / total_weight(weights, factors).clip(1e-300)
            scores[rows] = slope[:, self.allowed]
        chance = np.maximum(chance, 1e-300)
        evidence = spans.context.evidence if spans.context else np.log(chance)
        scores = np.clip(scores / chance[:, None], -1e100, 1e100)
        return float(self.copies @ evidence), scores * self.copies[:, None]

    def summed(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the gradient, and as the information the single rows' cross-product."""
        return scores.sum(axis=0), (scores.T / self.copies) @ scores

    def evaluate(self, rates: Floats, *, slopes: bool = True) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood, its gradient and the information."""
        value, scores = self.scores(rates)
        return value, *self.summed(scores)

    def crude_rates(self) -> Floats:
        """Guess the shares of the rows' ends, which are the maximum if each row is one step."""
        counts = np.eye(len(self.allowed))[self.start].T @ self.counts
        unsure = ~counts.any(axis=1, keepdims=True) | (not self._shows_every_move)
        counts = (counts + 0.5 * unsure) * self.allowed
        return np.asarray((counts / counts.sum(axis=1, keepdims=True))[self.allowed])

    def maximum(self) -> RateSolution:
        """Find the likeliest weights without slopes."""
        return climb(self, self.crude_rates())


def _chances(spans: Spans, rows: slice) -> tuple[Floats, Floats, Floats]:
    """Return the chance of each row's end, its derivative in each entry of P, and P itself.

    For n periods, the derivative is Σ_k (first P^k)' (P^(n-1-k) last)'. That sum is the corner of
    the nth power of the block matrix [[P, last first'], [0, P]].
    """
    setups = spans.setups
    m = spans.n_states
    kind = spans.kind[rows]
    assert spans.scheme.period
    steps = spans.scheme.steps(setups.generators[setups.chain[kind]])
    first = setups.first[kind]
    last = setups.last[kind]
    both = np.block([[steps, last[:, :, None] * first[:, None]], [np.zeros_like(steps), steps]])
    counts = count_periods(spans.duration[rows], spans.scheme.period).clip(1)
    both = powers(both, np.arange(len(kind)), counts)
    chance = np.einsum("na,nab,nb->n", first, both[:, :m, :m], last)
    return chance, both[:, :m, m:].swapaxes(1, 2), steps
