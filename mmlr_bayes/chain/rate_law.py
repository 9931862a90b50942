"""What is known of estimated rates: a law to draw them from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import derivatives, totals_by
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.generator import with_diagonal
from mmlr_bayes.chain.phases import split
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.spans import Spans

NORMAL_GRID = np.linspace(-8, 8, 161)
"""The standard normal values at which each parameter is tabulated."""

STEP = 0.01
"""The step of a difference, in standard errors."""

# A cell's term is its layer in the table of `tables`: the rates, the slopes, and last the shapes.
_RATE = 0
_SHAPE = (-2, -1)
# The least that is left for the destination which takes the rest of a row, so that it stays known.
_LEAST_REST = 1e-9
# However the rows of a group offset each other, each direction keeps this share of its variance.
_LEAST_SHARE = 0.5
# A draw is wild if a typical row would hold more stays than this, where its ends are long
# forgotten, and if it is also further above the estimate than a weak prior's interval reaches.
_MOST_STAYS = 100.0
_MOST_FACTOR = 50.0


@dataclass(frozen=True, eq=False)
class RateLaw:
    """Each parameter is an increasing function of one entry of a normal or t vector.

    The parameters are the allowed rates, the slopes of their logs, and any shapes of the stays.
    For a discrete chain, one period's probabilities stand in for the rates. Each state's commonest
    destination has none, and takes the rest of its row, so staying may be a parameter too.

    `cells` holds (term, from, to) for each. `table` has each function's values on `NORMAL_GRID`,
    with the log of a rate. `correlation` is the vector's covariance if `inflation` rows count as
    one independent row. `cov` and `dof` allow for what else the groups do. A law from an older file
    `redraws` nothing, so that its fit reports what it did.
    """

    cells: Ints
    table: Floats
    correlation: Floats
    cov: Floats
    dof: float = np.inf
    inflation: float = 1.0
    redraws: bool = True

    @classmethod
    def normal(cls, cells: Ints, values: Floats, cov: Floats) -> RateLaw:
        """Make the law that is normal in the log rates and the slopes, from a first-order `cov`."""
        sd = np.sqrt(np.diag(cov))
        rate = are_rates(cells)
        table = values[:, None] + np.outer(sd, NORMAL_GRID)
        table[rate] = np.log(values[rate, None]) + np.outer(sd[rate] / values[rate], NORMAL_GRID)
        return cls(
            cells=cells, table=table, correlation=cov / np.outer(sd, sd), cov=cov / np.outer(sd, sd)
        )

    def at(self, normals: Floats) -> Floats:
        """Return the parameters for values of that vector, shape (..., parameters)."""
        values = np.empty(normals.shape)
        for k, (line, logged) in enumerate(zip(self.table, are_rates(self.cells), strict=True)):
            found = np.interp(normals[..., k], NORMAL_GRID, line)
            values[..., k] = np.exp(found) if logged else found
        return values

    @cached_property
    def centre(self) -> Floats:
        """The parameters' medians."""
        return self.at(np.zeros(len(self.cells)))

    @cached_property
    def unit(self) -> Floats:
        """How far each parameter moves there for a unit of its entry."""
        middle = len(NORMAL_GRID) // 2
        rise = self.table[:, middle + 1] - self.table[:, middle - 1]
        scale = np.where(are_rates(self.cells), self.centre, 1)
        return np.asarray(scale * rise / (NORMAL_GRID[middle + 1] - NORMAL_GRID[middle - 1]))

    @property
    def first_order(self) -> Floats:
        """The parameters' covariance, if the functions were straight."""
        return self.cov * np.outer(self.unit, self.unit)

    def limits(self, upper_tail: float) -> Floats:
        """Return each parameter's central interval, shape (2, parameters)."""
        half = special.stdtrit(self.dof, upper_tail) * np.sqrt(np.diag(self.cov))
        return self.at(np.outer([-1, 1], half))

    def draw(self, rng: np.random.Generator, count: int, spans: Spans | None = None) -> Floats:
        """Draw parameters, shape (count, parameters), none of which is wild for these `spans`.

        The law is fitted to one parameter at a time. So its far tails can join a high rate to a
        steep slope, which the rows with extreme covariates rule out.
        """
        values = self._draw(rng, count, 1.0)
        if spans is None or not self.redraws:
            return values
        wild = np.flatnonzero(self._wild(values, spans))
        spread = 1.0
        while len(wild):
            values[wild] = self._draw(rng, len(wild), spread)
            wild = wild[self._wild(values[wild], spans)]
            spread *= 0.9  # This ends the loop even where most of the law is wild.
        return values

    def _wild(self, values: Floats, spans: Spans) -> Mask:
        rates, slopes, shapes = tables(spans.scheme, self.cells, np.vstack([self.centre, values]))
        extremes: Any = [None]
        if spans.w is not None:
            extremes = spans.w[np.union1d(spans.w.argmin(axis=0), spans.w.argmax(axis=0))]
        wild = np.zeros(len(values), dtype=bool)
        least = _MOST_STAYS / np.median(spans.duration)
        for w in extremes:
            with np.errstate(over="ignore", invalid="ignore"):
                own = rates if w is None else rates * np.exp(np.einsum("t,dtab->dab", w, slopes))
                own = own if shapes is None else split(own, shapes).clip(0)
                fastest = own.sum(axis=2).max(axis=1)
            wild |= np.nan_to_num(fastest[1:], nan=np.inf) > max(_MOST_FACTOR * fastest[0], least)
        return wild

    def _draw(self, rng: np.random.Generator, count: int, spread: float) -> Floats:
        normals = spread * rng.standard_normal((count, len(self.cells)))
        if np.isfinite(self.dof):
            normals *= np.sqrt(self.dof / rng.chisquare(self.dof, (count, 1)))
        return self.at(normals @ np.linalg.cholesky(self.cov).T)

    def scores(self, spans: Spans) -> Floats:
        """Return the derivative of each row's log-probability of its end, in each entry."""
        return row_scores(spans, self.cells, self.centre, STEP * self.unit)[1] * self.unit

    def design_effect(self, scores: Floats, group: Ints) -> float:
        """Return the factor by which groups raise the variance, on average over the parameters."""
        together, alone = self._products(scores, group)
        return float(np.trace(together) / max(np.trace(alone), 1e-300))

    def grouped(self, scores: Floats, group: Ints, scale: float, most: Floats) -> RateLaw:
        """Allow for dependence within groups, beyond the `inflation`, given the rows' `scores`.

        Only the difference from independent rows is added, so rows that are alone change nothing.
        `scale` is the number of rows behind the law for each of these. No entry's standard
        deviation grows beyond its `most`.
        """
        together, alone = self._products(scores, group)
        extra = scale * (together / self.inflation - alone) / self.inflation
        values, vectors = np.linalg.eigh(np.eye(len(extra)) + extra)
        root = np.linalg.cholesky(self.correlation) @ vectors
        cov = root * np.maximum(values, _LEAST_SHARE) @ root.T
        kept = np.minimum(most / np.sqrt(np.diag(cov)), 1)
        return replace(self, cov=cov * np.outer(kept, kept), dof=float(group.max()))

    def _products(self, scores: Floats, group: Ints) -> tuple[Floats, Floats]:
        """Estimate the variance of the whitened scores' total, by groups and by rows."""
        rows = (scores - scores.mean(axis=0)) @ np.linalg.cholesky(self.correlation)
        sums = totals_by(group, rows)
        together = sums.T @ sums * len(sums) / (len(sums) - 1)
        alone = rows.T @ rows * len(rows) / (len(rows) - 1)
        return together, alone

    @property
    def widening(self) -> Floats:
        """The factor by which the groups raise each parameter's standard error."""
        return np.asarray(np.sqrt(self.inflation * np.diag(self.cov)))


