"""Score tests of whether the rates depend on some columns, without fitting that dependence."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import derivatives, totals_by
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.rate_law import (
    are_rates,
    free_cells,
    scheme_at,
    shape_cells,
    values_of,
)
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.rates.counts import cut_short, visit_probabilities

# A forward difference over this step in a log rate is good to four digits.
_STEP = 1e-4
# A direction is tested if the rows hold as much on it as about so many jumps that were seen.
_LEAST_INFORMATION = 5.0


class Verdict(NamedTuple):
    """A test's p-value, and its most affected rate.

    `size` is the change in that rate's log for one unit of the columns, and `error` is the standard
    error that such a change would have in the rate that the rows show best.
    """

    p_value: float
    source: int
    target: int
    size: float
    error: float


class Heterogeneity(NamedTuple):
    """A test's p-value, and the variance of the log rates between cells, with its error."""

    p_value: float
    variance: float
    error: float


class Scores(NamedTuple):
    """Each row's derivative of its evidence in each log rate, and then in any shapes.

    The columns of `terms` multiply those derivatives, and `free` marks the (term, derivative) pairs
    that are taken as fitted. The rates always are, so a test is blind to their size.
    """

    values: Floats
    cells: Ints
    start: Ints
    group: Ints | None
    terms: Floats
    free: Mask

    @classmethod
    def of(cls, spans: Spans, group: Ints | None, *, surviving: bool = False) -> Scores:
        """Differentiate. With `surviving`, it is given that no row ends by an exact entry."""
        scheme = spans.scheme
        cells = free_cells(scheme)
        if scheme.shapes is not None:
            cells = np.vstack([cells, shape_cells(np.unique(cells[:, 1]))])
        centre = values_of(spans, cells)

        def evidence(values: Floats) -> Floats:
            other = replace(scheme_at(scheme, cells, values), slopes=scheme.slopes)
            if not (surviving and scheme.ends.exact):
                return spans.evidence(other)
            chance = visit_probabilities(spans.on(other)).sum(axis=1)
            return (spans.evidence(other) - np.log(chance + 1e-300)) * ~cut_short(spans)

        scale = np.where(are_rates(cells), centre, 1)
        values = derivatives(evidence, centre, _STEP * scale).T * scale
        terms = np.ones((len(spans), 1))
        free = np.ones((1, len(cells)), dtype=bool)
        if spans.w is not None and scheme.slopes is not None:
            sloped = (scheme.slopes[:, cells[:, 1], cells[:, 2]] != 0) & are_rates(cells)
            spread = spans.w.std(axis=0).clip(1e-300)
            terms = np.column_stack([terms, spans.w / spread])
            free = np.vstack([free, sloped])
        return cls(
            values=values, cells=cells, start=spans.start, group=group, terms=terms, free=free
        )

    def allowing(self, columns: Floats) -> Scores:
        """Take the rates' dependence on some columns as fitted too."""
        free = np.tile(are_rates(self.cells), (columns.shape[1], 1))
        terms = np.hstack([self.terms, columns])
        return self._replace(terms=terms, free=np.vstack([self.free, free]))

    def test(self, columns: Floats) -> Verdict | None:
        """Test every rate against columns whose scale is about one, if the rows allow it.

        This is Rao's score test. The new scores are first freed of what the fitted ones explain,
        and their statistic is divided by the groups' design effect.
        """
        both = self.allowing(columns)
        term, score = np.nonzero(both.free)
        new = term >= self.terms.shape[1]
        rows = both.terms[:, term] * self.values[:, score]
        own = rows.T @ rows
        # Rare jumps make that estimate too small where none was seen, so it is pooled as well.
        pooled = np.zeros(own.shape)
        for code in np.unique(self.start):
            terms = both.terms[self.start == code]
            values = self.values[self.start == code]
            mean = (values.T @ values / len(values))[np.ix_(score, score)]
            pooled += (terms.T @ terms)[np.ix_(term, term)] * mean
        projections = [_efficient(cov, new) for cov in (own, pooled)]
        # One factor on all rates is tested by itself too, as it is common and would be diluted.
        p_values = []
        inflation = 1.0
        for combine in (1.0 * (np.unique(term[new])[:, None] == term[new]), np.eye(new.sum())):
            maps = [_whitened(combine @ projections[k], cov) for k, cov in enumerate((own, pooled))]
            if all(map(len, maps)):
                inflation, groups = self._design_effect(rows @ maps[0].T)
                squares = [(whiten @ rows.sum(axis=0)) ** 2 / inflation for whiten in maps]
                p_values.append(max(special.fdtrc(len(s), groups - 1, s.mean()) for s in squares))
        if not p_values:
            return None
        p_value = min(len(p_values) * min(p_values), 1)
        # Each slope is then estimated by itself, so that the surest one can be named.
        project = projections[0]
        total = project @ rows.sum(axis=0)
        information = np.diag(project @ own @ project.T)
        z = np.abs(total) / np.sqrt(information.clip(_LEAST_INFORMATION))
        _, source, target = self.cells[score[new][z.argmax()]]
        size = total[z.argmax()] / max(information[z.argmax()], _LEAST_INFORMATION)
        error = np.sqrt(inflation / information.max())
        return Verdict(
            p_value=float(p_value),
            source=int(source),
            target=int(target),
            size=float(size),
            error=float(error),
        )

    def _design_effect(self, whitened: Floats) -> tuple[float, int]:
        """Return the factor by which groups raise the totals' variance, and how many there are."""
        if self.group is None or not self.group.any():
            return 1.0, max(len(whitened), 2)
        whitened = whitened - whitened.mean(axis=0)
        count = int(self.group.max()) + 1
        sums = totals_by(self.group, whitened)
        return max(float(np.sum(sums**2) / np.sum(whitened**2)) * count / (count - 1), 1), count

    def alike_within(self, cell: Ints) -> Heterogeneity | None:
        """Test whether states are left faster in some cells of rows than in others.

        If not, two rows' scores are uncorrelated, even where one row's end decides that the other
        exists, as with deaths.
        """
        sources = self.cells[:, 1]
        order = np.argsort(cell, kind="stable")
        exits = (sources[:, None] == np.unique(sources)) & are_rates(self.cells)[:, None]
        speeds = self.values @ exits
        for code in np.unique(self.start):  # Rates that are wrong for all cells are no difference.
            speeds[self.start == code] -= speeds[self.start == code].mean(axis=0)
        speeds = speeds[order]
        heads = np.flatnonzero(np.diff(cell[order], prepend=-1))
        found = [_spread(part, heads) for part in (speeds, speeds.sum(axis=1, keepdims=True))]
        tested = [spread for spread in found if spread]
        if not tested:
            return None
        surest = min(tested)
        error = min(each.error for each in tested)
        return Heterogeneity(2 * surest.p_value, surest.variance, error)

    def others_speed(self, cell: Ints, variance: float) -> Floats:
        """Estimate the log of a factor on each row's rates from the other rows of its `cell`.

        With that `variance` between the cells, it is score / (information + 1 / variance). The
        row's own end stays out, or it would seem to be foretold.
        """
        own = self.values[:, are_rates(self.cells)].sum(axis=1)
        score = np.bincount(cell, own)[cell] - own
        information = (np.bincount(cell)[cell] - 1) * np.mean(own**2)
        return np.asarray(variance * score / (1 + variance * information))


