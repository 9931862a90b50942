"""Widen the default priors for a rare state, which the data's overall scale says little about."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from mmlr_bayes._types import Floats
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import Scales, data_scales
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.gls import paper_solution

# The most, in standard errors, that a default prior may pull a coefficient that the data place.
_PULL = 0.03
# A state with less of the time than this may have far more noise than the rows have on average.
_RARE = 0.25


def prior_scales(rows: Rows) -> Scales:
    """Return the scales for the default priors. docs/priors.md gives the formulas."""
    scales, layout = data_scales(rows), rows.layout
    if not layout.family.linear:
        return scales
    sigma: Any = scales.sigma
    if layout.noise_by_state:
        share = rows.noise_time.sum(axis=0) / rows.duration.sum()
        sigma = sigma / np.sqrt(np.minimum(share / _RARE, 1))
    return scales._replace(spread=np.maximum(scales.spread, _needed(rows, scales)), sigma=sigma)


def _needed(rows: Rows, scales: Scales) -> Floats | float:
    """A prior pulls by its distance times the error over its variance, in units of the error."""
    try:
        gls = paper_solution(rows)
    except InputError:
        return 0.0
    error = np.linalg.norm(gls.influence, axis=0)
    surely = np.abs(gls.coefficients - scales.centre) - special.stdtrit(gls.dof, 0.975) * error
    return np.asarray(np.sqrt(np.maximum(surely, 0) * error / _PULL))
