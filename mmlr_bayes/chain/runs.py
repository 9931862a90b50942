"""What a row's neighbours in a run say of its hidden ends."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.numerics import one_of_each
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.phases import by_state
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.setups import Setups


class Context(NamedTuple):
    """Factors on each row's start distribution and end weights, from the rows before and after it.

    `evidence` is the log-probability of the row's end, given its run up to its start.
    """

    before: Floats
    after: Floats
    evidence: Floats

    def take(self, rows: Any) -> Context:
        """Select rows."""
        return Context(*(part[rows] for part in self))


class _Layout(NamedTuple):
    """What the passes need that no rate changes. A *cell* is rows of one kind and duration."""

    kind: Ints
    example: Ints
    chain: Ints
    covariates: Floats | None
    opens: Mask
    entered: Ints
    cell_row: Ints
    cell_offset: Ints
    offset: Ints


@dataclass(frozen=True, eq=False)
class Runs:
    """Rows as in `Spans`, but in order. `follows` marks those that follow the one before.

    `opening` has the chances of a run's first state where that was not seen. Without it, the long
    run stands in. Of `scheme`, only the kinds of end and the number of phases count. A row that
    is `fresh` begins a run as a stay begins, and any other run begins at no special moment of one.
    """

    scheme: Scheme
    duration: Floats
    start: Ints
    end: Ints
    w: Floats | None
    follows: Mask
    opening: Floats | None = None
    fresh: Mask | None = None

    @cached_property
    def _layout(self) -> _Layout:
        scheme = self.scheme
        chain = np.zeros(len(self.start), dtype=np.int64)
        covariates = None
        if self.w is not None:
            covariates, chain = np.unique(self.w, axis=0, return_inverse=True)
        codes = scheme.kind_of(self.start, self.end)
        codes = codes if self.fresh is None else 2 * codes + self.fresh
        kind = pd.factorize(chain.ravel() * (codes.max() + 1) + codes, sort=True)[0]
        times = pd.factorize(self.duration)[0]
        cell = pd.factorize(kind * len(times) + times, sort=True)[0]
        example = one_of_each(kind)
        cell_row = one_of_each(cell)
        opens = scheme.over_phases(scheme.ends.members(len(scheme.generator))[self.start[example]])
        edges = np.append(0, np.cumsum(opens.sum(axis=1, dtype=np.int64)[kind[cell_row]]))
        entered = np.where(np.isin(self.end, scheme.ends.exact), self.end, -1)
        return _Layout(
            kind=kind,
            example=example,
            chain=chain.ravel()[example],
            covariates=covariates,
            opens=opens > 0,
            entered=entered,
            cell_row=cell_row,
            cell_offset=edges,
            offset=edges[cell],
        )

    def evidence(self, scheme: Scheme) -> Floats:
        """Return each row's log-probability of its end, given its run up to its start."""
        return self._forward(*self._lines(scheme), np.empty((0, 0)))

    def context(self, scheme: Scheme) -> Context:
        """Run both passes."""
        from mmlr_bayes.chain.kernels.filtering import pass_backward

        setups, lines = self._lines(scheme)
        on = self._layout
        before, after = np.ones((2, len(self.start), lines.shape[1]))
        evidence = self._forward(setups, lines, before)
        ends = setups.last, on.entered
        pass_backward(lines, on.offset, on.opens, on.kind, self.follows, *ends, after)
        return Context(before / scheme.shares, after, evidence)

    def _forward(self, setups: Setups, lines: Floats, before: Floats) -> Floats:
        from mmlr_bayes.chain.kernels.filtering import pass_forward

        on = self._layout
        chance = np.empty(len(self.start))
        ends = setups.first, setups.last, on.entered
        pass_forward(lines, on.offset, on.opens, on.kind, self.follows, *ends, before, chance)
        return np.asarray(np.log(np.maximum(chance, 1e-300)))

    def _lines(self, scheme: Scheme) -> tuple[Setups, Floats]:
        from mmlr_bayes.chain.kernels.filtering import fill_lines  # numba is slow to import.

        on = self._layout
        start = self.start[on.example]
        end = self.end[on.example]
        w = on.covariates
        generators = scheme.generator[None] if w is None else scheme.generators(w)
        setups = scheme.setups(generators, on.chain, start, end)
        if self.opening is not None:
            weights = on.opens * scheme.over_phases(self.opening) * scheme.shares
            weights /= weights.sum(axis=1, keepdims=True).clip(1e-300)
            unsure = (start == UNSEEN) | (start >= len(self.opening))
            setups = replace(setups, first=np.where(unsure[:, None], weights, setups.first))
        if self.fresh is not None:
            m = len(scheme.generator)
            beginning = np.pad(by_state(setups.first, m), ((0, 0), (0, m)))
            first = np.where(self.fresh[on.example, None], beginning, setups.first)
            setups = replace(setups, first=first)
        kind = on.kind[on.cell_row]
        duration = self.duration[on.cell_row]
        if scheme.discrete:
            matrices = scheme.matrices(setups.generators, setups.chain[kind], duration)
            return setups, matrices[on.opens[kind]]
        lines = np.zeros((on.cell_offset[-1], on.opens.shape[1]))
        filled = np.zeros(len(kind), bool)
        chains = setups.generators, setups.chain
        fill_lines(*chains, on.opens, kind, duration, on.cell_offset, lines, filled)
        if not filled.all():
            from scipy import linalg

            long = setups.generators[setups.chain[kind[~filled]]] * duration[~filled, None, None]
            matrices = linalg.expm(np.nan_to_num(long).clip(-1e12, 1e12)).clip(0)
            lines[np.repeat(~filled, np.diff(on.cell_offset))] = matrices[on.opens[kind[~filled]]]
        return setups, lines
