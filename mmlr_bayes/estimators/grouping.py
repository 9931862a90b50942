"""The sandwich for groups of dependent rows, in time and memory linear in the rows.

CR2 is written with each group's p × p matrix M = Q'Q, never with its n × n hat matrix.
"""

from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints

# Below this leverage, (I - M)^(-1/2) is I + M/2 to six digits. Few groups can be above it.
_SLIGHT = 1e-3


class Sandwich(NamedTuple):
    """Lines whose cross-product is the covariance, and each coefficient's degrees of freedom.

    The first lines are the groups' effects. One follows for each direction that one group fixes.
    """

    influence: Floats
    dof: Floats


def _summing(group: Ints) -> Any:
    from scipy import sparse  # Only grouped fits need it.

    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))


def group_sums(values: Floats, group: Ints | None) -> Floats:
    """Add rows within groups. Without groups, each row is its own."""
    return values if group is None else np.asarray(_summing(group) @ values)


def add_by_group(influence: Floats, values: Floats, group: Ints | None) -> Floats:
    """Add the rows' `values` to their groups' lines of a sandwich's `influence`."""
    sums = group_sums(values, group)
    return influence + np.pad(sums, ((0, len(influence) - len(sums)), (0, 0)))


def widening(scores: Floats, group: Ints | None) -> Floats:
    """Return the factor, at least 1, by which groups raise the sd of each column's total.

    It is the root of the design effect: Σ_groups (Σ_i s_i)² / Σ_i s_i², for the centred scores s.
    """
    centred = scores - scores.mean(axis=0)
    alone, together = (np.sum(group_sums(centred, g) ** 2, axis=0) for g in (None, group))
    return np.asarray(np.sqrt(np.maximum(together / np.where(alone > 0, alone, 1), 1)))


def cr2(basis: Floats, scores: Floats, root: Floats, group: Ints) -> Sandwich:
    """Return Bell and McCaffrey's CR2 sandwich, with Satterthwaite's degrees of freedom.

    `basis` is the orthonormal Q of a regression whose coefficients are ``root @ Q'y``. `scores` is
    Q times each row's residual, or a likelihood's scores in the same coordinates.

    Each group's total score is multiplied by (I - M)^(-1/2) (Bell and McCaffrey, 2002).
    """
    n, p = basis.shape
    summing = _summing(group)
    totals = summing @ scores
    leverage = summing @ np.einsum("np,np->n", basis, basis)
    along = np.einsum("np,np->n", basis, totals[group])
    corrected = totals + 0.5 * (summing @ (basis * along[:, None]))
    directions = root / np.linalg.norm(root, axis=1, keepdims=True).clip(1e-300)
    shares = summing @ (basis @ directions.T) ** 2

    heavy = np.flatnonzero(leverage > _SLIGHT)
    typical = np.linalg.norm(scores) * np.sqrt(n / p / max(n - p, 1))
    between = np.zeros((len(root), p, p))
    within = np.zeros(len(root))
    lines = [corrected]
    for part in blocks(len(heavy), 2_000_000 // p**2):
        members = (summing.indices[summing.indptr[g] : summing.indptr[g + 1]] for g in heavy[part])
        values, vectors = np.linalg.eigh([q.T @ q for q in (basis[rows] for rows in members)])
        free = values < 1 - 1e-8
        factor = free / np.sqrt(np.where(free, 1 - values, 1))
        sizes = np.einsum("gp,gpk->gk", totals[heavy[part]], vectors) * factor
        corrected[heavy[part]] = np.einsum("gpk,gk->gp", vectors, sizes)
        # What one group alone fixes says nothing of its own variance, so it takes the average.
        lines.append(typical * vectors.swapaxes(1, 2)[~free])
        pulls = ((vectors * (values * factor)[:, None]) @ (directions @ vectors).swapaxes(1, 2)).T
        between += pulls @ pulls.swapaxes(1, 2)
        within += np.sum(np.sum(pulls**2, axis=1) ** 2, axis=1)
    spread = np.sum(shares**2, axis=0) + np.sum(between**2, axis=(1, 2)) - within
    dof = shares.sum(axis=0) ** 2 / np.maximum(spread, 1e-300)
    return Sandwich(np.vstack(lines) @ root.T, np.clip(dof, 1, max(len(totals) - 1, 1)))
