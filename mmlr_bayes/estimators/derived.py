"""Quantities that follow from the coefficients: average drifts, and rows' means."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.rate_law import Pairs
from mmlr_bayes.chain.redrawn import mean_tallies
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows

# Rows × draws that an average over rows may take, before its draws are thinned.
_WORK = 4_000_000
_LEAST_DRAWS = 1000  # So many place a 95% limit to a tenth of an sd.


class Derived(NamedTuple):
    """Some quantities: their `values` at vectors (draw, quantity), and `slopes` in β at one.

    `positive` ones get intervals on the log scale. `cost` counts the rows behind them. Those that
    depend on the rates too have `paired`, which gives their values at draws with their own.
    """

    values: Callable[[Floats], Floats]
    slopes: Callable[[Floats], Floats]
    positive: bool
    cost: int
    paired: Callable[[Pairs], Floats] | None = None

    def at(self, pairs: Pairs) -> Floats:
        """Evaluate at flat draws, or at as many of them as can be afforded."""
        paired = self.paired if pairs.rates is not None else None
        most = _LEAST_DRAWS if paired else max(_WORK // self.cost, _LEAST_DRAWS)
        pairs = pairs.take(slice(None, None, max(len(pairs.theta) // most, 1)))
        return paired(pairs) if paired else self.values(pairs.theta)

    def combined(self, weights: Floats) -> Derived:
        """Take linear combinations, one for each line of `weights`."""
        values, slopes, _, cost, _ = self
        return Derived(
            lambda d: values(d) @ weights.T, lambda at: weights @ slopes(at), False, cost
        )


def average_drifts(
    layout: Layout, x: Floats, weights: Floats | None, offset: Floats | None = None
) -> Derived:
    """Average each state's drift over rows of regressors."""
    family = layout.family
    shares = np.ones(len(x)) if weights is None else weights
    shares = shares / shares.sum()
    shift = np.zeros((len(x), 1)) if offset is None else offset[:, None]
    if family.linear:
        x = (shares @ x)[None]
        shift = (shares @ shift)[None]
        shares = np.ones(1)

    def values(draws: Floats) -> Floats:
        parts = (draws[part] for part in blocks(len(draws), 200_000 // len(x)))
        averages = [shares @ family.drift(x @ part[:, layout.cells] + shift) for part in parts]
        return np.asarray(layout.over_states(np.concatenate(averages)))

    def slopes(theta: Floats) -> Floats:
        drift = family.drift(x @ theta[layout.cells] + shift)
        by_cell = x.T * shares @ np.broadcast_to(family.drift_slope(drift), drift.shape)
        by_state = layout.over_states(by_cell) * np.eye(len(layout.states))[:, None]
        return np.asarray(by_state.reshape(len(by_state), -1) @ layout.expansion)

    return Derived(values, slopes, not family.linear, len(x))


def lump_sizes(layout: Layout) -> Derived:
    """Give each lump in the response's units."""
    family = layout.family
    where = layout.lump

    def slopes(theta: Floats) -> Floats:
        link = family.drift_slope(family.drift(theta[where]))
        return np.asarray((np.eye(layout.beta.stop)[:, where] * link).T)

    return Derived(lambda draws: family.drift(draws[:, where]), slopes, not family.linear, 1)


def row_means(rows: Rows) -> list[Derived]:
    """Give each row's expected response, some rows at a time."""
    parts = [rows.take(part) for part in blocks(len(rows), 200)] or [rows]
    return [
        Derived(
            part.mean, part.mean_slopes, not rows.layout.family.linear, 1,
            partial(_paired_means, part) if rows.latent else None,
        )
        for part in parts
    ]  # fmt: skip


def _paired_means(rows: Rows, pairs: Pairs) -> Floats:
    assert pairs.law
    assert pairs.rates is not None
    tallies = mean_tallies(rows.spans, rows.layout.marks, pairs.law, pairs.rates)
    return np.asarray(np.einsum("dnm,dnm->dn", rows.amounts(pairs.theta), tallies))
