"""Draws of all that a fit is unsure of: the parameters, the rates and the units' levels."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.rate_law import RateLaw
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows

_NO_UNITS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays that share their leading axes, which are (chain, draw) or, if flat, the draws alone.

    `theta` has the parameters, in the order of the `layout`. `levels` has those of some `units`,
    which are numbered as in `Rows.level` and are in rising order. There are no units if the model
    has no levels, or until `LevelDraws` has drawn them. Estimated rates have a `law`, and then
    `rates` has its parameters. Without them, every draw is at the rows' own rates.
    """

    layout: Layout
    theta: Floats
    levels: Floats
    units: Ints
    rates: Floats | None = None
    law: RateLaw | None = None

    @classmethod
    def of(cls, layout: Layout, theta: Floats, levels: Floats | None = None) -> Draws:
        """Take parameters at the rows' own rates, with any levels of all the fitted units."""
        if levels is None:
            return cls(layout, theta, levels=theta[..., :0], units=_NO_UNITS)
        return cls(layout, theta, levels=levels, units=np.arange(levels.shape[-1]))

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return self.theta.shape[:-1]

    @property
    def size(self) -> int:
        """The number of draws, over all chains."""
        return math.prod(self.shape)

    @property
    def coefficients(self) -> Floats:
        """Those of the drifts, and then the lumps."""
        return self.theta[..., self.layout.beta]

    @property
    def spread(self) -> Floats:
        """The levels' spread, on a last axis of one."""
        return self.theta[..., self.layout.spread]

    @property
    def has_levels(self) -> bool:
        """Whether any have been drawn."""
        return bool(len(self.units))

    def with_levels(self, units: Ints, levels: Floats) -> Draws:
        """Give the draws the levels of these units, and of no others."""
        return replace(self, units=units, levels=levels)

    def take(self, which: Any) -> Draws:
        """Index the leading axes."""
        return self._each(lambda part: part[which])

    @property
    def flat(self) -> Draws:
        """The same, with the chain and draw axes merged."""
        return self._each(lambda part: part.reshape(self.size, part.shape[-1]))

    def spread_to(self, count: int) -> Draws:
        """Thin or repeat flat draws evenly."""
        return self.take(np.arange(count) * len(self) // count)

    def _each(self, change: Callable[[Floats], Floats]) -> Draws:
        rates = None if self.rates is None else change(self.rates)
        return replace(self, theta=change(self.theta), levels=change(self.levels), rates=rates)

    def levels_of(self, rows: Rows) -> Floats | None:
        """Return each row's level, shape (..., rows), if the rows have any."""
        if rows.level is None:
            return None
        places = np.searchsorted(self.units, rows.level)
        assert np.array_equal(self.units[places], rows.level)  # Or another unit's would be used.
        return self.levels[..., places]

    def drift(self, rows: Rows) -> Floats:
        """Return `Rows.drift` under each draw."""
        return rows.drift(self.theta, self.levels_of(rows))

    def full_drift(self, rows: Rows) -> Floats:
        """Return `Rows.full_drift` under each draw."""
        return rows.full_drift(self.theta, self.levels_of(rows))

    def amounts(self, rows: Rows) -> Floats:
        """Return `Rows.amounts` under each draw."""
        return rows.amounts(self.theta, self.levels_of(rows))

    def mean(self, rows: Rows) -> Floats:
        """Return `Rows.mean` under each draw, at the rows' own rates."""
        return rows.mean(self.theta, self.levels_of(rows))

    def given(self, rows: Rows, tallies: Floats) -> tuple[Floats, Floats, Floats]:
        """Return `Rows.given` under each draw."""
        return rows.given(self.theta, tallies, self.levels_of(rows))
