"""Draws of the units' levels, to go with draws of the parameters.

Only an exact posterior samples its levels. Other fits draw those that are wanted, when they are
wanted, so that many units cost no memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import special

from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.rate_law import values_of
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import data_scales
from mmlr_bayes.estimators.gls import reweight
from mmlr_bayes.estimators.levels import Evidence, Levels

_AT_A_TIME = 200  # Units, whose 4,000 draws then take 6 MB.


@dataclass(frozen=True, eq=False)
class NoLevelDraws:
    """For a model without levels. Each method returns what it was given."""

    rows: Rows

    @property
    def count(self) -> int:
        """The number of fitted units."""
        return 0

    def completed(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Give draws the levels of all the fitted units."""
        return draws

    def for_rows(self, rows: Rows, draws: Draws, rng: np.random.Generator | None) -> Draws:
        """Give draws the levels of these rows' units. Without `rng`, give the expected drifts'."""
        return draws

    def by_seed(self, rows: Rows, draws: Draws, seed: int) -> Draws:
        """Give flat draws those levels. A unit gets the same ones in each call with one seed."""
        return draws

    def left_out(self, places: Ints, draws: Draws, rng: np.random.Generator) -> tuple[Rows, Draws]:
        """Select some fitted rows, and give each a level from its unit's other rows."""
        return self.rows if len(places) == len(self.rows) else self.rows.take(places), draws

    def at_estimates(self, rows: Rows, draws: Draws) -> Rows:
        """Take the rows' levels as known, at their means over flat draws."""
        return rows


@dataclass(frozen=True, eq=False)
class LevelDraws:
    """Draws by what the fitted `rows` say, or from the population alone unless `informed`."""

    rows: Rows
    informed: bool = True

    @property
    def count(self) -> int:
        """The number of fitted units."""
        assert self.rows.level is not None
        return int(self.rows.level.max()) + 1

    @cached_property
    def pilot(self) -> Levels:
        """The levels of a weighted fit, which a vague prior keeps from failing on few rows."""
        scales = data_scales(self.rows)
        levels = reweight(self.rows, (scales.centre, scales.width)).levels
        assert isinstance(levels, Levels)
        return levels

    @cached_property
    def _with_rates(self) -> Evidence:
        evidence = self.pilot.evidence
        law = self.rows.rate_law
        assert law
        slopes = np.hstack([evidence.slopes, self.pilot.slopes_in_rates()])
        pilot = np.append(evidence.pilot, values_of(self.rows.spans, law.cells))
        return evidence._replace(slopes=slopes, pilot=pilot)

    def moments(self, draws: Draws, units: Ints) -> tuple[Floats, Floats]:
        """Return the mean and the sd of some levels given each draw, with the units last."""
        known = (units < self.count) & self.informed
        if draws.has_levels or not known.any():  # Each is either drawn already, or a new unit's.
            mean = np.zeros((*draws.shape, len(units)))
            mean[..., known] = draws.levels[..., units[known]]
            return mean, draws.spread * ~known
        if draws.rates is None:
            return self.pilot.evidence.of_units(units).given(draws.coefficients, draws.spread)
        point = np.concatenate([draws.coefficients, draws.rates], axis=-1)
        return self._with_rates.of_units(units).given(point, draws.spread)

    def means(self, draws: Draws, units: Ints) -> Floats:
        """Average some units' levels over flat draws."""
        parts = (self.moments(draws, units[at])[0] for at in blocks(len(units), _AT_A_TIME))
        return np.concatenate([np.empty(0), *(part.mean(axis=0) for part in parts)])

    def draw(
        self,
        draws: Draws,
        units: Ints,
        rng: np.random.Generator | None,
        crowds: Floats | None = None,
    ) -> Floats:
        """Draw those levels. Without `rng`, give the ones whose drifts are the expected drifts.

        A new unit may stand for one of the `crowds`, whose average drift then varies less.
        """
        link = self.rows.layout.link
        mean, sd = self.moments(draws, units)
        if rng is None:
            return np.asarray(mean + link.mean_shift(sd**2))
        if crowds is not None and (crowds > 1).any():
            variance = link.variance_of_average(sd**2, crowds)
            mean = mean + link.mean_shift(sd**2 - variance)
            sd = np.sqrt(variance)
        return mean + sd * stratified_normals(mean.shape, rng)

    def in_blocks(self, draws: Draws, rng: np.random.Generator) -> Iterator[Floats]:
        """Draw the levels of all the fitted units, some units at a time."""
        units = np.arange(self.count)
        return (self.draw(draws, units[at], rng) for at in blocks(len(units), _AT_A_TIME))

    def completed(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Give draws the levels of all the fitted units, unless they have them."""
        if draws.has_levels:
            return draws
        units = np.arange(self.count)
        return draws.with_levels(units, self.draw(draws, units, rng))

    def for_rows(self, rows: Rows, draws: Draws, rng: np.random.Generator | None) -> Draws:
        """Give draws the levels of these rows' units. Without `rng`, give the expected drifts'."""
        assert rows.level is not None
        units = np.unique(rows.level)
        return draws.with_levels(units, self.draw(draws, units, rng))

    def by_seed(self, rows: Rows, draws: Draws, seed: int) -> Draws:
        """Give flat draws those levels. A unit gets the same ones in each call with one seed."""
        assert rows.level is not None
        units = np.unique(rows.level)
        mean, sd = self.moments(draws, units)
        rngs = (np.random.default_rng([seed, unit]) for unit in units.tolist())
        normals = np.hstack([stratified_normals((len(draws), 1), rng) for rng in rngs])
        return draws.with_levels(units, mean + sd * normals)

    def left_out(self, places: Ints, draws: Draws, rng: np.random.Generator) -> tuple[Rows, Draws]:
        """Select some fitted rows, and give each a level from its unit's other rows."""
        evidence = self.pilot.evidence_of_others().of_units(places)
        mean, sd = evidence.given(draws.coefficients, draws.spread)
        levels = mean + sd * stratified_normals(mean.shape, rng)
        rows = self.rows if len(places) == len(self.rows) else self.rows.take(places)
        alone = np.arange(len(places))  # Each row is now a unit by itself.
        return replace(rows, level=alone), draws.with_levels(alone, levels)

    def at_estimates(self, rows: Rows, draws: Draws) -> Rows:
        """Take the rows' levels as known, at their means over flat draws."""
        assert rows.level is not None
        units, codes = np.unique(rows.level, return_inverse=True)
        return rows.at_levels(self.means(draws, units)[codes])


LevelSource: TypeAlias = LevelDraws | NoLevelDraws


def level_source(rows: Rows, *, informed: bool = True) -> LevelSource:
    """Return what draws the levels for a fit of these rows, which may have none."""
    return NoLevelDraws(rows) if rows.level is None else LevelDraws(rows, informed)


def stratified_normals(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Draw normals that cover each unit's distribution evenly, so that means have little error."""
    count = int(np.prod(shape[:-1]))
    places = rng.permuted(np.tile(np.arange(count, dtype=float), (shape[-1], 1)), axis=1)
    places += rng.uniform(1e-9, 1 - 1e-9, places.shape)
    return np.asarray(special.ndtri(places / count).T.reshape(shape))
