"""The data's own scales, which set default priors and make searches free of units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmlr_bayes._types import Floats, Ints
from mmlr_bayes.data.rank import column_norms
from mmlr_bayes.data.rows import Rows

_WIDTH = 2.5


class Scales(NamedTuple):
    """A centre and a generous spread for each coefficient, and sizes for σ and noise slopes."""

    centre: Floats
    spread: Floats
    sigma: float
    noise: Floats


def data_scales(rows: Rows) -> Scales:
    """Measure the scales. docs/priors.md gives the formulas."""
    time, layout = rows.duration, rows.layout
    rate = rows.y / time
    size = float(np.sqrt(np.average(rate**2, weights=time))) or 1.0
    if not layout.family.linear:
        return _log_scales(rows)
    centre, spread = _coefficients(rows, float(np.average(rate, weights=time)), size)

    pooled = rows.x * np.sqrt(time)[:, None]
    pooled /= column_norms(pooled)
    scaled = rows.y / np.sqrt(time)
    residual = scaled - pooled @ np.linalg.lstsq(pooled, scaled, rcond=None)[0]
    sigma = float(np.sqrt(residual @ residual / max(len(rows) - pooled.shape[1], 1)))
    whole = size * float(np.sqrt(time.mean()))
    return Scales(centre, spread, sigma if sigma > 1e-12 * whole else whole, _noise_scales(rows))


def _log_scales(rows: Rows) -> Scales:
    level = (rows.y.sum() or 0.5) / rows.duration.sum()
    centre, spread = _coefficients(rows, np.log(level), 1.0)
    if not centre.any():  # Without an intercept, whatever can stand in for one carries the level.
        unit = np.linalg.lstsq(rows.x, np.ones(len(rows)), rcond=None)[0]
        centre = np.log(level) * unit[_terms(rows)]
    relative = np.sqrt(np.average((rows.y / rows.duration / level - 1) ** 2, weights=rows.duration))
    return Scales(centre, spread, float(np.clip(relative, 1e-6, 4)), _noise_scales(rows))


def _coefficients(rows: Rows, typical: float, size: float) -> tuple[Floats, Floats]:
    level, sd = rows.x.mean(axis=0), rows.x.std(axis=0)
    constant = sd <= 1e-12 * np.abs(level)
    if not constant.any():  # Without an intercept the slopes carry the level too.
        sd = np.hypot(sd, level)
    sd = np.where(constant, np.abs(level), sd)
    spread = _WIDTH * size / np.where(sd > 0, sd, 1)
    centre = np.zeros(len(level))
    intercept = constant & (level != 0)
    # The intercept is the rate at x = 0, which may be far from the data.
    spread[intercept] = np.linalg.norm(spread * level) / np.abs(level[intercept])
    centre[intercept] = typical / level[intercept]
    return centre[_terms(rows)], spread[_terms(rows)]


def _terms(rows: Rows) -> Ints:
    return np.unique(rows.layout.cells, return_index=True)[1] // len(rows.layout.active)


def _noise_scales(rows: Rows) -> Floats:
    return np.asarray(np.sqrt(len(rows)) / column_norms(rows.z))
