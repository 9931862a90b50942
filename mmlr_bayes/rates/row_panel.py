"""The likelihood of rows' ends under any scheme: exact entries, uncertain ends and covariates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.numerics import derivatives
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.order.gaps import origins
from mmlr_bayes.rates.panel import Panel, RateSolution

# A prior on each slope, with an sd of 100 for one sd of its term, stops one that would run away.
_RIDGE = 1e-4
# With this error for one sd of its term, a rate ratio's interval would span a factor of 100,000.
_UNKNOWN = 3.0


class Slopes(NamedTuple):
    """The slopes by (term, allowed rate), and the covariance of the rates followed by them."""

    values: Floats
    cov: Floats
    identified: Mask


class RowPanel(Panel):
    """`Panel`'s interface, row by row. Its information is the scores' cross-product."""

    def __init__(self, spans: Spans, allowed: Mask) -> None:
        m = len(allowed)
        likeliest = spans.scheme.ends.members(m)[spans.end].argmax(axis=1)
        guess = np.where(spans.end < m, spans.end, likeliest)
        origin = spans.start
        if spans.runs:
            origin = origins(spans, np.cumsum(2 - spans.runs.follows)[spans.place]).clip(0)
        super().__init__(spans.duration, origin, np.where(guess < 0, origin, guess), allowed)
        self.spans = spans

    def scores(self, rates: Floats, slopes: Floats | None = None) -> tuple[float, Floats]:
        """Return the log-likelihood, and each row's derivative in the rates at the centre."""
        table = None if slopes is None else self.table(slopes)
        spans = self.spans.with_rates(self.generator(rates), table)
        prob, through = _integrals(spans)
        sources, targets = np.nonzero(self.allowed)
        open_to = ~np.isin(targets, spans.scheme.recurring)
        slope = through[:, sources, targets] * open_to - through[:, sources, sources]
        slope *= spans.duration[:, None]
        for place in np.flatnonzero(np.isin(targets, spans.scheme.ends.exact)):
            # The last jump's own rate multiplies the chance of being in its source.
            entering = np.flatnonzero(spans.end == targets[place])
            part = spans.take(entering)
            last = np.tile(np.eye(spans.n_states)[sources[place]], (len(part.setups), 1))
            in_source = replace(part, setups=replace(part.setups, last=last))
            slope[entering, place] += _integrals(in_source)[0]
        if slopes is not None and spans.w is not None:
            slope *= np.exp(spans.w @ slopes)
        prob = np.maximum(prob, 1e-300)
        evidence = spans.context.evidence if spans.context else np.log(prob)
        return float(evidence.sum()), np.clip(slope / prob[:, None], -1e100, 1e100)

    def table(self, slopes: Floats) -> Floats:
        """Lay slopes out by (term, from, to)."""
        table = np.zeros((len(slopes), *self.allowed.shape))
        table[:, self.allowed] = slopes
        return table

    def evaluate(self, rates: Floats, *, slopes: bool = True) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood, its gradient and the information."""
        value, scores = self.scores(rates)
        return value, scores.sum(axis=0), scores.T @ scores


def _integrals(spans: Spans) -> tuple[Floats, Floats]:
    """Return P(end), and its derivative in each entry of the generator, over the duration."""
    from scipy import linalg

    from mmlr_bayes.chain.kernels.poisson import MOST_EVENTS

    prob, _, _, through = spans.integrals(through=True)
    setups = spans.setups
    m = spans.n_states
    lost = np.flatnonzero(prob == 0)
    q = setups.generators[setups.chain[spans.kind[lost]]] * spans.duration[lost, None, None]
    long = ~(np.abs(q).max(axis=(1, 2)) <= MOST_EVENTS)
    if long.any():
        rows = lost[long]
        q = np.nan_to_num(q[long]).clip(-1e12, 1e12)
        first = setups.first[spans.kind[rows]]
        last = setups.last[spans.kind[rows]]
        corner = last[:, :, None] * first[:, None]
        both = linalg.expm(np.block([[q, corner], [np.zeros_like(q), q]]))
        prob[rows] = np.einsum("na,nab,nb->n", first, both[:, :m, :m], last)
        through[rows] = both[:, :m, m:].swapaxes(1, 2)
    return prob, through


def refine(
    panel: RowPanel, start: RateSolution, free: Mask, sloped: Mask
) -> tuple[RateSolution, Slopes]:
    """Maximise over the `free` rates and their `sloped` terms, and take the observed information.

    The other rates stay as they are, and have no slopes.
    """
    from scipy import optimize

    n = len(panel.spans)
    k = len(start.rates)
    w = np.empty((n, 0)) if panel.spans.w is None else panel.spans.w
    unit = np.append(1, 1 / w.std(axis=0))
    terms = np.column_stack([np.ones(n), w]) * unit
    moves = np.vstack([free, sloped & free])
    ridge = _RIDGE * (np.nonzero(moves)[0] > 0)

    def unpack(point: Floats) -> tuple[Floats, Floats]:
        table = np.zeros((len(unit), k))
        table[moves] = point
        table *= unit[:, None]
        return start.rates * np.exp(table[0]), table[1:]

    def evaluate(point: Floats) -> tuple[float, Floats]:
        rates, slopes = unpack(point)
        with np.errstate(all="ignore"):
            value, scores = panel.scores(rates, slopes if w.size else None)
            gradient = (terms.T @ (scores * rates))[moves]
        if not np.isfinite(gradient.sum() + value):
            return 1e300, point
        return float(0.5 * ridge @ point**2 - value), ridge * point - gradient

    def hessian(point: Floats) -> Floats:
        found = derivatives(lambda at: evaluate(at)[1], point, 1e-6)
        return (found + found.T) / 2

    point = np.zeros(len(ridge))
    converged = True
    if len(point):
        result = optimize.minimize(
            evaluate,
            point,
            jac=True,
            hess=hessian,
            method="trust-exact",
            options={"gtol": 1e-7 * np.sqrt(n), "maxiter": 100, "max_trust_radius": 5},
        )
        point = result.x
        converged = bool(np.abs(result.jac).max() < 1e-3)
    values, vectors = np.linalg.eigh(hessian(point))
    inner = vectors / np.maximum(values, _RIDGE) @ vectors.T
    rates, slopes = unpack(point)
    moving = moves.ravel()
    scale = np.append(rates, unit[1:].repeat(k))
    cov = np.zeros((len(moving), len(moving)))
    cov[np.ix_(moving, moving)] = inner * np.outer(scale[moving], scale[moving])
    sd = np.sqrt(np.diag(cov))[k:] / scale[k:]
    identified = (moving[k:] & (sd < _UNKNOWN)).reshape(-1, k)
    information = start.information * np.outer(~free, ~free)
    information[np.ix_(free, free)] = np.linalg.inv(cov[:k, :k][np.ix_(free, free)])
    value = panel.scores(rates, slopes if w.size else None)[0]
    settled = converged and (start.converged or bool(free.all()))
    return RateSolution(
        rates=rates, information=information, log_likelihood=value, converged=settled
    ), Slopes(slopes, cov, identified)
