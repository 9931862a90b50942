"""Rows of (duration, start, end) on one chain, and the law of their sojourns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mmlr_bayes._threads import blocks
from mmlr_bayes._types import Floats, Ints, Mask
from mmlr_bayes.chain.eigen import Moments, eigen_moments
from mmlr_bayes.chain.series import series_moments
from mmlr_bayes.chain.structure import Route, make_route, reachable, stationary_law
from mmlr_bayes.errors import InputError, name_rows

# Numbers in one block of work: enough to hide Python, few enough to stay in cache.
_BLOCK = 100_000


@dataclass(frozen=True, eq=False)
class Spans:
    """Validated rows. States are integer codes, and `UNSEEN` indexes the last table row."""

    generator: Floats
    duration: Floats
    start: Ints
    end: Ints

    def __len__(self) -> int:
        return len(self.duration)

    def take(self, rows: Any) -> Spans:
        """Select rows by slice, mask or position."""
        return replace(
            self, duration=self.duration[rows], start=self.start[rows], end=self.end[rows]
        )

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.generator)

    @cached_property
    def _first(self) -> Floats:
        law = stationary_law(self.generator)
        return np.vstack([np.eye(self.n_states), np.zeros(self.n_states) if law is None else law])

    @cached_property
    def _last(self) -> Floats:
        return np.vstack([np.eye(self.n_states), np.ones(self.n_states)])

    @cached_property
    def _between(self) -> Mask:
        reach = reachable(self.generator)
        return (self._first @ reach > 0)[:, None] & (self._last @ reach.T > 0)

    @property
    def visitable(self) -> Mask:
        """For each row, the states on some path from its start to its end."""
        return self._between[self.start, self.end]

    @cached_property
    def kind(self) -> Ints:
        """For each row, a code of its (start, end) below (states + 1)²."""
        size = self.n_states + 1
        return self.start % size * size + self.end % size

    @cached_property
    def routes(self) -> list[tuple[Ints, Route]]:
        """The positions of the rows of each kind, with their route."""
        order = np.argsort(self.kind, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.kind[order])) + 1)
        return [(rows, self._route(rows[0])) for rows in groups if len(rows)]

    def _route(self, row: int) -> Route:
        i, j = self.start[row], self.end[row]
        return make_route(self.generator, self._first[i], self._last[j], self._between[i, j])

    @cached_property
    def events(self) -> Floats:
        """For each row, Λt: the largest exit rate on its route, times its duration."""
        rates = (self._between * -np.diag(self.generator)).max(axis=-1)
        return rates[self.start, self.end] * self.duration

    @cached_property
    def _first_order(self) -> Moments:
        return self._moments(1)

    @property
    def log_prob(self) -> Floats:
        """For each row, the log-probability of its end given its start."""
        return self._first_order.log_prob

    @cached_property
    def mean(self) -> Floats:
        """E[T], shape (rows, states)."""
        shares = np.maximum(self._first_order.first, 0) * self.visitable
        return shares * (self.duration / shares.sum(axis=1))[:, None]

    @cached_property
    def cov(self) -> Floats:
        """Cov[T], shape (rows, states, states)."""
        _, first, cov = self._moments(2)
        cov -= first[:, :, None] * first[:, None]
        # Rows must sum to 0, or rounding would turn a level common to all drifts into variance.
        varies = self.visitable
        cov *= varies[:, :, None] & varies[:, None] & ~np.eye(self.n_states, dtype=bool)
        diagonal = np.arange(self.n_states)
        cov[:, diagonal, diagonal] = -cov.sum(axis=2)
        cov *= (self.duration**2)[:, None, None]
        return cov

    def _moments(self, order: int) -> Moments:
        m = self.n_states
        result = Moments.zeros(len(self), m, order)
        accurate = np.zeros(len(self), dtype=bool)
        for rows in blocks(len(self), max(_BLOCK // m ** (order + 1), 512)):
            first, last = self._first[self.start[rows]], self._last[self.end[rows]]
            part, accurate[rows] = eigen_moments(
                self.generator, self.duration[rows], first, last, order
            )
            for whole, piece in zip(result, part, strict=True):
                whole[rows] = piece
        for positions, members, part in self._by_series(np.flatnonzero(~accurate), order):
            result.log_prob[positions] = part.log_prob
            result.first[positions] = result.second[positions] = 0
            result.first[np.ix_(positions, members)] = part.first
            if order == 2:
                result.second[np.ix_(positions, members, members)] = part.second
        if (lost := ~np.isfinite(result.log_prob)).any():
            raise InputError(
                f"The end state is too unlikely to represent, at {name_rows(lost)} by position. "
                "Check that the rates and the durations use one unit of time."
            )
        return result

    def _by_series(self, wanted: Ints, order: int) -> Iterator[tuple[Ints, Ints, Moments]]:
        for rows, route in self.take(wanted).routes:
            for block in blocks(len(rows), 20 * _BLOCK // len(route.members) ** (order + 2)):
                positions = wanted[rows[block]]
                yield (
                    positions,
                    route.members,
                    series_moments(route, self.duration[positions], order),
                )
