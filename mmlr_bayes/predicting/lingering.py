"""Autocorrelation in predictions, by a Gaussian copula, which needs only a family's draws.

A row's *score* is the normal score of its response's rank among its replicates. Past rows' scores
tell what lingers, new rows' scores are drawn given that, and each is turned back into a response.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.timeline import Timeline
from mmlr_bayes.estimators.level_draws import LevelSource
from mmlr_bayes.likelihood.sojourns import over_blocks, simulate_response
from mmlr_bayes.predicting.process import Process, Series, rows_to_learn_from

REPLICATES = 200
"""The replicates among which a row is ranked."""

RANK_SHOWS = 0.985
"""The share of a score's variance that such a rank shows: the mean of E[z | rank]²."""

# So many rows tell what lingers to within a tenth of a score's sd, however long it lasts.
_REMEMBERED = 100


class Steps(NamedTuple):
    """How to draw the scores of some rows in order.

    What lingers in a row is `carry` times that in the row before, plus a normal with this `mean`
    and `sd`. Its score has a `noise` of its own too.
    """

    carry: Floats
    mean: Floats
    sd: Floats
    noise: float

    def draw(self, where: slice, lingering: Floats, rng: np.random.Generator) -> Floats:
        """Draw the scores (row, draw) of the next rows, and move `lingering` on to the last."""
        scores = _mirrored(where.stop - where.start, len(lingering), rng)
        for row, k in enumerate(range(where.start, where.stop)):
            lingering *= self.carry[k]
            lingering += self.mean[k] + self.sd[k] * scores[row]
            scores[row] = lingering
        return scores + self.noise * _mirrored(len(scores), len(lingering), rng)


