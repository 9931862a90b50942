"""The Gaussian density with the response's true mean and variance."""

import numpy as np

from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.families.gaussian import normal_logpdf, normal_slopes
from mmlr_bayes.likelihood.plan import Density
from mmlr_bayes.likelihood.protocol import Likelihood, Obstacle

# An idle row has no residual, no slopes and no variance. With this one, it adds 0 to every weighted
# sum, and not 0/0.
IDLE_VARIANCE = 1e-200


def sojourn_variance(rows: Rows, drift: Floats) -> tuple[Floats, Floats]:
    """Return r'Cr for each row, and Cr. Leading axes of `drift` are kept.

    If some lumps are hidden, `drift` must be the rows' whole `amounts`.

    Here r holds the row's drifts and C = Cov[T], so r'Cr is the variance of the accumulated drift.
    """
    m = rows.spans.n_states
    if not rows.latent:
        return np.zeros(drift.shape[:-1]), np.zeros(drift[..., :m].shape)
    centred = drift[..., : rows.tally_cov.shape[1]].copy()
    centred[..., :m] -= drift[..., :1]
    pull = np.einsum("nab,...nb->...na", rows.tally_cov, centred)
    return np.maximum(np.einsum("...a,...a->...", pull, centred), 0), pull


def variance_terms(
    rows: Rows, beta: Floats, levels: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """Return r'Cr, the noise that no σ scales, and each σ²'s factor in the rest of the noise."""
    spread = sojourn_variance(rows, rows.amounts(beta, levels))[0]
    mean = rows.mean(beta, levels)
    fixed, exposure = rows.layout.family.noise_parts(mean, spread, rows.noise_time)
    return spread, fixed + IDLE_VARIANCE, exposure


def response_variance(rows: Rows, theta: Floats, levels: Floats | None = None) -> Floats:
    """Return Var[y] for each row: the noise plus the sojourn randomness.

    By the law of total variance it is E[Var[y | T]] + r'Cr, which for Gaussian noise is σ²t + r'Cr.
    """
    spread, fixed, exposure = variance_terms(rows, theta, levels)
    return np.asarray(spread + fixed + (rows.sigma(theta) ** 2 * exposure).sum(axis=-1))


def variance_parts(rows: Rows, draws: Floats) -> Floats:
    """Return the means over the rows of the noise variance, of r'Cr and of any levels' variance.

    They are per unit of the time by which GLS weights a row, or a day that ends in death would rule
    them. There is one for each vector or, without a closed form, for as many as is affordable.

    For a plain Gaussian model the mean of r'Cr / t is a quadratic form in β, which is set up once.
    """
    layout = rows.layout
    if not layout.family.normal or layout.lumps or rows.offset is not None or layout.varying:
        draws = draws[evenly(len(draws), int(np.clip(1e7 / len(rows), 100, 1000)))]
        parts = (_by_source(rows, theta) for theta in rows.for_average(draws))
        return np.transpose([np.mean(part / rows.weight_time, axis=1) for part in parts])
    beta = layout.over_states(draws[:, layout.cells])
    spread = np.zeros(len(draws))
    if rows.latent:
        n = len(rows)
        k = len(layout.terms)
        m = len(layout.states)
        form = np.zeros((k * k, m * m))
        for part in blocks(n, 10_000):
            x = rows.x[part]
            outer = x[:, :, None] * x[:, None] / rows.duration[part, None, None]
            outer = outer.reshape(-1, k * k)
            form += outer.T @ rows.spans.cov[part].reshape(-1, m * m) / n
        centred = beta - beta[..., :1]
        square = form.reshape(k, k, m, m)
        spread = np.einsum("dia,ijab,djb->d", centred, square, centred, optimize=True)
    shares = rows.noise_time / rows.duration[:, None]
    exposure = shares.mean(axis=0)
    if layout.noise_terms:
        slopes = draws[:, layout.noise]
        exposure = np.array([np.exp(2 * rows.z @ slope) @ shares for slope in slopes]) / len(rows)
    noise = (draws[:, layout.sigma] ** 2 * exposure).sum(axis=1)
    return np.array([noise, spread])


def _by_source(rows: Rows, theta: Floats) -> Floats:
    """Return each row's variance from the noise, from the sojourns and from any levels."""
    family = rows.layout.family
    hidden = [sojourn_variance(rows, rows.amounts(theta))[0]]
    if rows.layout.varying:
        between = family.link.drift_variance(theta[rows.layout.spread] ** 2)
        if family.link.is_log:  # A level multiplies the sojourn randomness too.
            hidden[0] *= 1 + between
        hidden.append(between * rows.level_slopes(theta) ** 2)
    fixed, exposure = family.noise_parts(rows.mean(theta), np.sum(hidden, 0), rows.noise_time)
    return np.array([fixed + (rows.sigma(theta) ** 2 * exposure).sum(axis=1), *hidden])


class Moments(Likelihood):
    """y ~ N(r·μ, σ²t + r'Cr)."""

    name = "moments"
    pinned_without_noise = True

    @property
    def obstacle(self) -> Obstacle | None:
        """It is written for the Gaussian family."""
        family = self.rows.layout.family
        if self.rows.layout.varying:
            return Obstacle(
                "⟦likelihood='moments'⟧ is not built for levels.", "Use 'exact' or 'robust'."
            )
        if family.normal or self.unbuilt:
            return self.unbuilt
        cause = f"⟦likelihood='moments'⟧ is not built for ⟦family={family.name!r}⟧."
        return Obstacle(cause, "Use 'exact' or 'robust'.")

    def density(self, theta: Floats, levels: Floats | None = None, *, gradient: bool) -> Density:
        """Evaluate that normal density."""
        rows = self.rows
        drift = rows.full_drift(theta, levels)
        sigma = rows.sigma(theta)
        spread, pull = sojourn_variance(rows, drift)
        exposure = sigma * rows.noise_time
        variance = np.einsum("nj,nj->n", exposure, sigma) + spread
        residual = rows.y - np.einsum("nj,nj->n", drift, rows.sojourn_mean)
        in_mean, in_variance = (part[:, None] for part in normal_slopes(residual, variance))
        d_drift = in_mean * rows.sojourn_mean + 2 * in_variance * pull
        return Density(normal_logpdf(residual, variance), d_drift, 2 * in_variance * exposure)
