"""Carry the error of estimated rates into another estimate.

An estimate is found at the estimated rates, with its error given those and its derivative in them.
Each draw then takes rates of its own, and moves along that derivative.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmlr_bayes._helpers.numerics import derivatives
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.chain.rate_law import STEP, values_of, with_values
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.grouping import group_sums


def rate_slopes(rows: Rows, estimate: Callable[[Rows], Floats]) -> Floats:
    """Differentiate in the rates' parameters, shape (those, the estimate's entries).

    `estimate` gives the estimate, to first order and up to a constant, under other rates.
    """
    law = rows.rate_law
    assert law

    def under(other: Floats) -> Floats:
        return estimate(replace(rows, spans=with_values(rows.spans, law.cells, other)))

    values = values_of(rows.spans, law.cells)
    return derivatives(under, values, STEP * law.unit, here=estimate(rows))


def given_rates(
    rows: Rows, influence: Floats, estimate: Callable[[Rows], Floats]
) -> tuple[Floats, Floats | None]:
    """Split an estimate's error into a part that is independent of the rates', and a slope in them.

    `influence` and the first result are lines whose cross-product is a covariance.
    """
    law = rows.rate_law
    if not law:
        return influence, None
    slopes = rate_slopes(rows, estimate)
    # A row's residual has mean zero given its own end, but not always given its group's other ends.
    if rows.group is None or not (rows.rate_error and rows.rate_error.own):
        return influence, slopes
    root = np.linalg.cholesky(law.cov)
    scores = law.scores(rows.spans)
    whiten = np.linalg.inv(root).T
    lines = group_sums(scores - scores.mean(axis=0), rows.group) @ law.correlation @ whiten
    lines /= law.inflation
    # Lines are added for what the rates' error has beyond these groups', as from other rows.
    values, vectors = np.linalg.eigh(np.eye(len(root)) - lines.T @ lines)
    spare = np.zeros((len(influence) - len(lines), len(root)))
    lines = np.vstack([lines, spare, (vectors * np.sqrt(np.maximum(values, 0))).T])
    influence = np.pad(influence, ((0, len(root)), (0, 0)))
    shared = np.linalg.lstsq(lines, influence, rcond=None)[0]
    return influence - lines @ shared, slopes + whiten @ shared / law.unit[:, None]


def with_rate_error(rows: Rows, influence: Floats, slopes: Floats | None) -> Floats:
    """Join the two results of `given_rates` again, to first order.

    The covariance is V + S' C S, for the covariance V given the rates, the `slopes` S and the
    rates' covariance C. That is the two-step variance of Murphy and Topel (1985).
    """
    law = rows.rate_law
    if slopes is None or not law:
        return influence
    return np.vstack([influence, np.linalg.cholesky(law.cov).T * law.unit @ slopes])


def shifts(rows: Rows, slopes: Floats, rates: Floats, logged: Mask) -> Floats:
    """Return how far parameters move for each draw of the rates, shape (draws, parameters).

    A move that is straight in a logarithm would grow too fast in the tails. So that of a `logged`
    parameter, or of coefficients under a log link, is bent to be straight in the quantity itself.
    """
    law = rows.rate_law
    assert law
    layout = rows.layout
    moves = (rates - values_of(rows.spans, law.cells)) @ slopes
    moves[:, logged] = np.arcsinh(moves[:, logged])
    if layout.link.is_log:
        table = moves[:, layout.cells]
        squares = rows.x.T @ rows.x / len(rows)
        size = np.sqrt(np.einsum("dij,ik,dkj->dj", table, squares, table).max(axis=1).clip(1e-30))
        size = np.maximum(size, np.abs(moves[:, layout.lump]).max(axis=1, initial=0))
        moves[:, layout.beta] *= (np.arcsinh(size) / size)[:, None]
    return np.asarray(moves)
