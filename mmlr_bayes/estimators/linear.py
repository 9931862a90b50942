"""Weighted least squares by scaled QR, with a leverage-corrected sandwich."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.numerics import collinear, column_norms, totals_by, triangular_factor
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.grouping import Sandwich, cr2


class CollinearError(InputError):
    """Coefficients that cannot be told apart, whose names are in `tied`."""

    def __init__(self, message: str, tied: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.tied = tied


class Pooling(NamedTuple):
    """Rows of one `unit` share an error, which each feels by its `reach`.

    Weighted rows are made independent by keeping only a share, `kept`, of each unit's part along
    that direction. This is the inverse root of a diagonal covariance with a rank-one update.
    """

    unit: Ints
    reach: Floats
    kept: Floats

    def apply(self, values: Floats, sd: Floats) -> Floats:
        """Do that to a vector or to columns, which have been divided by `sd`."""
        along = self.reach / sd
        columns = values.reshape(len(values), -1)
        squares = np.bincount(self.unit, along**2).clip(1e-300)
        sums = totals_by(self.unit, columns * along[:, None])
        taken = sums * ((1 - self.kept[: len(squares)]) / squares)[:, None]
        return np.asarray(values - (along[:, None] * taken[self.unit]).reshape(values.shape))


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A solution. `root @ root.T` is (D'WD)⁻¹, `basis` is QR's Q, and `residual` is weighted.

    `sd` is one over the root of each row's weight, and `group` is as in `Rows`. With `pooling`, the
    basis and the residual are those of the rows after it.
    """

    coefficients: Floats
    root: Floats
    basis: Floats
    residual: Floats
    sd: Floats
    group: Ints | None = None
    pooling: Pooling | None = None

    def pooled(self, values: Floats) -> Floats:
        """Apply any pooling to weighted rows."""
        return self.pooling.apply(values, self.sd) if self.pooling else values

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix."""
        return np.asarray(np.minimum(np.einsum("np,np->n", self.basis, self.basis), 1))

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return float(self.residual @ self.residual)

    @cached_property
    def reach(self) -> Floats:
        """How far a unit of each row's weighted response moves the coefficients."""
        return self.pooled(self.basis) @ self.root.T

    @property
    def _own_reach(self) -> Floats:
        """The same for the rows after any pooling, which are independent."""
        return self.basis @ self.root.T if self.pooling else self.reach

    def effect_of(self, y: Floats) -> Floats:
        """Return the coefficients for another response."""
        return (y / self.sd) @ self.reach

    @cached_property
    def _grouped(self) -> Sandwich:
        assert self.group is not None
        return cr2(self.basis, self.basis * self.residual[:, None], self.root, self.group)

    @property
    def influence(self) -> Floats:
        """The lines of a `Sandwich`, or each row's effect if there are no groups."""
        return self.row_influence if self.group is None else self._grouped.influence

    @cached_property
    def row_influence(self) -> Floats:
        """Each row's effect on the coefficients; its cross-product is the HC2 sandwich."""
        free = 1 - self.leverage
        # A row that is fitted exactly says nothing of its own variance, so it takes the average.
        typical = np.sqrt(self.rss / free.sum())
        size = np.where(free > 1e-8, self.residual / np.sqrt(np.maximum(free, 1e-8)), typical)
        return self._own_reach * size[:, None]

    @property
    def dof(self) -> Floats:
        """Bell and McCaffrey's degrees of freedom for each coefficient's variance.

        This is Satterthwaite's (trace G)² / trace(G²), where G is the matrix of the HC2 estimate as
        a quadratic form in the errors (Bell and McCaffrey, 2002).
        """
        if self.group is not None:
            return self._grouped.dof
        free = np.maximum(1 - self.leverage, 1e-4)
        weights = self._own_reach**2 / free[:, None]
        weights /= weights.max(axis=0)
        spread = (2 * free - 1) @ weights**2
        # This term is at most the largest leverage times the one above.
        if self.leverage.max() > 0.01:
            spread += [np.sum((self.basis.T * w @ self.basis) ** 2) for w in weights.T]
        dof = (free @ weights) ** 2 / np.maximum(spread, 1e-300)
        return np.asarray(np.clip(dof, 1, len(free) - len(self.root)))


def design_leverage(x: Floats) -> Floats:
    """Return each row's leverage in an unweighted regression on `x`. A rare category's sum to 1."""
    return np.asarray(np.sum(np.linalg.qr(x / column_norms(x))[0] ** 2, axis=1))


def solve(
    design: Floats,
    y: Floats,
    variance: Floats,
    names: Sequence[str],
    anchor: tuple[Floats, Floats] | None = None,
    pooling: Pooling | None = None,
) -> LinearFit:
    """Solve weighted least squares, β = (D'WD)⁻¹ D'Wy with W = diag(1 / `variance`), by QR.

    `anchor` is the mean and sd of a normal prior, which enters as further rows.
    """
    n, p = design.shape
    system = np.empty((n, p + 1))
    system[:, :p] = design
    system[:, p] = y
    row_sd = np.sqrt(variance)
    system /= row_sd[:, None]
    system = pooling.apply(system, row_sd) if pooling else system
    if anchor is not None:
        mean, sd = anchor
        system = np.vstack([system, np.column_stack([np.diag(1 / sd), mean / sd])])
    norms = column_norms(system)
    system /= norms
    factor = triangular_factor(system)
    tied = collinear(factor[:p, :p], names) if anchor is None else []
    if tied:
        raise CollinearError(
            f"GLS cannot tell {listing(tied, 10)} apart: given the expected sojourns they are "
            "collinear. The rows' starts, ends and durations vary too little, or a category "
            "never meets a state. Remove a term, or list it in ⟦shared=⟧.",
            tied,
        )
    inverse = np.linalg.inv(factor[:p, :p])
    scaled = inverse @ factor[:p, p]
    residual = system[:n] @ np.append(-scaled, 1) * norms[p]
    coefficients = scaled * norms[p] / norms[:p]
    basis = system[:n, :p] @ inverse
    return LinearFit(
        coefficients=coefficients,
        root=inverse / norms[:p, None],
        basis=basis,
        residual=residual,
        sd=row_sd,
        group=None,
        pooling=pooling,
    )
