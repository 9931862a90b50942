"""A mixture of multivariate t distributions, fitted to weighted points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats

_DOF = 6  # Heavy tails keep the weights bounded, and these still have a fourth moment.
# A component's old shape counts as this many points, so that none can collapse.
_MEMORY = 15
_CLIPPED = 30  # At least so many points then share the largest weight.


class Mixture(NamedTuple):
    """Each component's share, centre, and a lower-triangular root of its scale."""

    shares: Floats
    centres: Floats
    roots: Floats

    @classmethod
    def around(cls, points: Floats, centres: Floats, width: float) -> Mixture:
        """Put a component at each centre, shaped like the points and `width` times their size."""
        cov = np.atleast_2d(np.cov(points.T))
        root = width * np.linalg.cholesky(cov + np.diag(1e-6 * np.diag(cov) + 1e-12))
        count = len(centres)
        return cls(np.full(count, 1 / count), centres, np.tile(root, (count, 1, 1)))

    def joined(self, other: Mixture, share: float) -> Mixture:
        """Give another mixture a share."""
        ours = self._replace(shares=self.shares * (1 - share))
        parts = zip(ours, other._replace(shares=other.shares * share), strict=True)
        return Mixture(*map(np.concatenate, parts))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw independent points."""
        member = rng.choice(len(self.shares), count, p=self.shares)
        points = rng.standard_normal((count, self.centres.shape[1]))
        points *= np.sqrt(_DOF / rng.chisquare(_DOF, (count, 1)))
        for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            points[member == k] = centre + points[member == k] @ root.T
        return points

    def _terms(self, points: Floats) -> tuple[Floats, Floats]:
        """Return each component's weighted t log-density, and the squared Mahalanobis distances."""
        pairs = zip(self.centres, np.linalg.inv(self.roots), strict=True)
        distance = np.array([(((points - c) @ whiten.T) ** 2).sum(axis=1) for c, whiten in pairs])
        height = np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        return height[:, None] - (_DOF + points.shape[1]) / 2 * np.log1p(distance / _DOF), distance

    def log_density(self, points: Floats) -> Floats:
        """Evaluate, up to a constant."""
        return np.asarray(special.logsumexp(self._terms(points)[0], axis=0))

    def adapted(self, points: Floats, weights: Floats) -> Mixture:
        """Refit to importance weights, whose largest are cut down so that none can take over."""
        weights = np.minimum(weights, np.sort(weights)[-min(_CLIPPED, len(weights))]) + 1e-300
        return self.refitted(points, weights / weights.sum(), 2)

    def refitted(self, points: Floats, weights: Floats, steps: int) -> Mixture:
        """Take steps of EM. The weights sum to 1."""
        terms, distance = self._terms(points)
        belonging = special.softmax(terms, axis=0) * weights
        pulls = belonging * (_DOF + points.shape[1]) / (_DOF + distance)
        parts = []
        for own, pull, root in zip(belonging, pulls, self.roots, strict=True):
            share = own.sum()
            if share > 1e-4:
                centre = pull @ points / pull.sum()
                count = share**2 / (own @ own)
                scale = (points - centre).T * pull @ (points - centre) / share
                blend = (count * scale + _MEMORY * root @ root.T) / (count + _MEMORY)
                parts.append((share, centre, np.linalg.cholesky(blend)))
        shares, centres, roots = map(np.array, zip(*parts, strict=True))
        fitted = Mixture(shares / shares.sum(), centres, roots)
        return fitted.refitted(points, weights, steps - 1) if steps > 1 else fitted
