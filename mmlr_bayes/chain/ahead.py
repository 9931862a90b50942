"""Many draws of a chain, run forward from known starts. The last axis of a result is the draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.discrete import total_weight, with_staying
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.periods import count_periods
from mmlr_bayes.chain.phases import by_state, split, time_shares
from mmlr_bayes.chain.rate_law import RateLaw, tables
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.structure import reachable, stationary_shares
from mmlr_bayes.errors import InputError

# Covariates that grow without end would make a rate overflow. By now it means "at once".
_MOST_LOG_FACTOR = 50.0


class Passage(NamedTuple):
    """Discounted `time` (row, step, state), `jumps` (row, transition) and last `chances`."""

    time: Floats
    jumps: Floats
    chances: Floats


class Course(NamedTuple):
    """Rows with covariates `w`, to be walked along some paths. See `kernels.walk` for the rest."""

    w: Floats
    bounds: Ints
    lengths: Floats
    stops: Mask
    keeping: Floats
    entered: Ints


class Walk(NamedTuple):
    """By draw and row: the `time` in each state, the lumps `paid`, and start × states + end."""

    time: Floats
    paid: Floats
    ends: Ints


@dataclass(frozen=True, eq=False)
class ChainDraws:
    """The parts of a `Scheme`, with a first axis of draws. Known rates are a single draw.

    `transitions` lists the (from, to) pairs that any draw allows. For a discrete chain, `rates`
    has the moves' probabilities, and `steps` keeps the whole matrices as no scenario changed them.
    """

    transitions: Ints
    rates: Floats
    slopes: Floats | None
    shapes: Floats | None
    period: float | None = None
    steps: Floats | None = None

    @classmethod
    def of(
        cls, scheme: Scheme, law: RateLaw | None = None, draws: Floats | None = None
    ) -> ChainDraws:
        """Take a scheme's own rates, or `draws` from their `law`."""
        if law is None or draws is None:
            rates = np.maximum(scheme.generator, 0)[None]
            slopes = None if scheme.slopes is None else scheme.slopes[None]
            shapes = None if scheme.shapes is None else scheme.shapes[None]
        else:
            rates, slopes, shapes = tables(scheme, law.cells, draws)
        steps = scheme.steps(rates) if scheme.discrete else None
        if steps is not None:
            rates = steps * (1 - np.eye(len(scheme.generator)))
        return cls(
            transitions=np.argwhere(rates.any(axis=0)),
            rates=rates,
            slopes=slopes,
            shapes=shapes,
            period=scheme.period,
            steps=steps,
        )

    def __len__(self) -> int:
        return len(self.rates)

    def take(self, draws: Ints) -> ChainDraws:
        """Select draws. Known rates serve for any."""
        if len(self) == 1:
            return self
        slopes = self.slopes if self.slopes is None else self.slopes[draws]
        shapes = self.shapes if self.shapes is None else self.shapes[draws]
        steps = self.steps if self.steps is None else self.steps[draws]
        return replace(self, rates=self.rates[draws], slopes=slopes, shapes=shapes, steps=steps)

    @cached_property
    def changes(self) -> Ints:
        """The (from, to) pairs whose jumps are counted. One period may hold several transitions."""
        if not self.period:
            return self.transitions
        return np.argwhere(~np.eye(self.rates.shape[1], dtype=bool))

    def dividing(self, horizon: float) -> ChainDraws:
        """Stretch any period a little, so that a horizon has whole ones, as a row has."""
        if not (self.period and 0 < horizon < np.inf):
            return self
        return replace(self, period=horizon / round(horizon / self.period))

    def on_grid(self, time: float) -> float:
        """Round a time to whole periods, if there are any."""
        if not self.period or np.isinf(time):
            return time
        return float(count_periods(np.float64(time), self.period) * self.period)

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

    def first(self, start: Ints, w: Floats, fresh: Mask | bool = False) -> Floats:
        """Return the chances (row, phase) of rows with these starts and centred covariates.

        A missing start takes the stationary shares. A row starts at no special moment of its stay,
        unless it is `fresh`.
        """
        m = self.rates.shape[1]
        chances = np.repeat(np.eye(m)[start][:, :, None], len(self), axis=2)
        unseen = start == UNSEEN
        if unseen.any():
            kinds, kind = np.unique(w[unseen], axis=0, return_inverse=True)
            chances[unseen] = stationary_shares(self._rates_at(kinds)).swapaxes(1, 2)[kind.ravel()]
        if self.shapes is None:
            return chances
        beginning = (np.arange(2 * m) < m)[:, None]
        shares = np.where(np.reshape(fresh, (-1, 1, 1)), beginning, time_shares(self.shapes).T)
        return np.tile(chances, (1, 2, 1)) * shares

    def run(self, chances: Floats, w: Floats, lengths: Floats, discount: float) -> Passage:
        """Follow rows through steps of these `lengths` (row, step), each at its covariates `w`."""
        if self.period:
            return self._by_periods(chances, w, count_periods(lengths[0], self.period), discount)
        return self._passage(*self._carry(chances, w, lengths, discount))

    def _carry(
        self, chances: Floats, w: Floats, lengths: Floats, discount: float
    ) -> tuple[Floats, Floats, Floats]:
        from mmlr_bayes.chain.kernels.ahead import run_ahead  # numba is slow to import.

        edges, base = self._edges
        chances = np.array(chances, order="C")
        lengths = np.array(lengths, order="C")
        time = np.zeros((*lengths.shape, *chances.shape[1:]))
        flow = np.zeros((len(chances), *base.shape))
        run_ahead(chances, edges, base, self._factors(w), lengths, float(discount), time, flow)
        return time, flow, chances

    def _one_period(self, w: Floats, phases: int, discount: float) -> tuple[Floats, float]:
        """Return the discounted transition matrices (row, from, to, draw), and a period's time."""
        assert self.period
        time = -np.expm1(-discount * self.period) / discount if discount else self.period
        if self.steps is not None:
            moves = np.moveaxis(with_staying(self._rates_at(w)), 1, -1)
            return moves * np.exp(-discount * self.period), time
        starts = np.tile(np.eye(phases)[:, :, None], (len(w), 1, len(self)))
        lengths = np.full((len(starts), 1), self.period)
        moves = self._carry(starts, w.repeat(phases, axis=0)[:, None], lengths, discount)[2]
        return moves.reshape(len(w), phases, phases, -1), time

    def _by_periods(self, chances: Floats, w: Floats, counts: Ints, discount: float) -> Passage:
        """Each step holds the same count of periods in every row."""
        visits = np.zeros((len(w), len(counts), *chances.shape[1:]))
        flow = np.zeros((len(w), chances.shape[1], *chances.shape[1:]))
        for step, count in enumerate(counts):
            if not step or (w[:, step] != w[:, step - 1]).any():
                moves, time = self._one_period(w[:, step], chances.shape[1], discount)
            visits[:, step], chances = _repeated(chances, moves, count)
            flow += visits[:, step, :, None] * moves
        return self._of_visits(visits * time, flow, chances)

    def _of_visits(self, time: Floats, flow: Floats, chances: Floats) -> Passage:
        m = self.rates.shape[1]
        jumps = by_state(by_state(flow, m, axis=1), m, axis=2)[:, *self.changes.T]
        return Passage(by_state(time, m, axis=2), jumps, chances)

    def run_forever(self, chances: Floats, w: Floats, discount: float) -> Passage:
        """Take one step without end. Undiscounted time in an absorbing state is left at zero."""
        edges, base = self._edges
        phases = chances.shape[1]
        nobody = np.zeros_like(chances)
        if self.period:  # The visits solve the same equations as the times, with chances as rates.
            moves, time = self._one_period(w[:, 0], phases, discount)
            others = (moves * (1 - np.eye(phases))[:, :, None]).transpose(1, 2, 0, 3)
            visits = _lifetimes(chances, others, -np.expm1(-discount * self.period))
            return self._of_visits(visits[:, None] * time, visits[:, :, None] * moves, nobody)
        rates = self._factors(w[:, 0])[:, edges[:, 2]] * base
        moves = np.zeros((phases, phases, len(chances), len(self)))
        for edge, (source, target, _) in enumerate(edges):
            moves[source, target] += rates[:, edge]
        times = _lifetimes(chances, moves, discount)
        return self._passage(times[:, None], times[:, edges[:, 0]] * rates, nobody)

    def walk(
        self, chances: Floats, course: Course, lumps: Floats, rng: np.random.Generator
    ) -> Walk:
        """Draw the paths of a course, for each draw of `lumps` (draw, from, to)."""
        from mmlr_bayes.chain.kernels.walk import walk  # numba is slow to import.

        m = len(course.stops)
        lengths = np.array(course.lengths, order="C")
        periods = np.zeros(len(lengths), dtype=np.int64)
        periods = count_periods(lengths, self.period).clip(1) if self.period else periods
        shape = len(lumps), len(lengths)
        found = np.zeros((*shape, m)), np.zeros(shape), np.zeros(shape, dtype=np.int64)
        prices = np.array(lumps, order="C")
        discrete = self.steps is not None
        chain = (*self._edges, self._factors(course.w), course.stops, prices, discrete)
        rows = lengths, periods, np.array(course.keeping, order="C"), course.entered
        if not walk(rng, chain, np.array(chances, order="C"), course.bounds, rows, found):
            raise InputError(
                "Some rows that follow each other lead to an end which the rates make next to "
                "impossible. Check that end, or give the states in between."
            )
        return Walk(*found)

    def speed(self, w: Floats) -> Floats:
        """Return each draw's fastest rate at one line of covariates."""
        edges, base = self._edges
        return np.asarray((base * self._factors(w)[edges[:, 2]]).max(axis=0, initial=0))

    def most_leaving(self, w: Floats) -> Floats:
        """Add up each state's probabilities of moving, and take the most over lines of covariates.

        A scenario can take that past one. It is zero for rates, which have no such limit.
        """
        if self.steps is None:
            return np.zeros(self.rates.shape[1])
        return np.asarray(self._rates_at(w).sum(axis=3).max(axis=(0, 1)))

    def _passage(self, time: Floats, flow: Floats, chances: Floats) -> Passage:
        count = len(self.transitions)
        jumps = flow if self.shapes is None else flow[:, :count] + flow[:, count : 2 * count]
        return Passage(by_state(time, self.rates.shape[1], axis=2), jumps, chances)

    def _rates_at(self, w: Floats) -> Floats:
        """Return the rates (line, draw, from, to) at some lines of covariates."""
        factors = np.zeros((len(w), *self.rates.shape))
        factors[..., *self.transitions.T] = self._factors(w)[:, self._slopes[0]].swapaxes(1, 2)
        return factors * self.rates

    def _factors(self, w: Floats) -> Floats:
        """Return what the covariates multiply the rates by, for each distinct line of slopes."""
        logs = np.tensordot(w, self._slopes[1], 1)
        factors = np.exp(np.minimum(logs, _MOST_LOG_FACTOR, out=logs), out=logs)
        if self.steps is None or self.slopes is None:
            return factors
        table = np.ones((*w.shape[:-1], *self.steps.shape))
        table[..., *self.transitions.T] = factors.swapaxes(-1, -2)
        weights = total_weight(self.steps, table)[..., self.transitions[:, 0], 0]
        return np.ascontiguousarray(factors / weights.swapaxes(-1, -2))

    @cached_property
    def _slopes(self) -> tuple[Ints, Floats]:
        """Each transition's line, and the slopes (term, line, draw). Those with none share one."""
        if self.slopes is None:
            return np.zeros(len(self.transitions), dtype=np.int64), np.zeros((0, 1, len(self)))
        slopes = self.slopes[:, :, *self.transitions.T].transpose(1, 2, 0)
        # One slope moves all of a state's probabilities.
        varies = slopes.any(axis=(0, 2)) | (self.steps is not None)
        keys = varies * (1 + np.arange(slopes.shape[1]))
        _, one, line = np.unique(keys, return_index=True, return_inverse=True)
        return line, np.array(slopes[:, one], order="C")

    @cached_property
    def _edges(self) -> tuple[Ints, Floats]:
        """Each edge between phases (source, target, line of slopes), and its rate in each draw."""
        source, target = self.transitions.T
        m = self.rates.shape[1]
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


def _lifetimes(chances: Floats, moves: Floats, discount: float) -> Floats:
    """Solve for all the time in each phase, given the rates `moves` (from, to, row, draw)."""
    phases = len(moves)
    # Eliminating one phase at a time never subtracts, as in `stationary_shares`.
    time = chances.transpose(1, 0, 2).copy()
    lost = np.full(moves.shape[1:], float(discount))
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
    return time.transpose(1, 0, 2)


def _repeated(chances: Floats, moves: Floats, count: int) -> tuple[Floats, Floats]:
    """Add up the chances at the starts of so many periods, and give those after them."""
    visits = np.zeros(chances.shape)
    block = np.broadcast_to(np.eye(moves.shape[1])[:, :, None], moves.shape)
    while count:  # `moves` and `block` are for 1, 2, 4 and so on periods.
        if count % 2:
            visits += np.einsum("nad,nabd->nbd", chances, block)
            chances = np.einsum("nad,nabd->nbd", chances, moves)
        count = count // 2
        if count:
            block = block + np.einsum("nabd,nbcd->nacd", moves, block)
            moves = np.einsum("nabd,nbcd->nacd", moves, moves)
    return visits, chances
