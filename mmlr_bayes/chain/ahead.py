"""Many draws of a chain, run forward from known starts. The last axis of a result is the draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._types import Floats, Ints, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.phases import by_state, split, time_shares
from mmlr_bayes.chain.rate_law import RateLaw, tables
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.structure import reachable, stationary_shares

# Covariates that grow without end would make a rate overflow. By now it means "at once".
_MOST_LOG_FACTOR = 50.0


class Passage(NamedTuple):
    """Discounted `time` (row, step, state), `jumps` (row, transition) and last `chances`."""

    time: Floats
    jumps: Floats
    chances: Floats


@dataclass(frozen=True, eq=False)
class ChainDraws:
    """The parts of a `Scheme`, with a first axis of draws. Known rates are a single draw.

    `transitions` lists the (from, to) pairs that any draw allows.
    """

    transitions: Ints
    rates: Floats
    slopes: Floats | None
    shapes: Floats | None

    @classmethod
    def of(
        cls, scheme: Scheme, law: RateLaw | None = None, draws: Floats | None = None
    ) -> ChainDraws:
        """Take a scheme's own rates, or `draws` from their `law`."""
        if law is None or draws is None:
            own = np.maximum(scheme.generator, 0), scheme.slopes, scheme.shapes
            parts: Any = [None if part is None else part[None] for part in own]
        else:
            parts = tables(scheme, law.cells, draws)
        return cls(np.argwhere(parts[0].any(axis=0)), *parts)

    def __len__(self) -> int:
        return len(self.rates)

    def take(self, draws: Ints) -> ChainDraws:
        """Select draws. Known rates serve for any."""
        if len(self) == 1:
            return self
        parts: Any = [p if p is None else p[draws] for p in (self.rates, self.slopes, self.shapes)]
        return ChainDraws(self.transitions, *parts)

    @cached_property
    def reach(self) -> Mask:
        """For each draw, whether some path leads from one state to another."""
        return reachable(self.rates)

    @property
    def recurrent(self) -> Mask:
        """For each draw, the states that a path which has been there visits for ever."""
        return np.asarray((self.reach <= self.reach.transpose(0, 2, 1)).all(axis=2))

    def stopped(self) -> ChainDraws:
        """Make the recurrent states absorb."""
        return replace(self, rates=self.rates * ~self.recurrent[:, :, None])

    def first(self, start: Ints, w: Floats) -> Floats:
        """Return the chances (row, phase) of rows with these starts and centred covariates.

        A missing start takes the stationary shares. A row starts at no special moment of its stay.
        """
        m = self.rates.shape[1]
        chances = np.repeat(np.eye(m)[start][:, :, None], len(self), axis=2)
        if (unseen := start == UNSEEN).any():
            kinds, kind = np.unique(w[unseen], axis=0, return_inverse=True)
            rates = np.zeros((len(kinds), len(self), m, m))
            factors = self._factors(kinds)[:, self._slopes[0]]
            rates[..., *self.transitions.T] = factors.swapaxes(1, 2)
            chances[unseen] = stationary_shares(rates * self.rates).swapaxes(1, 2)[kind.ravel()]
        if self.shapes is None:
            return chances
        return np.tile(chances, (1, 2, 1)) * time_shares(self.shapes).T

    def run(self, chances: Floats, w: Floats, lengths: Floats, discount: float) -> Passage:
        """Follow rows through steps of these `lengths` (row, step), each at its covariates `w`."""
        from mmlr_bayes.chain.kernels.ahead import run_ahead  # numba is slow to import.

        edges, base = self._edges
        chances, lengths = np.array(chances, order="C"), np.array(lengths, order="C")
        time = np.zeros((*lengths.shape, *chances.shape[1:]))
        flow = np.zeros((len(chances), *base.shape))
        run_ahead(chances, edges, base, self._factors(w), lengths, float(discount), time, flow)
        return self._passage(time, flow, chances)

    def run_forever(self, chances: Floats, w: Floats, discount: float) -> Passage:
        """Take one step without end. Undiscounted time in an absorbing state is left at zero."""
        edges, base = self._edges
        rates, phases = self._factors(w[:, 0])[:, edges[:, 2]] * base, chances.shape[1]
        moves = np.zeros((phases, phases, len(chances), len(self)))
        for edge, (source, target, _) in enumerate(edges):
            moves[source, target] += rates[:, edge]
        # Eliminating one phase at a time never subtracts, as in `stationary_shares`.
        time, lost = chances.transpose(1, 0, 2).copy(), np.full(moves.shape[1:], float(discount))
        stays = np.zeros(time.shape)
        for k in range(phases - 1, -1, -1):
            exits = lost[k] + moves[k, :k].sum(axis=0)
            np.divide(1, exits, out=stays[k], where=exits > 0)
            onward = moves[k, :k] * stays[k]
            time[:k] += time[k] * onward
            lost[:k] += moves[:k, k] * np.where(exits > 0, lost[k] * stays[k], 1)
            moves[:k, :k] += moves[:k, k, None] * onward
        for k in range(phases):
            time[k] = (time[k] + np.einsum("and,and->nd", time[:k], moves[:k, k])) * stays[k]
        time = time.transpose(1, 0, 2)
        return self._passage(time[:, None], time[:, edges[:, 0]] * rates, np.zeros_like(chances))

    def walk(
        self,
        chances: Floats,
        w: Floats,
        bounds: Ints,
        lengths: Floats,
        stops: Mask,
        lumps: Floats,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats, Ints]:
        """Draw a path through each stretch of rows, for each draw of `lumps` (draw, from, to).

        The other arguments and the results are those of `kernels.walk`.
        """
        from mmlr_bayes.chain.kernels.walk import walk  # numba is slow to import.

        (edges, base), m, draws = self._edges, len(stops), len(lumps)
        prices = np.array(lumps[:, edges[:, 0] % m, edges[:, 1] % m], order="C")
        time, paid = np.zeros((draws, len(w), m)), np.zeros((draws, len(w)))
        last, chain = np.zeros((draws, len(chances)), np.int64), (edges, base, self._factors(w))
        first, lengths = np.array(chances, order="C"), np.array(lengths, order="C")
        walk(rng, chain, first, bounds.astype(np.int64), lengths, stops, prices, time, paid, last)
        return time, paid, last

    def speed(self, w: Floats) -> Floats:
        """Return each draw's fastest rate at one line of covariates."""
        edges, base = self._edges
        return np.asarray((base * self._factors(w)[edges[:, 2]]).max(axis=0, initial=0))

    def _passage(self, time: Floats, flow: Floats, chances: Floats) -> Passage:
        count = len(self.transitions)
        jumps = flow if self.shapes is None else flow[:, :count] + flow[:, count : 2 * count]
        return Passage(by_state(time, self.rates.shape[1], axis=2), jumps, chances)

    def _factors(self, w: Floats) -> Floats:
        """Return what the covariates multiply the rates by, for each distinct line of slopes."""
        logs = np.tensordot(w, self._slopes[1], 1)
        return np.exp(np.minimum(logs, _MOST_LOG_FACTOR, out=logs), out=logs)

    @cached_property
    def _slopes(self) -> tuple[Ints, Floats]:
        """Each transition's line, and the slopes (term, line, draw). Those with none share one."""
        if self.slopes is None:
            return np.zeros(len(self.transitions), dtype=np.int64), np.zeros((0, 1, len(self)))
        slopes = self.slopes[:, :, *self.transitions.T].transpose(1, 2, 0)
        varies = slopes.any(axis=(0, 2))
        keys = varies * (1 + np.arange(slopes.shape[1]))
        _, one, line = np.unique(keys, return_index=True, return_inverse=True)
        return line, np.array(slopes[:, one], order="C")

    @cached_property
    def _edges(self) -> tuple[Ints, Floats]:
        """Each edge between phases (source, target, line of slopes), and its rate in each draw."""
        (source, target), m = self.transitions.T, self.rates.shape[1]
        edges = [(source, target, self._slopes[0])]
        if self.shapes is None:
            base = self.rates[:, source, target]
        else:
            edges += [(m + source, target, edges[0][2]), (source, m + source, edges[0][2])]
            whole = split(self.rates, self.shapes)
            leaving = whole[:, source, target]
            # The rate of moving on is in proportion to the rates of leaving, so each has its part.
            moving = np.exp(self.shapes[:, 0, source]) * leaving
            base = np.hstack([leaving, whole[:, m + source, target], moving])
        return np.array(np.hstack(edges).T, order="C"), np.array(base.T, order="C")
