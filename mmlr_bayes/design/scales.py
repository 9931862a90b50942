"""The data's own scales, which set default priors and make searches free of units."""

from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.numerics import column_norms
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.design.rows import Rows

_WIDTH = 2.5  # The default of rstanarm and bambi.


class Scales(NamedTuple):
    """A centre and a generous width for each coefficient, and sizes for the other parameters."""

    centre: Floats
    width: Floats
    sigma: float
    noise: Floats
    spread: float = 1.0


def data_scales(rows: Rows) -> Scales:
    """Measure the scales. docs/priors.md gives the formulas."""
    time = rows.duration
    layout = rows.layout
    if layout.link.is_log:
        return _log_scales(rows)
    y = rows.free_response
    size = float(np.sqrt(np.average((y / time) ** 2, weights=time))) or 1.0
    centre, width = _coefficients(rows, float(np.average(y / time, weights=time)), size)

    pooled = rows.x * np.sqrt(time)[:, None]
    pooled /= column_norms(pooled)
    scaled = y / np.sqrt(time)
    residual = scaled - pooled @ np.linalg.lstsq(pooled, scaled, rcond=None)[0]
    sigma = float(np.sqrt(residual @ residual / max(len(rows) - pooled.shape[1], 1)))
    whole = size * float(np.sqrt(time.mean()))
    if layout.lumps:
        lumps = _lump_sizes(rows)
        centre = np.pad(centre, (0, len(lumps)))
        width = np.append(width, _WIDTH * lumps)
    sigma = sigma if sigma > 1e-12 * whole else whole
    return Scales(centre=centre, width=width, sigma=sigma, noise=_noise_scales(rows), spread=size)


def _log_scales(rows: Rows) -> Scales:
    time = rows.duration if rows.offset is None else rows.duration * np.exp(rows.offset)
    pace = (rows.y.sum() or 0.5) / time.sum()
    centre, width = _coefficients(rows, np.log(pace), 1.0)
    if not centre.any():  # Without an intercept, whatever can stand in for one carries the pace.
        unit = np.linalg.lstsq(rows.x, np.ones(len(rows)), rcond=None)[0]
        centre = np.log(pace) * unit[_terms(rows)]
    relative = np.sqrt(np.average((rows.y / time / pace - 1) ** 2, weights=time))
    sigma = float(np.clip(relative, 1e-6, 4))
    # That is a coefficient of variation. In some families σ has units, which this gives it.
    mean = np.array([pace * time.mean()])
    length = np.array([[rows.duration.mean()]])
    if rows.layout.family.power:
        variance = rows.layout.family.variance(mean, np.ones_like(length), length)
        sigma *= float(mean[0] / np.sqrt(variance[0]))
    if rows.layout.lumps:
        lumps = _lump_sizes(rows)
        centre = np.append(centre, np.log(lumps / 2))
        width = np.append(width, np.full(len(lumps), _WIDTH))
    return Scales(centre=centre, width=width, sigma=sigma, noise=_noise_scales(rows))


def _lump_sizes(rows: Rows) -> Floats:
    """Return the typical size of the responses in which each lump is expected."""
    each = rows.free_response**2
    squares = (each @ rows.counts + each.mean()) / (rows.counts.sum(axis=0) + 1)
    return np.asarray(np.sqrt(np.where(squares > 0, squares, 1)))


def _coefficients(rows: Rows, typical: float, size: float) -> tuple[Floats, Floats]:
    mean = rows.x.mean(axis=0)
    sd = rows.x.std(axis=0)
    constant = sd <= 1e-12 * np.abs(mean)
    if not constant.any():  # Without an intercept the slopes carry the mean too.
        sd = np.hypot(sd, mean)
    sd = np.where(constant, np.abs(mean), sd)
    width = _WIDTH * size / np.where(sd > 0, sd, 1)
    centre = np.zeros(len(mean))
    intercept = constant & (mean != 0)
    # The intercept is the rate at x = 0, which may be far from the data.
    width[intercept] = np.linalg.norm(width * mean) / np.abs(mean[intercept])
    centre[intercept] = typical / mean[intercept]
    return centre[_terms(rows)], width[_terms(rows)]


def _terms(rows: Rows) -> Ints:
    return np.unique(rows.layout.cells, return_index=True)[1] // len(rows.layout.active)


def _noise_scales(rows: Rows) -> Floats:
    return np.asarray(np.sqrt(len(rows)) / column_norms(rows.z))