def _spread(speeds: Floats, heads: Ints) -> Heterogeneity | None:
    """Test the products of scores within the cells, which begin at `heads`.

    The statistic is Σ_cells ((Σ_i s_i)² - Σ_i s_i²), as in the score test of a variance component
    (Commenges and Jacqmin-Gadda, 1997).
    """
    sums, squares, fourth = (np.add.reduceat(speeds**k, heads) for k in (1, 2, 4))
    excess = float(np.sum(sums**2 - squares))
    pairs = float(np.sum(squares**2 - fourth))
    count = int(np.sum(np.diff(heads, append=len(speeds)) > 1))
    if pairs < _LEAST_INFORMATION or count < 2:
        return None
    sd = np.sqrt(max(2 * pairs, _paired_variance(speeds, heads)))
    p_value = special.chdtrc(count, max(count + excess / sd * np.sqrt(2 * count), 0))
    return Heterogeneity(float(p_value), excess / pairs, float(sd / pairs))


def _paired_variance(speeds: Floats, heads: Ints) -> float:
    """Add up the squares of each row's product with the rows before it in its cell."""
    before = np.cumsum(speeds, axis=0) - speeds
    before -= np.repeat(before[heads], np.diff(heads, append=len(speeds)), axis=0)
    return float(4 * np.sum(np.sum(before * speeds, axis=1) ** 2))


def _efficient(cov: Floats, new: Mask) -> Floats:
    """Return the map that takes from the `new` scores what the others explain."""
    size = np.sqrt(np.diag(cov)[~new]).clip(1e-150)
    inverse = np.linalg.pinv(cov[np.ix_(~new, ~new)] / np.outer(size, size), 1e-8, hermitian=True)
    project = np.eye(len(new))[new]
    project[:, ~new] = -cov[np.ix_(new, ~new)] / size @ inverse / size
    return project


def _whitened(lines: Floats, cov: Floats) -> Floats:
    """Make combinations of scores independent and standard, and drop the barely informed ones."""
    values, vectors = np.linalg.eigh(lines @ cov @ lines.T)
    kept = values > _LEAST_INFORMATION
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T @ lines)
