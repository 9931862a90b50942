"""The sampling distribution of a maximum-likelihood estimate."""

from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.numerics import column_norms
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import data_scales
from mmlr_bayes.estimators.gls import weighted_slopes
from mmlr_bayes.estimators.grouping import add_by_group, cr2
from mmlr_bayes.estimators.noise import Residuals
from mmlr_bayes.estimators.rate_error import given_rates, rate_slopes
from mmlr_bayes.likelihood.moments import response_variance, sojourn_variance
from mmlr_bayes.likelihood.protocol import Likelihood


class Uncertainty(NamedTuple):
    """The bias, the covariance and the t distribution's degrees of freedom, as in `Estimate`."""

    bias: Floats
    cov: Floats
    dof: Floats | float
    slopes: Floats | None = None


def inverse_information(rows: Rows, root: Floats) -> Uncertainty:
    """Correct the observed information as least squares does with n / (n - p).

    Only rows near a sharp feature of the density inform σ, and the same rows fix β. Their
    effective number is read off the variance of log σ, which is 1 / (2n) in a Gaussian model.
    """
    layout = rows.layout
    cov = root @ root.T
    p = layout.beta.stop
    variances = np.diag(cov)[layout.sigma]
    effective = np.sum(0.5 / variances) if layout.family.normal and variances.all() else len(rows)
    spare = max(effective - p, min(p, len(rows) - p))
    inflation = 1 + p / spare
    bias = np.zeros(len(cov))
    bias[layout.sigma] = -0.5 * np.log(inflation)
    return Uncertainty(bias, cov * inflation, float(spare))


def sandwich(rows: Rows, free: Floats, root: Floats, scores: Floats) -> Uncertainty:
    """Make the covariance robust, with each row's score enlarged for its leverage.

    That is H⁻¹ (Σ s_i s_i' / (1 - h_i)²) H⁻¹, the HC3 form of the sandwich (MacKinnon and White,
    1985). `root` times its transpose is H⁻¹.
    """
    beta = rows.layout.beta
    theta = rows.layout.constrain(free)
    noise = slice(beta.stop, None)
    variance = response_variance(rows, theta)[:, None]
    pull = sojourn_variance(rows, rows.drift(theta))[1]
    in_mean, in_variance = (
        np.sum((rows.by_coefficient(direction) @ root[beta]) ** 2, axis=1)
        for direction in (rows.tally_mean / np.sqrt(variance), np.sqrt(2) * pull / variance)
    )
    leverage = np.minimum(in_mean + in_variance, 0.8)
    influence = scores @ root @ root.T / (1 - leverage[:, None])
    cov = influence.T @ influence

    residuals = Residuals(rows, free[beta], leverage, data_scales(rows))
    noise_cov, noise_bias = residuals.uncertainty(free[noise])
    own = np.diag(cov)[noise]
    widen = np.ones(len(cov))
    bias = np.zeros(len(cov))
    widen[noise] = np.sqrt(np.maximum(np.diag(noise_cov) / np.where(own > 0, own, np.inf), 1))
    bias[noise] = noise_bias * (own > 0)
    return Uncertainty(bias, cov * np.outer(widen, widen), len(rows) - beta.stop)


def borrowed_slopes(error: Uncertainty, rows: Rows) -> Uncertainty:
    """Let the coefficients move with estimated rates as those of weighted GLS do."""
    if not rows.rate_law:
        return error
    scales = data_scales(rows)
    slopes = weighted_slopes(rows, (scales.centre, scales.width))
    if error.slopes is not None:
        noise = slice(rows.layout.beta.stop, None)
        slopes[:, noise] = error.slopes[:, noise]
    return error._replace(slopes=slopes)


def allow_for_design(
    error: Uncertainty, likelihood: Likelihood, theta: Floats, root: Floats
) -> Uncertainty:
    """Widen an error that took the rows as independent and the rates as known.

    Groups get the CR2 sandwich of `grouping`. The slope in the rates is H⁻¹ times the score's
    derivative in them, by the implicit function theorem.
    """
    rows = likelihood.rows
    inverse = root @ root.T

    def refit(other: Rows) -> Floats:
        return inverse @ likelihood.on(other).value_and_gradient(theta)[1]

    if rows.group is None:
        return error._replace(slopes=rate_slopes(rows, refit) if rows.rate_law else None)
    # Leverage is that of a weighted regression. The scores' own would blow up an outlying group.
    beta = rows.layout.beta
    scores = likelihood.scores(theta)
    sd = np.sqrt(response_variance(rows, theta))
    basis, factor = np.linalg.qr(rows.mean_slopes(theta) / sd[:, None])
    working = np.linalg.pinv(factor / column_norms(factor)) / column_norms(factor)[:, None]
    moves, dof = cr2(basis, scores[:, beta] @ working, working, rows.group)
    totals = add_by_group(np.zeros((len(moves), len(theta))), scores, rows.group)
    totals[:, beta] = moves @ factor.T @ factor
    influence, slopes = given_rates(rows, totals @ inverse, refit)
    cov = influence.T @ influence
    dof = np.append(dof, np.full(len(theta) - len(dof), np.median(dof)))
    # The noise rests on rare rows, for which the ungrouped error makes its own allowance.
    wider = np.sqrt(np.maximum(np.diag(error.cov) / np.diag(cov).clip(1e-300), 1))
    wider[beta] = 1
    return Uncertainty(bias=error.bias, cov=cov * np.outer(wider, wider), dof=dof, slopes=slopes)
