"""Let a chain's rates depend on some more columns, roughly, to see what that would change."""

from dataclasses import replace

import numpy as np

from mmlr_bayes._helpers.numerics import derivatives
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.order.turns import link

# The first few steps of scoring do nearly all that the likelihood can gain.
_STEPS = 8
_SMALL_GAIN = 0.05
# A forward difference over this step in a log rate is good to four digits.
_STEP = 1e-4
# The sds of the weak priors: of a log rate about its present value, and of a slope.
_RATE_SD = 2.0
_SLOPE_SD = 1.0


def refitted(spans: Spans, columns: Floats) -> Spans:
    """Estimate the rates again with a slope on each column, whose scale is about one.

    Any slopes and shapes that the rates have already stay as they are. The steps are those of
    Berndt, Hall, Hall and Hausman (1974), towards the posterior's mode under weak priors.
    """
    # Rows with the same rounded values share a generator, which is far quicker.
    centred = np.round(columns, 1) - columns.mean(axis=0)
    base = _with_columns(spans, centred)
    allowed = spans.generator > 0
    terms = np.column_stack([np.ones(len(spans)), centred])
    precision = np.repeat(
        np.append(_RATE_SD, np.full(centred.shape[1], _SLOPE_SD)) ** -2.0, allowed.sum()
    )

    def scheme_at(point: Floats) -> Scheme:
        table = np.zeros((terms.shape[1], *allowed.shape))
        table[:, allowed] = point.reshape(len(table), -1)
        slopes = base.scheme.slopes
        if len(table) > 1:
            assert slopes is not None
            slopes = np.concatenate([slopes[: 1 - len(table)], table[1:]])
        return replace(base.scheme.times(np.exp(table[0])), slopes=slopes)

    def evidence(point: Floats) -> Floats:
        return base.evidence(scheme_at(point))

    def height(point: Floats, by_row: Floats) -> float:
        return float(by_row.sum() - precision @ point**2 / 2)

    point = np.zeros(len(precision))
    here = evidence(point)
    for _ in range(_STEPS):
        # A row's score in a slope is its score in the log rate, times its term.
        in_rates = derivatives(
            evidence, point, _STEP, along=np.eye(len(point))[: allowed.sum()], here=here
        )
        scores = (terms[:, :, None] * in_rates.T[:, None]).reshape(len(spans), -1)
        gradient = scores.sum(axis=0) - precision * point
        step = np.linalg.solve(scores.T @ scores + np.diag(precision), gradient)
        step /= max(1, np.abs(step).max())
        while step @ gradient > _SMALL_GAIN:
            there = evidence(point + step)
            if height(point + step, there) > height(point, here):
                break
            step /= 2
        else:
            break
        point = point + step
        here = there
    return base.on(scheme_at(point))


def _with_columns(spans: Spans, columns: Floats) -> Spans:
    """Give rows further covariates, with slopes of zero. They keep their neighbours among them."""
    if not columns.size:
        return spans
    m = spans.n_states
    w = columns
    slopes = np.zeros((columns.shape[1], m, m))
    if spans.w is not None and spans.scheme.slopes is not None:
        w = np.hstack([spans.w, columns])
        slopes = np.concatenate([spans.scheme.slopes, slopes])
    wider = Spans.under(
        replace(spans.scheme, slopes=slopes), spans.duration, spans.start, spans.end, w
    )
    runs = spans.runs
    if runs is None:
        return wider
    turn = np.cumsum(2 - runs.follows)[spans.place]
    return link(wider, turn, runs.opening, None if runs.fresh is None else spans.fresh)
