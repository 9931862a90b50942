"""The sampling distribution of a statistic whose covariance comes from a sandwich."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import column_norms
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.estimators.linear import LinearFit

# A t with fewer has no variance, and so a posterior mean would be mostly Monte Carlo error.
LEAST_DOF = 4.0
# Where two estimates all but coincide, their gap is of second order, and its estimated covariance
# would be far too small. So this share of one estimate's is added, which hides 0.2 of its error.
_RIDGE = 0.05


class Statistic(NamedTuple):
    """An observed vector whose error is `root` times independent t variables, with their `dof`."""

    value: Floats
    root: Floats
    dof: Floats

    @classmethod
    def of_regression(cls, value: Floats, root: Floats, linear: LinearFit) -> Statistic:
        """Split the error of a regression's coefficients into parts with their own tails.

        Each coefficient, from the best informed to the worst, adds the part that those before it
        do not share. So one that rests on a single group widens no other.
        """
        each = linear.dof
        order = np.argsort(-each, kind="stable")
        upper = np.linalg.qr(root[order].T)[1]
        parts = (upper.T * np.sign(np.diag(upper)))[np.argsort(order)]
        own = replace(linear, root=np.linalg.solve(parts, linear.root)).dof
        dof = np.maximum(own, LEAST_DOF)
        # A part whose tails were lightened is stretched, to give its coefficient the 95% points.
        wanted = special.stdtrit(each, 0.975) * np.linalg.norm(root, axis=1)
        for j in np.flatnonzero(own < dof):
            widths = parts[order[j]] * special.stdtrit(dof, 0.975)
            lacking = max(wanted[order[j]] ** 2 - widths @ widths, 0)
            parts[:, j] *= np.sqrt(1 + lacking / widths[j] ** 2)
        return cls(value, parts, dof)

    @property
    def sd(self) -> Floats:
        """Each entry's standard error."""
        return np.asarray(np.linalg.norm(self.root, axis=1))

    def log_density(self, expected: Any, log1p: Any = np.log1p) -> Any:
        """Evaluate, up to a constant, at vectors or at a tensor."""
        z = (expected - self.value) @ np.linalg.inv(self.root).T
        return log_t(z**2, self.dof, log1p)

    def slope(self, expected: Floats) -> Floats:
        """Return that log-density's gradient."""
        z = np.linalg.solve(self.root, expected - self.value)
        return -np.linalg.solve(self.root.T, z * (self.dof + 1) / (self.dof + z**2))


def log_t(squares: Any, dof: Floats, log1p: Any) -> Any:
    """Add up, along the last axis, the log-densities of t variables with these squares.

    Each is -(dof + 1) / 2 × log(1 + square / dof), without its constant.
    """
    return (-0.5 * (dof + 1) * log1p(squares / dof)).sum(axis=-1)


def ridged_wald(gap: Floats, lines: Floats, own: Floats) -> tuple[float, int]:
    """Return the Wald statistic of a gap between two estimates, and the rank of its covariance.

    The cross-product of `lines` is that covariance, and the one of `own` is either estimate's.

    The statistic is gap' V⁺ gap, with the pseudo-inverse of that covariance V.
    """
    lines = np.vstack([lines, np.sqrt(_RIDGE) * own])
    size = column_norms(lines)
    whitened, _, rank, _ = np.linalg.lstsq((lines / size).T, gap / size, rcond=1e-6)
    return float(whitened @ whitened), int(rank)


def covariance_root(influence: Floats, floor: Floats, share: float) -> Floats:
    """Return a root of the lines' cross-product, raised to a `share` of that of `floor`.

    In the coordinates in which `floor` has the covariance I, every eigenvalue is raised to the
    share.
    """
    size = np.linalg.norm(floor, axis=0).clip(1e-150)
    base = np.linalg.cholesky((floor / size).T @ (floor / size) + 1e-12 * np.eye(len(size)))
    whitened = np.linalg.solve(base, (influence / size).T)
    values, vectors = np.linalg.eigh(whitened @ whitened.T)
    return size[:, None] * base @ (vectors * np.sqrt(np.maximum(values, share))) @ vectors.T
