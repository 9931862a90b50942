"""Carry the error of estimated rates into another estimate, by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.chain.generator import with_diagonal
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.data.rows import RateError, Rows
from mmlr_bayes.estimators.grouping import add_by_group

# The step of a difference, in standard errors of the rate.
_STEP = 0.01


def nudged(spans: Spans, error: RateError) -> Iterator[tuple[Spans, float]]:
    """Move each of the rates' parameters a little in turn, and give the rows and the step."""
    for (term, *cell), step in zip(error.cells, _STEP * np.diag(error.cov) ** 0.5, strict=True):
        generator, slopes = spans.generator.copy(), spans.scheme.slopes
        if term and slopes is not None:
            slopes = slopes.copy()
            slopes[term - 1, *cell] += step
        else:
            generator[tuple(cell)] += step
        yield spans.with_rates(with_diagonal(generator), slopes), step


def error_in_means(rows: Rows, error: RateError, theta: Floats) -> Floats:
    """Return the sd that the rates give each row's mean, at fixed coefficients."""
    base = rows.mean(theta)
    slopes = [
        (replace(rows, spans=moved).mean(theta) - base) / step
        for moved, step in nudged(rows.spans, error)
    ]
    return np.asarray(np.linalg.norm(np.linalg.cholesky(error.cov).T @ slopes, axis=0))


def with_rate_error(rows: Rows, influence: Floats, estimate: Callable[[Rows], Floats]) -> Floats:
    """Add the rates' part to `influence`, whose cross-product is a covariance.

    `estimate` gives the estimate, to first order and up to a constant, under other rates. Rates
    from these rows share their groups; rates from others add independent lines.
    """
    if rows.rate_error is None or not rows.latent or not rows.rate_error.cov.size:
        return influence
    (_, cov, own), spans = rows.rate_error, rows.spans
    base, slopes, scores = estimate(rows), [], []
    for moved, step in nudged(spans, rows.rate_error):
        slopes.append((estimate(replace(rows, spans=moved)) - base) / step)
        scores.append((moved.log_prob - spans.log_prob) / step * spans.both_seen)
    if own:
        # The scores of a rate at zero do not sum to zero.
        centred = np.transpose(scores) - np.mean(scores, axis=1)
        return add_by_group(influence, centred @ cov @ slopes, rows.group)
    return np.vstack([influence, np.linalg.cholesky(cov).T @ slopes])
