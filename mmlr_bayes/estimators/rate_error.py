"""Carry the error of estimated rates into another estimate, by the delta method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.chain.generator import with_diagonal
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.estimators.grouping import group_sums

# The step of a difference, in standard errors of the rate.
_STEP = 0.01


def with_rate_error(rows: Rows, influence: Floats, estimate: Callable[[Rows], Floats]) -> Floats:
    """Add the rates' part to `influence`, whose cross-product is a covariance.

    `estimate` gives the estimate, to first order and up to a constant, under other rates. Rates
    from these rows share their groups; rates from others add independent lines.
    """
    if rows.rate_error is None or not rows.latent or not rows.rate_error.cov.size:
        return influence
    (cells, cov, own), spans = rows.rate_error, rows.spans
    base, slopes, scores = estimate(rows), [], []
    for cell, step in zip(cells, _STEP * np.diag(cov) ** 0.5, strict=True):
        generator = spans.generator.copy()
        generator[tuple(cell)] += step
        moved = spans.with_generator(with_diagonal(generator))
        slopes.append((estimate(replace(rows, spans=moved)) - base) / step)
        scores.append((moved.log_prob - spans.log_prob) / step * spans.both_seen)
    if own:
        # The scores of a rate at zero do not sum to zero.
        centred = np.transpose(scores) - np.mean(scores, axis=1)
        return np.asarray(influence + group_sums(centred, rows.group) @ cov @ slopes)
    return np.vstack([influence, np.linalg.cholesky(cov).T @ slopes])
