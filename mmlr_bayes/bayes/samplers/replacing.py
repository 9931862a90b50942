"""What a later run owes to the runs that it replaces."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.sample import Replaced, Sample

# Two of the probes lie beyond their 99% point.
_PROBES = 200
_MOST_REFERENCES = 4000
# A chain has found something of its own if this share of it lies away from the later draws.
_STRAYING = 0.1
# This much less log-mass is none, although a normal approximation gives it only roughly.
_NEGLIGIBLE = 10.0


def in_place_of(
    later: Sample, earlier: Sample, space: Space, weighed: Callable[[Floats], bool] | None = None
) -> Sample:
    """Record how a replaced run mixed, and whether `later` accounts for all that it found.

    It does if it goes where each earlier chain went, or if the places that it leaves out hold no
    mass. `weighed` tells whether the later sampler has given some points their due.
    """
    ours = space.unconstrain(later.theta)
    theirs = space.unconstrain(earlier.theta)

    def accounted_for(chain: int, strays: Mask) -> bool:
        if strays.mean() < _STRAYING:
            return True
        if weighed:
            return weighed(theirs[chain, strays])
        mass = _log_mass(theirs[chain, strays], earlier.stats["lp"][chain, strays])
        return mass < _log_mass(np.concatenate(ours), later.stats["lp"]) - _NEGLIGIBLE

    covered = all(accounted_for(*pair) for pair in enumerate(straying(theirs, ours)))
    replaced = Replaced(earlier.worst_r_hat, covered)
    return replace(later, replaced=(*later.replaced, *earlier.replaced, replaced))


def straying(theirs: Floats, ours: Floats) -> Mask:
    """Mark the draws that are further from ours than our own chains stray from each other."""
    from scipy.spatial import KDTree

    flat = np.concatenate(ours)
    if not (np.isfinite(flat).all() and np.isfinite(theirs).all() and flat.std(axis=0).all()):
        return np.ones(theirs.shape[:-1], bool)  # A stuck run shows nothing about another.
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(flat.T)))
    whiten = vectors / np.sqrt(values.clip(1e-12)) / flat.std(axis=0)[:, None]
    own, others = np.split(flat @ whiten, [len(flat) // max(len(ours), 2)])
    tree = KDTree(others[evenly(len(others), _MOST_REFERENCES)])
    reach = np.quantile(tree.query(own[evenly(len(own), _PROBES)])[0], 0.99)
    return np.asarray(tree.query(theirs @ whiten)[0] > reach)


def _log_mass(points: Floats, lp: Floats) -> float:
    """Add a normal's entropy to the mean log-density, up to a constant."""
    if len(points) < 2 * points.shape[1]:  # Too few for a volume, and so for a verdict.
        return np.inf
    return float(lp.mean() + np.linalg.slogdet(np.atleast_2d(np.cov(points.T)))[1] / 2)
