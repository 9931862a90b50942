"""The Gaussian density with the response's true mean and variance."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.likelihood.exact import Density


def sojourn_variance(rows: Rows, drift: Floats) -> tuple[Floats, Floats]:
    """Return r'Cr for each row, and Cr. Leading axes of `drift` are kept."""
    if not rows.latent:
        return np.zeros(drift.shape[:-1]), np.zeros(drift.shape)
    centred = drift - drift[..., :1]
    pull = np.einsum("nab,...nb->...na", rows.spans.cov, centred)
    return np.maximum(np.einsum("...a,...a->...", pull, centred), 0), pull


def response_variance(rows: Rows, theta: Floats) -> Floats:
    """Return Var[y] for each row: the noise plus the sojourn randomness."""
    noise = (rows.sigma(theta) ** 2 * rows.noise_time).sum(axis=-1)
    return np.asarray(noise + sojourn_variance(rows, rows.drift(theta))[0])


def moments_density(rows: Rows, drift: Floats, sigma: Floats) -> Density:
    """Evaluate y ~ N(r·μ, σ²t + r'Cr), with `sigma` as `Rows.sigma` gives it."""
    spread, pull = sojourn_variance(rows, drift)
    exposure = sigma * rows.noise_time
    variance = np.einsum("nj,nj->n", exposure, sigma) + spread
    residual = rows.y - np.einsum("nj,nj->n", drift, rows.sojourn_mean)
    slope = residual / variance
    excess = (slope * slope - 1 / variance)[:, None]
    return Density(
        -0.5 * (np.log(2 * np.pi * variance) + residual * slope),
        slope[:, None] * rows.sojourn_mean + excess * pull,
        excess * exposure,
    )
