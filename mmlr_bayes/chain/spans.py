"""Rows of a chain, each with its duration and its setup, and the moments of their sojourns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.numerics import one_of_each
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.eigen import SojournMoments, eigen_moments
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.periods import ByPeriod, count_periods, period_moments, stay_gains
from mmlr_bayes.chain.phases import by_state
from mmlr_bayes.chain.runs import Context, Runs
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.series import FEW_GENERATORS, series_moments
from mmlr_bayes.chain.setups import Setups
from mmlr_bayes.chain.structure import Route
from mmlr_bayes.errors import InputError, name_rows

# Numbers in one block of work: enough to hide Python, few enough to stay in cache.
_BLOCK = 100_000


@dataclass(frozen=True, eq=False)
class Spans:
    """Validated rows. `kind` is each one's place in `setups`.

    `start` and `end` are the codes of the states that were seen. The numerics read only the setups.
    Those come from `scheme` and, if it has slopes, from the rows' centred covariates `w`.

    A row's neighbours matter if it has phases, or shares an uncertain visit with one. Then `runs`
    has all the rows of the table, `place` is each one's position there, and `context` is what they
    add to its setup.
    """

    setups: Setups
    kind: Ints
    duration: Floats
    start: Ints
    end: Ints
    scheme: Scheme
    w: Floats | None = None
    runs: Runs | None = None
    place: Ints | None = None
    context: Context | None = None

    @classmethod
    def on_chain(cls, generator: Floats, duration: Floats, start: Ints, end: Ints) -> Spans:
        """Make snapshots of one chain."""
        return cls.under(Scheme(generator), duration, start, end)

    @classmethod
    def under(
        cls, scheme: Scheme, duration: Floats, start: Ints, end: Ints, w: Floats | None = None
    ) -> Spans:
        """Make rows of any scheme. Those that are alike share a setup."""
        kind = scheme.kind_of(start, end)
        for values in () if w is None else w.T:
            kind = pd.factorize(kind * len(kind) + pd.factorize(values)[0])[0]
        return cls(
            setups=_setups(scheme, kind, start, end, w),
            kind=kind,
            duration=duration,
            start=start,
            end=end,
            scheme=scheme,
            w=w,
        )

    def alone(self, scheme: Scheme) -> Spans:
        """Put the same rows, without their neighbours, under any scheme with their covariates."""
        return Spans.under(scheme, self.duration, self.start, self.end, self.w)

    def within(self, runs: Runs, place: Ints) -> Spans:
        """Take the rows as those at some places in `runs`."""
        own = ~self.start_seen | (self.end == UNSEEN) | (self.end >= self.n_states)
        own |= self.scheme.shapes is not None
        kind = pd.factorize(np.where(own, -1 - np.arange(len(self)), self.kind))[0]
        return replace(self, kind=kind, runs=runs, place=place).on(self.scheme)

    def __len__(self) -> int:
        return len(self.duration)

    def take(self, rows: Any) -> Spans:
        """Select rows by slice, mask or position. They keep what their neighbours say of them."""
        setups = self.setups
        kind = self.kind[rows]
        if self.w is not None or self.runs:  # There may be a setup for every row.
            used, kind = np.unique(kind, return_inverse=True)
            setups = setups.take(used)
        return Spans(
            setups=setups,
            kind=kind,
            duration=self.duration[rows],
            start=self.start[rows],
            end=self.end[rows],
            scheme=self.scheme,
            w=None if self.w is None else self.w[rows],
            runs=self.runs,
            place=None if self.place is None else self.place[rows],
            context=self.context and self.context.take(rows),
        )

    def with_rates(self, generator: Floats, slopes: Floats | None = None) -> Spans:
        """Put the same rows on another chain. Without `slopes`, its own stay."""
        slopes = self.scheme.slopes if slopes is None else slopes
        return self.on(replace(self.scheme, generator=generator, slopes=slopes))

    def on(self, scheme: Scheme) -> Spans:
        """Put the same rows under a scheme of the same form."""
        context = self.runs.context(scheme).take(self.place) if self.runs else None
        setups = _setups(scheme, self.kind, self.start, self.end, self.w, context)
        return replace(self, scheme=scheme, setups=setups, context=context)

    def faster(self, factor: float) -> Spans:
        """Multiply every rate."""
        return self.on(self.scheme.times(factor))

    @property
    def generator(self) -> Floats:
        """The generator, at the centre of any covariates."""
        return self.scheme.generator

    @property
    def entered(self) -> Mask:
        """The rows that end at the moment of an exact entry."""
        return np.isin(self.end, self.scheme.ends.exact)

    @property
    def snapshots(self) -> Mask:
        """The rows that were seen in one state at their start, and at an end set beforehand."""
        ordinary = (self.end < self.n_states) & ~self.entered
        return np.asarray(self.both_seen & ordinary)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.generator)

    @property
    def start_seen(self) -> Mask:
        """The rows whose start is known to be one state."""
        return np.asarray((self.start != UNSEEN) & (self.start < self.n_states))

    @property
    def end_seen(self) -> Mask:
        """The rows whose end is one known state."""
        return np.asarray((self.end != UNSEEN) & (self.end < self.n_states))

    @property
    def both_seen(self) -> Mask:
        """The rows whose start and end were both recorded. The end may be censored."""
        return np.asarray(self.start_seen & (self.end != UNSEEN))

    @property
    def fresh(self) -> Mask:
        """The rows that are known to start as a stay with phases begins."""
        if self.runs is None or self.runs.fresh is None:
            return np.zeros(len(self), dtype=bool)
        return np.asarray(self.runs.fresh[self.place])

    def stays_in(self, states: Sequence[int]) -> Mask:
        """Mark the rows that start in one of these states, and are not seen to leave it."""
        members = self.scheme.ends.members(self.n_states)
        may_end_there = members[self.end, self.start * self.start_seen] > 0
        return np.asarray(np.isin(self.start, states) & may_end_there)

    @property
    def visitable(self) -> Mask:
        """For each row, the states on some path from its start to its end."""
        return by_state(self.setups.visitable, self.n_states)[self.kind]

    def ahead(self) -> Floats:
        """Return each row's chance of each phase at its end, given its start alone."""
        setups = self.setups
        matrices = self.scheme.matrices(setups.generators, setups.chain[self.kind], self.duration)
        return np.asarray(np.einsum("na,nab->nb", setups.first[self.kind], matrices))

    @property
    def out_of_step(self) -> Mask:
        """The rows whose end a discrete chain cannot reach in just so many periods."""
        if not self.scheme.discrete:
            return np.zeros(len(self), dtype=bool)
        return np.asarray(~(self.ahead() * self.setups.last[self.kind]).any(axis=1))

    def end_weights(self, states: Mask) -> tuple[Floats, Floats]:
        """Return each row's chance of starting in some states, and their weight at its end."""
        phases = self.scheme.over_phases(1.0 * states)
        return (self.setups.first @ phases)[self.kind], (self.setups.last @ phases)[self.kind]

    @cached_property
    def routes(self) -> list[tuple[Ints, Route]]:
        """The positions of the rows of each kind, with their route, whose members are states."""
        found = _phase_routes(self)
        m = self.n_states
        return [(rows, route._replace(members=route.members % m)) for rows, route in found]

    @cached_property
    def events(self) -> Floats:
        """For each row, its periods or Λt: its duration times the top exit rate on its route."""
        period = self.scheme.period
        return self.duration / period if period else self.setups.rate[self.kind] * self.duration

    @cached_property
    def _first_order(self) -> SojournMoments:
        return self._moments(1)

    @property
    def log_prob(self) -> Floats:
        """For each row, the log of its setup's total weight: alone, its end's probability."""
        return self._first_order.log_prob

    def evidence(self, scheme: Scheme) -> Floats:
        """Return each row's log-probability of its end under a scheme, given its run so far."""
        if self.runs:
            return np.asarray(self.runs.evidence(scheme)[self.place])
        return self.on(scheme).log_prob * self.both_seen

    @cached_property
    def mean(self) -> Floats:
        """E[T], shape (rows, states)."""
        shares = np.maximum(by_state(self._first_order.first, self.n_states), 0) * self.visitable
        return shares * (self.duration / shares.sum(axis=1))[:, None]

    @cached_property
    def cov(self) -> Floats:
        """Cov[T], shape (rows, states, states)."""
        _, first, cov = self._moments(2)
        first = by_state(first, self.n_states)
        cov = by_state(cov, self.n_states)
        cov = by_state(cov, self.n_states, axis=1)
        cov -= first[:, :, None] * first[:, None]
        # Rows must sum to 0, or rounding would turn a part common to all drifts into variance.
        varies = self.visitable
        cov *= varies[:, :, None] & varies[:, None] & ~np.eye(self.n_states, dtype=bool)
        diagonal = np.arange(self.n_states)
        cov[:, diagonal, diagonal] = -cov.sum(axis=2)
        cov *= (self.duration**2)[:, None, None]
        return cov

    def jumps(self, marks: Floats) -> Floats:
        """Return each row's expected number of each kind of marked jump between phases."""
        return self._moments(1, marks).first * self.duration[:, None]

    def _moments(self, order: int, marks: Floats | None = None) -> SojournMoments:
        result = (self._by_periods if self.scheme.period else self._continuous)(order, marks)
        lost = ~np.isfinite(result.log_prob)
        if lost.any():
            raise InputError(
                f"The end state is too unlikely to represent, at {name_rows(lost)} by position. "
                "Check that the rates and the durations use one unit of time."
            )
        return result

    @property
    def by_period(self) -> ByPeriod:
        """The rows as the kernels of periods take them."""
        scheme = self.scheme
        assert scheme.period
        generators = self.setups.generators
        return ByPeriod(
            setups=self.setups,
            steps=scheme.steps(generators) if scheme.discrete else generators[:0],
            kind=self.kind,
            duration=self.duration,
            counts=count_periods(self.duration, scheme.period).clip(1),
        )

    def _by_periods(self, order: int, marks: Floats | None) -> SojournMoments:
        rows = self.by_period
        gains = stay_gains(self.setups.first.shape[1]) if marks is None else marks
        found = period_moments(rows, gains, order)
        size = rows.counts if marks is None else self.duration
        second = found.second / size[: len(found.second), None, None] ** 2
        return SojournMoments(found.log_prob, found.first / size[:, None], second)

    def _continuous(self, order: int, marks: Floats | None) -> SojournMoments:
        m = self.setups.first.shape[1]
        result = SojournMoments.zeros(len(self), m if marks is None else len(marks), order)
        accurate = np.zeros(len(self), dtype=bool)
        if len(self.setups.generators) > FEW_GENERATORS:
            result, accurate = _one_by_one(self, order, marks)
        for generator, rows in self._by_generator(max(_BLOCK // m ** (order + 1), 512)):
            first = self.setups.first[self.kind[rows]]
            last = self.setups.last[self.kind[rows]]
            time = self.duration[rows]
            part, accurate[rows] = eigen_moments(generator, time, first, last, order, marks)
            for whole, piece in zip(result, part, strict=True):
                whole[rows] = piece
        left = np.flatnonzero(~accurate)
        if self.runs and len(left):  # Each has a route of its own.
            part, accurate[left] = _one_by_one(self.take(left), order, marks)
            for whole, piece in zip(result, part, strict=True):
                whole[left] = piece
        for positions, members, part in self._by_series(np.flatnonzero(~accurate), order, marks):
            result.log_prob[positions] = part.log_prob
            result.first[positions] = 0
            result.second[positions] = 0
            columns = members if marks is None else np.arange(len(marks))
            result.first[np.ix_(positions, columns)] = part.first
            if order == 2:
                result.second[np.ix_(positions, members, members)] = part.second
        return result

    def integrals(self, *, squares: bool = False, through: bool = False) -> tuple[Floats, ...]:
        """Run `integrate_rows`, and return its four results."""
        from mmlr_bayes.chain.kernels.varying import integrate_rows  # numba is slow to import.

        setups = self.setups
        n = len(self)
        m = setups.first.shape[1]
        matrices = (np.zeros((n if wanted else 0, m, m)) for wanted in (squares, through))
        results = np.zeros(n), np.zeros((n, m)), *matrices
        chains = setups.generators, setups.chain, setups.first, setups.last
        inputs = *chains, self.kind, self.duration
        arrays: list[Any] = [np.require(part, requirements=["C", "W"]) for part in inputs]
        integrate_rows(*arrays, *results)
        return results

    def _by_generator(self, size: int) -> Iterator[tuple[Floats, Any]]:
        generators = self.setups.generators
        if len(generators) > FEW_GENERATORS:
            return
        if len(generators) == 1:  # Slices spare large data a sort and several copies.
            yield from ((generators[0], rows) for rows in blocks(len(self), size))
            return
        chain = self.setups.chain[self.kind]
        for group in _groups(chain):
            for rows in blocks(len(group), size):
                yield generators[chain[group[0]]], group[rows]

    def _by_series(
        self, wanted: Ints, order: int, marks: Floats | None
    ) -> Iterator[tuple[Ints, Ints, SojournMoments]]:
        for rows, route in _phase_routes(self.take(wanted)):
            for block in blocks(len(rows), 20 * _BLOCK // len(route.members) ** (order + 2)):
                positions = wanted[rows[block]]
                moments = series_moments(route, self.duration[positions], order, marks)
                yield positions, route.members, moments


def _phase_routes(spans: Spans) -> Iterator[tuple[Ints, Route]]:
    return ((rows, spans.setups.route(spans.kind[rows[0]])) for rows in _groups(spans.kind))


def _one_by_one(spans: Spans, order: int, marks: Floats | None) -> tuple[SojournMoments, Mask]:
    prob, first, second, through = spans.integrals(squares=order == 2, through=marks is not None)
    if marks is not None:
        through *= spans.setups.generators[spans.setups.chain[spans.kind]]
        first = np.tensordot(through, marks, ([1, 2], [1, 2]))
    accurate = prob > 1e-250
    prob[~accurate] = 1
    second = second / prob[:, None, None] if order == 2 else np.zeros((len(spans), 0, 0))
    return SojournMoments(np.log(prob), first / prob[:, None], second), accurate


def _setups(
    scheme: Scheme,
    kind: Ints,
    start: Ints,
    end: Ints,
    w: Floats | None,
    context: Context | None = None,
) -> Setups:
    table = scheme.table()
    if w is None and context is None:
        return table
    one = one_of_each(kind)
    plain = scheme.kind_of(start[one], end[one])
    if context is None:
        visitable = table.visitable[plain]
    else:
        factors = context.before[one] * scheme.shares, context.after[one]
        setups = Setups(
            generators=table.generators,
            chain=table.chain[plain],
            first=table.first[plain],
            last=table.last[plain],
        )
        if w is None:
            return setups.given(*factors)
        visitable = setups.given(*factors).visitable
    assert w is not None
    setups = scheme.setups(scheme.generators(w[one]), np.arange(len(one)), start[one], end[one])
    return replace(setups if context is None else setups.given(*factors), known_visitable=visitable)


def _groups(codes: Ints) -> list[Ints]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []
