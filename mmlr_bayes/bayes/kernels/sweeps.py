"""Gibbs sweeps over the rows' paths, with the coefficients integrated out.

Each row holds `SLOTS` paths, of which one is its own. The others are independent draws from the
chain, and some are drawn anew at every visit. So choosing among them by the response's density is
an exact Gibbs update, and costs few fresh paths. docs/methods.md has the algebra.
"""

import math
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.jit import kernel, leaf
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.kernels.bridge import draw_shares
from mmlr_bayes.likelihood.kernels.lanes import LANES, exp, load, splat, sqrt, store, total

_VECTORS = 2
SLOTS = _VECTORS * LANES
_FRESH = 4  # An eighth of a row's pool of paths is renewed at each visit.
# A row that alone fixes a direction of β to this degree cannot be taken out accurately.
_ALONE = 1e-11
# At a tiny σ, larger squares than this leave a rounding error of 0.01 or more in the likelihood.
_MOST_CANCELLED = 1e13


class Bridges(NamedTuple):
    """Each row's tables for `draw_shares`. Its `back` and `cdf` lie between two of the `edges`."""

    jump: Floats
    first: Floats
    back: Floats
    cdf: Floats
    edges: Ints
    duration: Floats


class Regression(NamedTuple):
    """Row i's drifts are ``offset[i] + design[i] @ w``, where w has a normal prior.

    That prior has the given `precision`, and `pull` is the precision times its mean. Row i's log σ
    in each state is ``noise_design[i] @ noise``, where the state is `noisy` at all. The noise
    parameters' log priors are tabulated on `grid`, and `reach` is the size of their proposals.
    """

    y: Floats
    offset: Floats
    design: Floats
    precision: Floats
    pull: Floats
    noise_design: Floats
    noisy: Floats
    grid: Floats
    log_prior: Floats
    reach: Floats


@kernel
def run_sweeps(
    rng: np.random.Generator,
    sweeps: int,
    bridges: Bridges,
    model: Regression,
    pool: Floats,
    own: Ints,
    noise: Floats,
    w: Floats,
) -> tuple[float, float]:
    """Update `pool` (row, state, slot), `own` and `noise`, and draw `w`.

    Return the share of the rows whose path moved, and the log-likelihood given the paths.
    """
    n, m, p = model.design.shape
    regressors = np.empty((n, p))
    rest = np.empty(n)
    before = np.empty((n, m))
    variances = np.empty((n, m))
    trial_variances = np.empty((n, m))
    factor = np.empty((p + 1, p))
    trial_factor = np.empty((p + 1, p))
    cov = np.empty((p, p))
    reach = np.empty((m + 1, p))
    spread = np.empty((m, m))
    mean = np.empty(m)
    shares = np.empty(m)
    weights = np.empty(2 * SLOTS)
    for i in range(n):
        for j in range(m):
            before[i, j] = pool[i, j, own[i]]
        _regress(model, i, pool, own[i], regressors, rest)
    _set_variances(model, noise, variances)
    for sweep in range(sweeps + 1):
        value = _collapse(model, pool, own, regressors, rest, variances, factor)
        for k in range(len(noise)):
            kept = noise[k]
            # Sizes a factor of e either way serve a noise that few rows inform, too.
            noise[k] += model.reach[k] * math.exp(2 * rng.random() - 1) * rng.standard_normal()
            _set_variances(model, noise, trial_variances)
            trial = _collapse(model, pool, own, regressors, rest, trial_variances, trial_factor)
            gain = trial - value + _log_prior(model, k, noise[k]) - _log_prior(model, k, kept)
            if gain > -rng.standard_exponential():
                value = trial
                variances, trial_variances = trial_variances, variances
                factor, trial_factor = trial_factor, factor
            else:
                noise[k] = kept
        if sweep == sweeps:
            break
        _invert(factor, cov, w, reach)
        for i in range(n):
            _refresh(rng, bridges, i, pool, own[i], shares)
            _visit(
                rng.random(), model, i, pool, own, regressors, rest, variances, cov, w, reach,
                spread, mean, shares, weights,
            )  # fmt: skip
    for a in range(p - 1, -1, -1):
        w[a] = factor[p, a] + rng.standard_normal()
        for b in range(a + 1, p):
            w[a] -= factor[b, a] * w[b]
        w[a] /= factor[a, a]
    moved = 0
    value = 0.0
    for i in range(n):
        same = True
        variance = 0.0
        miss = rest[i]
        for j in range(m):
            same &= before[i, j] == pool[i, j, own[i]]
            variance += variances[i, j] * pool[i, j, own[i]]
        for a in range(p):
            miss -= regressors[i, a] * w[a]
        moved += not same
        value -= 0.5 * (math.log(2 * math.pi * variance) + miss * miss / variance)
    return moved / n, value


@leaf
def _regress(
    model: Regression, i: int, pool: Floats, slot: int, regressors: Floats, rest: Floats
) -> None:
    """Write row i's regressors, and its response less the offset, for one of its paths."""
    _, m, p = model.design.shape
    rest[i] = model.y[i]
    for a in range(p):
        regressors[i, a] = 0.0
    for j in range(m):
        time = pool[i, j, slot]
        rest[i] -= model.offset[i, j] * time
        for a in range(p):
            regressors[i, a] += model.design[i, j, a] * time


@leaf
def _set_variances(model: Regression, noise: Floats, variances: Floats) -> None:
    """Fill in σ² by row and state."""
    last = np.nan
    value = 0.0
    for i in range(variances.shape[0]):
        for j in range(variances.shape[1]):
            log_sigma = 0.0
            for k in range(len(noise)):
                log_sigma += model.noise_design[i, j, k] * noise[k]
            if log_sigma != last:
                last = log_sigma
                value = math.exp(2 * log_sigma)
            variances[i, j] = value * model.noisy[j]


@leaf
def _log_prior(model: Regression, k: int, value: float) -> float:
    """Interpolate noise parameter k's log prior linearly on its grid."""
    low = 0
    high = model.grid.shape[1] - 1
    if not model.grid[k, low] < value < model.grid[k, high]:
        return -np.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if model.grid[k, middle] <= value else (low, middle)
    share = (value - model.grid[k, low]) / (model.grid[k, high] - model.grid[k, low])
    return float((1 - share) * model.log_prior[k, low] + share * model.log_prior[k, high])


@leaf
def _collapse(
    model: Regression,
    pool: Floats,
    own: Ints,
    regressors: Floats,
    rest: Floats,
    variances: Floats,
    factor: Floats,
) -> float:
    """Return log p(y | paths, noise), up to a constant.

    `factor` becomes the Cholesky factor L of w's precision, above a last line L' E[w].
    """
    n, m, p = model.design.shape
    for a in range(p):
        factor[p, a] = model.pull[a]
        for b in range(p):
            factor[a, b] = model.precision[a, b]
    value = 0.0
    for i in range(n):
        variance = 0.0
        for j in range(m):
            variance += variances[i, j] * pool[i, j, own[i]]
        weight = 1 / variance
        value -= 0.5 * (math.log(variance) + rest[i] * rest[i] * weight)
        for a in range(p):
            scaled = regressors[i, a] * weight
            factor[p, a] += scaled * rest[i]
            for b in range(a + 1):
                factor[a, b] += scaled * regressors[i, b]
    lost = value < -_MOST_CANCELLED
    for b in range(p):
        for a in range(b, p + 1):
            entry = factor[a, b]
            for c in range(b):
                entry -= factor[a, c] * factor[b, c]
            factor[a, b] = math.sqrt(entry) if a == b else entry / factor[b, b]
        value += 0.5 * factor[p, b] ** 2 - math.log(factor[b, b])
    return -np.inf if lost else value


@leaf
def _invert(factor: Floats, cov: Floats, w: Floats, scratch: Floats) -> None:
    """Turn that factor into w's covariance and mean."""
    p = len(w)
    for a in range(p):
        w[a] = 0.0
        for b in range(p):
            cov[a, b] = 0.0
    for c in range(p):  # Line c of L's inverse adds its outer product.
        for a in range(c, -1, -1):
            entry = 1.0 if a == c else 0.0
            for b in range(a + 1, c + 1):
                entry -= scratch[0, b] * factor[b, a]
            scratch[0, a] = entry / factor[a, a]
        for a in range(c + 1):
            w[a] += scratch[0, a] * factor[p, c]
            for b in range(c + 1):
                cov[a, b] += scratch[0, a] * scratch[0, b]


@leaf
def _refresh(
    rng: np.random.Generator, bridges: Bridges, i: int, pool: Floats, own: int, shares: Floats
) -> None:
    """Draw some of row i's other paths anew."""
    low = bridges.edges[i]
    high = bridges.edges[i + 1]
    jump = bridges.jump[i]
    first = bridges.first[i]
    back = bridges.back[low:high]
    cdf = bridges.cdf[low:high]
    begin = int(rng.random() * (SLOTS // _FRESH)) * _FRESH
    for slot in range(begin, begin + _FRESH):
        if slot != own:
            draw_shares(rng, jump, first, back, cdf, shares)
            for j in range(len(shares)):
                pool[i, j, slot] = shares[j] * bridges.duration[i]


@leaf
def _visit(
    uniform: float,
    model: Regression,
    i: int,
    pool: Floats,
    own: Ints,
    regressors: Floats,
    rest: Floats,
    variances: Floats,
    cov: Floats,
    w: Floats,
    reach: Floats,
    spread: Floats,
    mean: Floats,
    lean: Floats,
    weights: Floats,
) -> None:
    """Take row i out of w's posterior, choose its path given the other rows, and put it back.

    Both changes are of rank one, by the formula of Sherman and Morrison.
    """
    _, m, p = model.design.shape
    old = own[i]
    variance = 0.0
    miss = model.y[i]
    for j in range(m):
        mean[j] = model.offset[i, j]
        for a in range(p):
            mean[j] += model.design[i, j, a] * w[a]
            entry = 0.0
            for b in range(p):
                entry += cov[a, b] * model.design[i, j, b]
            reach[j, a] = entry
        variance += variances[i, j] * pool[i, j, old]
        miss -= mean[j] * pool[i, j, old]
    free = variance
    for j in range(m):
        lean[j] = 0.0
        for k in range(m):
            entry = 0.0
            for a in range(p):
                entry += reach[j, a] * model.design[i, k, a]
            spread[j, k] = entry
            lean[j] += entry * pool[i, k, old]
        free -= lean[j] * pool[i, j, old]
    if not free > _ALONE * variance:
        return
    out = 1 / free
    for j in range(m):
        mean[j] -= lean[j] * miss * out
        for k in range(m):
            spread[j, k] += lean[j] * lean[k] * out
    new = _choose(uniform, model.y[i], pool[i], variances[i], mean, spread, weights)
    if new == old:
        return
    own[i] = new
    back = 1 / weights[SLOTS + new]
    _regress(model, i, pool, new, regressors, rest)
    new_miss = model.y[i]
    overlap = 0.0
    for j in range(m):
        new_miss -= mean[j] * pool[i, j, new]
        overlap += lean[j] * pool[i, j, new] * out
    for a in range(p):
        leaving = 0.0
        entering = 0.0
        for j in range(m):
            leaving += reach[j, a] * pool[i, j, old]
            entering += reach[j, a] * pool[i, j, new]
        reach[0, a] = leaving
        reach[m, a] = entering + overlap * leaving
        w[a] += reach[m, a] * new_miss * back - leaving * miss * out
    for a in range(p):
        leaving = reach[0, a] * out
        entering = reach[m, a] * back
        for b in range(p):
            cov[a, b] += leaving * reach[0, b] - entering * reach[m, b]


@leaf
def _choose(
    uniform: float,
    y: float,
    paths: Floats,
    variances: Floats,
    mean: Floats,
    spread: Floats,
    weights: Floats,
) -> int:
    """Pick a slot by y's density under it. The second half of `weights` keeps y's variances."""
    m = len(mean)
    for v in range(_VECTORS):
        miss = splat(y)
        variance = splat(0.0)
        for j in range(m):
            time = load(paths, j * _VECTORS + v)
            inner = splat(variances[j])
            for k in range(m):
                inner += load(paths, k * _VECTORS + v) * spread[j, k]
            miss = miss - time * mean[j]
            variance = variance + time * inner
        store(weights, v, 0.5 * miss * miss / variance)
        store(weights, _VECTORS + v, variance)
    least = np.inf
    whole = 0.0
    for slot in range(SLOTS):
        least = min(least, weights[slot])
    for v in range(_VECTORS):
        density = exp(least - load(weights, v)) / sqrt(load(weights, _VECTORS + v))
        store(weights, v, density)
        whole += total(density)
    chosen = 0
    running = 0.0
    for slot in range(SLOTS - 1):
        running += weights[slot]
        chosen += running <= uniform * whole
    return chosen