def _mirrored(rows: int, draws: int, rng: np.random.Generator) -> Floats:
    """Draw normals in pairs of opposite sign, so that a mean over the draws has little error."""
    half = rng.standard_normal((rows, -(-draws // 2)))
    return np.hstack([half, -half])[:, :draws]


@dataclass(frozen=True, eq=False)
class History:
    """Rows whose responses are known: those that were `fitted`, among all that have been `seen`.

    Both mark rows of the `timeline`. `rows_at` gives those at some positions, and `draws` are flat.
    """

    timeline: Timeline
    fitted: Mask
    seen: Mask
    rows_at: Callable[[Ints], Rows]
    draws: Draws
    levels: LevelSource
    seed: int

    @cached_property
    def _sample(self) -> tuple[Ints, Floats, Floats]:
        places = np.flatnonzero(self.fitted)
        places = places[rows_to_learn_from(self.timeline.take(places))]
        return places, *self._scores(places)

    @cached_property
    def series(self) -> Series:
        """The scores of the fitted rows, or of some of them, from which the process comes."""
        return self._standardised(*self._sample)

    @property
    def lingers(self) -> bool:
        """Whether the fitted rows show any autocorrelation."""
        return self.series.process.share > 0

    def steps(self, timeline: Timeline, joined: Mask) -> Steps | None:
        """Plan the scores of new rows in order. None are needed if nothing lingers.

        A row that is `joined` to the one before goes on from that one's score. Any other learns
        from the seen rows that were over when it began.
        """
        if not self.lingers:
            return None
        process = self.series.process
        carry = process.carry(timeline.gaps) * joined
        mean = np.zeros(len(joined))
        variance = process.share * (1 - carry**2)
        mean[~joined], variance[~joined] = self._lingering_in(timeline.take(~joined), process)
        return Steps(carry=carry, mean=mean, sd=np.sqrt(variance), noise=(1 - process.share) ** 0.5)

    def _lingering_in(self, new: Timeline, process: Process) -> tuple[Floats, Floats]:
        """Return the mean and the variance of what lingers in each of some rows."""
        order = self.timeline.order
        order = order[self.seen[order]]
        last = self.timeline.take(order).last_before(new)
        informed = last >= 0
        last = last[informed]
        mean = np.zeros(len(informed))
        variance = np.full(len(informed), process.share)
        if not len(last):
            return mean, variance

        # Only the rows shortly before those need scores.
        lasts = np.unique(last)
        counted = np.arange(lasts[-1] + 1)
        following = lasts[np.searchsorted(lasts, counted)]
        series = self.timeline.series[order]
        near = counted[(following - counted < _REMEMBERED) & (series[counted] == series[following])]
        *_, known = self._standardised(order[near], *self._scores(order[near])).filtered(process)
        known = known[:, np.searchsorted(near, last)]

        carry = process.carry((new.middle[informed] - self.timeline.middle[order[last]]).clip(0))
        mean[informed] = carry * known[0]
        variance[informed] += carry**2 * (known[1] - process.share)
        return mean, variance

    def _standardised(self, places: Ints, scores: Floats, loadings: Floats) -> Series:
        usual = self._sample[1]
        standard = (scores - usual.mean()) / (usual.std() or 1)
        return Series(scores=standard, loadings=loadings, gaps=self.timeline.take(places).gaps)

    def _scores(self, places: Ints) -> tuple[Floats, Floats]:
        """Return some rows' scores and their loadings. The rates' error hardly moves a rank."""
        rows = self.rows_at(places)
        draws = replace(self.draws.spread_to(REPLICATES), rates=None)

        def work(where: slice, part: Rows, rng: np.random.Generator) -> Floats:
            place_in_tie = rng.uniform(1e-6, 1 - 1e-6, len(part))
            replicates = simulate_response(part, self.levels.for_rows(part, draws, rng), rng)
            below = (replicates < part.y).sum(axis=0)
            ties = (replicates == part.y).sum(axis=0)
            rank = (below + place_in_tie * (ties + 1)) / (REPLICATES + 1)
            scores = special.ndtri(rank.clip(0.5 / REPLICATES, 1 - 0.5 / REPLICATES))
            loadings = _loadings(replicates) if part.layout.family.ties else np.ones(len(part))
            return np.array([scores, np.sqrt(RANK_SHOWS) * loadings])

        scores, loadings = np.hstack(
            over_blocks(rows, REPLICATES, np.random.default_rng(self.seed), work)
        )
        return scores, loadings


def _loadings(replicates: Floats) -> Floats:
    """Return Var E[z | y] for each row: the share of a score that its response's ties leave."""
    count, rows = replicates.shape
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    begins = np.diff(np.sort(replicates.T), prepend=-np.inf) > 0
    tie = np.cumsum(begins) - 1
    sums = np.bincount(tie, np.tile(normal, rows))
    shown = np.bincount(np.nonzero(begins)[0], sums**2 / np.bincount(tie))
    return np.asarray(shown / (normal @ normal))


def at_scores(values: Floats, ends: Ints, expected: Floats, scores: Floats) -> Floats:
    """Give each draw the quantile at its score, among its row's `values` with the same `ends`.

    All are by (row, draw). A draw whose parameters and level lead it to expect more must still get
    more, or totals would lose their error. So the score is mixed with the standardised `expected`,
    at the weight which keeps their covariance: by Stein's lemma, Cov(y, that) / Cov(y, y's score).
    """
    cell = ends + (ends.max() + 1) * np.arange(len(values))[:, None]
    counts = np.bincount(cell.ravel())
    heads = (np.cumsum(counts) - counts)[cell]
    sizes = counts[cell]

    def averaged(part: Floats) -> Floats:
        return np.asarray(np.bincount(cell.ravel(), part.ravel())[cell] / sizes)

    order = np.lexsort((values, ends))
    position = np.empty_like(order)
    np.put_along_axis(position, order, np.arange(order.size).reshape(order.shape), axis=1)
    own = special.ndtri((position - heads + 0.5) / sizes)

    lead = expected - averaged(expected)
    lead /= np.sqrt(averaged(lead**2)) + 1e-9 * np.abs(expected) + 1e-300
    centred = values - averaged(values)
    weight = np.sum(centred * lead, axis=1) / np.sum(centred * own, axis=1).clip(1e-300)
    weight = weight.clip(0, 1)[:, None]

    rank = special.ndtr(weight * lead + np.sqrt(1 - weight**2) * scores) * sizes
    ordered = np.take_along_axis(values, order, axis=1).ravel()
    return np.asarray(ordered[heads + np.minimum(rank.astype(np.int64), sizes - 1)])
