"""Quantities that follow from the coefficients: average drifts, and rows' means."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.redrawn import mean_tallies
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.families.links import IDENTITY, Link

# Rows × draws that an average over rows may take, before its draws are thinned.
_WORK = 4_000_000
_LEAST_DRAWS = 1000  # So many place a 95% limit to a tenth of an sd.


class Derived(NamedTuple):
    """Some quantities: their `values` at vectors (draw, quantity), and `slopes` in β at one.

    Their intervals are symmetric on the scale of the `link`. `cost` counts the rows behind them.
    Those that depend on more than the parameters have `of_draws`, which gives their values at draws
    with rates or levels of their own. That is slow if it `redraws_chain` for each draw's rates.
    """

    values: Callable[[Floats], Floats]
    slopes: Callable[[Floats], Floats]
    link: Link
    cost: int
    of_draws: Callable[[Draws], Floats] | None = None
    redraws_chain: bool = False

    def at(self, draws: Draws) -> Floats:
        """Evaluate at flat draws, or at as many of them as can be afforded."""
        most = max(_WORK // self.cost, _LEAST_DRAWS)
        if self.redraws_chain and draws.rates is not None:
            most = _LEAST_DRAWS
        draws = draws.take(slice(None, None, max(len(draws) // most, 1)))
        return self.of_draws(draws) if self.of_draws else self.values(draws.theta)

    def combined(self, weights: Floats) -> Derived:
        """Take linear combinations, one for each line of `weights`."""
        return Derived(
            values=lambda draws: self.values(draws) @ weights.T,
            slopes=lambda theta: weights @ self.slopes(theta),
            link=IDENTITY,
            cost=self.cost,
        )


def average_drifts(
    layout: Layout, x: Floats, weights: Floats | None, offset: Floats | None = None
) -> Derived:
    """Average each state's drift over rows of regressors.

    That is Σ_i w_i inverse(x_i β_j + offset_i) / Σ_i w_i for the state j, with the link's inverse.
    """
    link = layout.link
    shares = np.ones(len(x)) if weights is None else weights
    shares = shares / shares.sum()
    shift = np.zeros((len(x), 1)) if offset is None else offset[:, None]
    if not link.is_log:  # The average drift is then the drift of the average row.
        x = (shares @ x)[None]
        shift = (shares @ shift)[None]
        shares = np.ones(1)

    def values(draws: Floats) -> Floats:
        parts = (draws[part] for part in blocks(len(draws), 200_000 // len(x)))
        averages = [shares @ link.inverse(x @ part[:, layout.cells] + shift) for part in parts]
        return np.asarray(layout.over_states(np.concatenate(averages)))

    def slopes(theta: Floats) -> Floats:
        drift = link.inverse(x @ theta[layout.cells] + shift)
        by_cell = x.T * shares @ np.broadcast_to(link.slope(drift), drift.shape)
        by_state = layout.over_states(by_cell) * np.eye(len(layout.states))[:, None]
        return np.asarray(by_state.reshape(len(by_state), -1) @ layout.expansion)

    return Derived(values=values, slopes=slopes, link=link, cost=len(x))


def lump_sizes(layout: Layout) -> Derived:
    """Give each lump in the response's units."""
    link = layout.link
    where = layout.lump

    def values(draws: Floats) -> Floats:
        return np.asarray(link.inverse(draws[:, where]))

    def slopes(theta: Floats) -> Floats:
        slope = link.slope(link.inverse(theta[where]))
        return np.asarray((np.eye(layout.beta.stop)[:, where] * slope).T)

    return Derived(values=values, slopes=slopes, link=link, cost=1)


def row_means(rows: Rows) -> list[Derived]:
    """Give each row's expected response, some rows at a time."""
    parts = [rows.take(part) for part in blocks(len(rows), 200)] or [rows]
    return [
        Derived(
            values=part.mean,
            slopes=part.mean_slopes,
            link=rows.layout.link,
            cost=1,
            of_draws=partial(_means_of_draws, part),
            redraws_chain=rows.latent,
        )
        for part in parts
    ]


def _means_of_draws(rows: Rows, draws: Draws) -> Floats:
    if draws.law is None or draws.rates is None or not rows.latent:
        return draws.mean(rows)
    tallies = mean_tallies(rows.spans, rows.layout.marks, draws.law, draws.rates)
    return np.asarray(np.einsum("dnm,dnm->dn", draws.amounts(rows), tallies))
