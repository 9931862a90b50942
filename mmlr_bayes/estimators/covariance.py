"""The sampling distribution of a maximum-likelihood estimate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.data.scales import data_scales
from mmlr_bayes.estimators.noise import Residuals
from mmlr_bayes.likelihood.moments import response_variance, sojourn_variance


class Spread(NamedTuple):
    """The bias, the covariance and the t distribution's degrees of freedom."""

    bias: Floats
    cov: Floats
    dof: float


def inverse_information(rows: Rows, root: Floats) -> Spread:
    """Correct the observed information as least squares does with n / (n - p).

    Only rows near a sharp feature of the density inform σ, and the same rows fix β. Their
    effective number is read off the variance of log σ, which is 1 / (2n) in a Gaussian model.
    """
    layout, cov = rows.layout, root @ root.T
    p = layout.beta.stop
    variances = np.diag(cov)[layout.sigma]
    effective = np.sum(0.5 / variances) if variances.all() else len(rows)
    spare = max(effective - p, min(p, len(rows) - p))
    inflation = 1 + p / spare
    bias = np.zeros(len(cov))
    bias[layout.sigma] = -0.5 * np.log(inflation)
    return Spread(bias, cov * inflation, float(spare))


def sandwich(rows: Rows, free: Floats, root: Floats, scores: Floats) -> Spread:
    """Make the covariance robust, with each row's score enlarged for its leverage."""
    beta = rows.layout.beta
    theta, noise = rows.layout.constrain(free), slice(beta.stop, None)
    variance = response_variance(rows, theta)[:, None]
    pull = sojourn_variance(rows, rows.drift(theta))[1]
    in_mean, in_variance = (
        np.sum((rows.by_coefficient(direction) @ root[beta]) ** 2, axis=1)
        for direction in (rows.sojourn_mean / np.sqrt(variance), np.sqrt(2) * pull / variance)
    )
    leverage = np.minimum(in_mean + in_variance, 0.8)
    influence = scores @ root @ root.T / (1 - leverage[:, None])
    cov = influence.T @ influence

    residuals = Residuals(rows, free[beta], leverage, data_scales(rows))
    noise_cov, noise_bias = residuals.uncertainty(free[noise])
    own, widen, bias = np.diag(cov)[noise], np.ones(len(cov)), np.zeros(len(cov))
    widen[noise] = np.sqrt(np.maximum(np.diag(noise_cov) / np.where(own > 0, own, np.inf), 1))
    bias[noise] = noise_bias * (own > 0)
    return Spread(bias, cov * np.outer(widen, widen), len(rows) - beta.stop)