class RateError(NamedTuple):
    """The law of estimated rates. `own` if these rows gave them."""

    law: RateLaw
    own: bool


def are_rates(cells: Ints) -> Mask:
    """Mark the cells that are rates."""
    return np.asarray(cells[:, 0] == _RATE)


def are_slopes(cells: Ints) -> Mask:
    """Mark the cells that are slopes."""
    return np.asarray(cells[:, 0] > _RATE)


def rate_cells(allowed: Mask) -> Ints:
    """Return the cells of the allowed rates."""
    return np.insert(np.argwhere(allowed), 0, _RATE, axis=1)


def free_cells(scheme: Scheme) -> Ints:
    """Return the cells of a scheme's positive rates, less any that the others determine."""
    free = scheme.generator > 0
    if scheme.discrete:
        always_left = np.flatnonzero(np.diag(scheme.steps(scheme.generator)) == 0)
        free[always_left, scheme.generator[always_left].argmax(axis=1)] = False
    return rate_cells(free)


def shape_cells(states: Ints) -> Ints:
    """Return the cells of some states' shapes."""
    return np.array([(part, j, j) for j in states for part in _SHAPE], dtype=int).reshape(-1, 3)


def values_of(spans: Spans, cells: Ints) -> Floats:
    """Read the parameters off some rows' chain."""
    scheme = spans.scheme
    parts = [(scheme.steps(spans.generator) if scheme.discrete else spans.generator)[None]]
    if scheme.slopes is not None:
        parts.append(scheme.slopes)
    if scheme.shapes is not None:
        parts.append(scheme.shapes[:, None] * np.eye(spans.n_states))
    return np.asarray(np.vstack(parts)[tuple(cells.T)])


