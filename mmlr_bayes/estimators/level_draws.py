"""Draws of the units' levels, to go with draws of the parameters.

Only an exact posterior samples its levels. Other fits draw those that are wanted, when they are
wanted, so that many units cost no memory.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.rate_law import Pairs, values_of
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import data_scales
from mmlr_bayes.estimators.gls import reweight
from mmlr_bayes.estimators.levels import Evidence, Levels


@dataclass(frozen=True, eq=False)
class LevelDraws:
    """Draws by what the fitted `rows` say, or from the population alone unless `informed`.

    For a model without levels, each method returns what it was given.
    """

    rows: Rows
    informed: bool = True

    @property
    def count(self) -> int:
        """The number of fitted units."""
        return 0 if self.rows.level is None else int(self.rows.level.max()) + 1

    @cached_property
    def pilot(self) -> Levels:
        """The levels of a weighted fit, which a vague prior keeps from failing on few rows."""
        scales = data_scales(self.rows)
        levels = reweight(self.rows, (scales.centre, scales.width)).levels
        assert levels
        return levels

    @cached_property
    def _with_rates(self) -> Evidence:
        evidence = self.pilot.evidence
        law = self.rows.rate_law
        assert law
        slopes = np.hstack([evidence.slopes, self.pilot.slopes_in_rates()])
        pilot = np.append(evidence.pilot, values_of(self.rows.spans, law.cells))
        return evidence._replace(slopes=slopes, pilot=pilot)

    def moments(self, pairs: Pairs, units: Ints) -> tuple[Floats, Floats]:
        """Return the mean and the sd of some levels given each draw, with the units last."""
        layout = self.rows.layout
        theta = pairs.theta
        point = theta[..., layout.beta]
        spread = theta[..., -1:]  # It is last in the paper's layout too.
        known = (units < self.count) & self.informed
        if pairs.levels is None and known.any():
            if pairs.rates is None:
                return self.pilot.evidence.of_units(units).given(point, spread)
            point = np.concatenate([point, pairs.rates], axis=-1)
            return self._with_rates.of_units(units).given(point, spread)
        mean = np.zeros((*theta.shape[:-1], len(units)))
        if pairs.levels is not None:
            mean[..., known] = pairs.levels[..., units[known]]
        return mean, spread * ~known

    def draw(
        self,
        pairs: Pairs,
        units: Ints,
        rng: np.random.Generator | None,
        crowds: Floats | None = None,
    ) -> Floats:
        """Draw those levels. Without `rng`, give the ones whose drifts are the expected drifts.

        A new unit may stand for one of the `crowds`, whose average drift then varies less.
        """
        mean, sd = self.moments(pairs, units)
        straight = self.rows.layout.family.linear
        if rng is None:
            return mean if straight else mean + sd**2 / 2
        if crowds is not None and (crowds > 1).any():
            variance = sd**2 / crowds if straight else np.log1p(np.expm1(sd**2) / crowds)
            mean = mean if straight else mean + (sd**2 - variance) / 2
            sd = np.sqrt(variance)
        return mean + sd * stratified_normals(mean.shape, rng)

    def completed(self, pairs: Pairs, rng: np.random.Generator) -> Pairs:
        """Give draws the levels of all the fitted units."""
        if not self.count or pairs.levels is not None:
            return pairs
        return pairs._replace(levels=self.draw(pairs, np.arange(self.count), rng))

    def joined(
        self, rows: Rows, pairs: Pairs, rng: np.random.Generator | None
    ) -> tuple[Rows, Pairs]:
        """Let the levels of these rows' units follow the parameters, where the rows will look."""
        if rows.level is None:
            return rows, pairs
        units, codes = np.unique(rows.level, return_inverse=True)
        return followed_by(rows, codes, pairs, self.draw(pairs, units, rng))

    def left_out(self, places: Ints, pairs: Pairs, rng: np.random.Generator) -> tuple[Rows, Pairs]:
        """Do the same for some fitted rows, each with a level from its unit's other rows."""
        rows = self.rows
        theta = pairs.theta
        some = rows if len(places) == len(rows) else rows.take(places)
        if rows.level is None:
            return some, pairs
        evidence = self.pilot.evidence_of_others().of_units(places)
        mean, sd = evidence.given(theta[..., rows.layout.beta], theta[..., rows.layout.spread])
        levels = mean + sd * stratified_normals(mean.shape, rng)
        return followed_by(some, np.arange(len(places)), pairs, levels)


def followed_by(rows: Rows, codes: Ints, pairs: Pairs, levels: Floats) -> tuple[Rows, Pairs]:
    """Append `levels` to the draws, and point each row at the one of its code."""
    theta = np.concatenate([pairs.theta, levels], axis=-1)
    return replace(rows, level=codes, drawn=True), pairs._replace(theta=theta, levels=None)


def stratified_normals(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Draw normals that cover each unit's distribution evenly, so that means have little error."""
    count = int(np.prod(shape[:-1]))
    places = rng.permuted(np.tile(np.arange(count, dtype=float), (shape[-1], 1)), axis=1)
    places += rng.uniform(1e-9, 1 - 1e-9, places.shape)
    return np.asarray(special.ndtri(places / count).T.reshape(shape))