def tables(scheme: Scheme, cells: Ints, values: Floats) -> tuple[Floats, Any, Any]:
    """Lay parameters out as a scheme's rates, slopes and shapes, keeping any leading axes."""
    terms = 0 if scheme.slopes is None else len(scheme.slopes)
    table = np.zeros((*values.shape[:-1], terms + 3, *scheme.generator.shape))
    table[..., cells[:, 0], cells[:, 1], cells[:, 2]] = values
    slopes = table[..., 1:-2, :, :] if terms else None
    shapes = None if scheme.shapes is None else np.einsum("...aa->...a", table[..., -2:, :, :])
    rates = table[..., 0, :, :]
    if scheme.discrete and scheme.period:
        rates = _completed(scheme, cells, rates) * (1 - np.eye(rates.shape[-1])) / scheme.period
    return rates, slopes, shapes


def _completed(scheme: Scheme, cells: Ints, probabilities: Floats) -> Floats:
    rest = np.maximum(1 - probabilities.sum(axis=-1, keepdims=True), _LEAST_REST)
    whole = probabilities + rest * taking_rest(scheme, cells)
    return np.asarray(whole / whole.sum(axis=-1, keepdims=True))


def taking_rest(scheme: Scheme, cells: Ints) -> Mask:
    """Mark in each row of a discrete chain the destination that is possible, but has no cell."""
    others = scheme.steps(scheme.generator)
    others[*cells[are_rates(cells), 1:].T] = 0
    return np.asarray(np.eye(len(others), dtype=bool)[others.argmax(axis=1)])


def listed_rates(scheme: Scheme, law: RateLaw, values: Floats) -> tuple[Ints, Floats]:
    """Return the (from, to) pairs that users see, and their rates or probabilities."""
    if not scheme.discrete:
        return law.cells[are_rates(law.cells), 1:], values[..., are_rates(law.cells)]
    centre = scheme.steps(tables(scheme, law.cells, law.centre)[0])
    pairs = np.argwhere((centre > 0) & (np.diag(centre) < 1)[:, None])
    return pairs, scheme.steps(tables(scheme, law.cells, values)[0])[..., *pairs.T]


def scheme_at(scheme: Scheme, cells: Ints, values: Floats) -> Scheme:
    """Give a scheme these parameters."""
    rates, slopes, shapes = tables(scheme, cells, values)
    return replace(scheme, generator=with_diagonal(rates), slopes=slopes, shapes=shapes)


def with_values(spans: Spans, cells: Ints, values: Floats) -> Spans:
    """Put rows on the chain that has these parameters."""
    return spans.on(scheme_at(spans.scheme, cells, values))


def row_scores(spans: Spans, cells: Ints, values: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Return each row's evidence, and its derivative in each parameter."""

    def evidence(point: Floats) -> Floats:
        return spans.evidence(scheme_at(spans.scheme, cells, point))

    here = evidence(values)
    return here, derivatives(evidence, values, steps, here=here).T
