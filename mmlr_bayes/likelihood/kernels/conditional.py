"""Draws of the sojourns given the response, by rejection from whole paths.

Paths of the chain itself are tried first. Where those keep failing, the chain is tilted
exponentially towards the response, which leaves the target unchanged and makes an outlying
response a typical one. Both stages are exact.
"""

import math
from typing import Any

import numpy as np

from mmlr_bayes._helpers.jit import kernel, leaf
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.kernels.bridge import bridge, draw_shares, record
from mmlr_bayes.chain.structure import Route
from mmlr_bayes.likelihood.kernels.noise import least_tilted_fall, tilted_fall

_PLAIN_TRIES = 200  # Twenty times what a typical row needs.
_MOST_TILTED_EVENTS = 2000.0
WORK_LIMIT = 300_000
"""Events simulated for one draw before it is given up as approximate."""


@kernel
def draw_given_response(
    rng: np.random.Generator,
    rows: Ints,
    duration: Floats,
    route: Route,
    miss: Floats,
    variance: Floats,
    family: Any,
    y: Floats,
    shape: Floats,
    lumps: Floats,
    entered: Ints,
    sojourns: Floats,
) -> int:
    """Fill `sojourns` (row, draw, state) for one route, and count the approximate draws.

    For a row spent wholly in one state, `miss` is the mean less the response, and `variance`
    is the noise variance. Both have the shape of `sojourns`. Unless the `family` is Gaussian, the
    variance only steers the tilt, and `y` (row) and `shape` (row, draw) give its curve. `lumps` is
    the hidden amount at each jump by (draw, from, to), or has no draws. `entered` is the state that
    each row ends by entering, or -1.
    """
    members, rate, jump, first, last = route
    m = len(members)
    shares = np.empty(m)
    offset = np.empty(m)
    spread = np.empty(m)
    # The amounts by the route's members, with a last column for the entry that ends the row.
    trial = np.empty(m + 1)
    tolls = np.zeros((min(len(lumps), 1), m, m + 1))
    approximate = 0
    for row in rows:
        events = rate * duration[row]
        back, cdf = bridge(jump, first, last, events)
        for draw in range(sojourns.shape[1]):
            for j in range(m):
                offset[j] = miss[row, draw, members[j]]
                spread[j] = variance[row, draw, members[j]]
            for j in range(m * len(tolls)):
                for k in range(m):
                    tolls[0, j, k] = lumps[draw, members[j], members[k]]
                tolls[0, j, m] = lumps[draw, members[j], entered[row]] * (entered[row] >= 0)
            curve = y[row], shape[row, draw], 0.0
            if not _reject(
                rng, jump, first, back, cdf, offset, spread, tolls, family, curve, _PLAIN_TRIES,
                trial, shares,
            ):  # fmt: skip
                scaled = jump * events
                tilt = _best_tilt(scaled, first, last, offset, spread, tolls)
                if family is not None and len(
                    tolls
                ):  # No bound holds downwards for such a density.
                    tilt = max(tilt, 0.0)
                tilted, ends, busy, _ = _tilted_chain(scaled, last, offset, spread, tolls, tilt)
                behind, counts = bridge(tilted, first, ends, busy)
                tries = max(int(WORK_LIMIT / (busy + 3)), _PLAIN_TRIES)
                approximate += not _reject(
                    rng, tilted, first, behind, counts, offset, spread, tolls, family,
                    (curve[0], curve[1], tilt), tries, trial, shares,
                )  # fmt: skip
            record(shares, members, duration[row], sojourns[row, draw])
    return approximate


@leaf
def _reject(
    rng: np.random.Generator,
    jump: Floats,
    first: Floats,
    back: Floats,
    cdf: Floats,
    offset: Floats,
    spread: Floats,
    tolls: Floats,
    family: Any,
    curve: tuple[float, float, float],
    tries: int,
    trial: Floats,
    shares: Floats,
) -> bool:
    """Try to accept a path. On failure `shares` holds one resampled by likelihood."""
    m = len(first)
    y, shape, tilt = curve
    shift = tilt if family is None else 0.0
    low = np.inf
    high = -low
    narrowest = low
    widest = 0.0
    for j in range(m):
        miss = offset[j] + shift * spread[j]
        low = min(low, miss)
        high = max(high, miss)
        narrowest = min(narrowest, spread[j])
        widest = max(widest, spread[j])
    for j in range(m * len(tolls)):  # Lumps can take the mean as far as the response.
        for k in range(m + 1):
            low = min(low, 0.0) if tolls[0, j, k] < 0 else low
            high = max(high, 0.0) if tolls[0, j, k] > 0 else high
    # An inactive state has no noise. The paths that this floor slights are all but wholly in it.
    narrowest = narrowest or 1e-4 * widest
    if family is None:
        least = 0.5 * max(low, -high, 0.0) ** 2 / widest
    else:
        least = least_tilted_fall(family, y, shape, tilt, y + low, y + high)
    best = np.inf
    for _ in range(tries):
        end = draw_shares(rng, jump, first, back, cdf, trial, tolls)
        mean = trial[m] + tolls[0, end, m] if len(tolls) else 0.0
        variance = 0.0
        for j in range(m):
            mean += trial[j] * offset[j]
            variance += trial[j] * spread[j]
        if family is None:
            cost = 0.5 * (mean + tilt * variance) ** 2 / variance - least
        else:
            cost = tilted_fall(family, y, shape, tilt, y + mean) - least
        if cost > max(best, 0.0) + 40:
            continue
        if widest > narrowest:
            cost += 0.5 * math.log(variance / narrowest)
        # The lowest of cost + log(exponential) is a draw in proportion to exp(-cost).
        accepted = rng.standard_exponential() > cost
        key = cost + math.log(rng.standard_exponential())
        if accepted or key < best:
            best = key
            for j in range(m):
                shares[j] = trial[j]
        if accepted:
            return True
    return False


@kernel
def _tilted_chain(
    scaled: Floats, last: Floats, offset: Floats, spread: Floats, tolls: Floats, tilt: float
) -> tuple[Floats, Floats, float, float]:
    """Uniformize the tilted chain: its jump matrix, end weights, events and a log factor."""
    m = len(offset)
    tilted = scaled.copy()
    ends = last.copy()
    for j in range(m * len(tolls)):
        ends[j] *= math.exp(tilt * tolls[0, j, m])
        for k in range(m):
            tilted[j, k] *= math.exp(tilt * tolls[0, j, k])
    lowest = np.inf
    events = 1e-300
    for j in range(m):
        lowest = min(lowest, tilt * (offset[j] + 0.5 * tilt * spread[j]))
    for j in range(m):
        tilted[j, j] += tilt * (offset[j] + 0.5 * tilt * spread[j]) - lowest
        events = max(events, tilted[j].sum())
    tilted /= events
    return tilted, ends, events, lowest


@kernel
def _log_mgf(
    scaled: Floats,
    first: Floats,
    last: Floats,
    offset: Floats,
    spread: Floats,
    tolls: Floats,
    tilt: float,
) -> float:
    """The cumulant function of the miss, up to a constant. It only steers, so it is rough."""
    m = len(offset)
    for toll in tolls.ravel():
        if abs(tilt * toll) > 100:
            return np.inf
    power, last, events, log_scale = _tilted_chain(scaled, last, offset, spread, tolls, tilt)
    if events > _MOST_TILTED_EVENTS + scaled.sum():
        return np.inf
    squarings = 7 + 2 * int(math.log2(1 + events))
    power *= events / 2.0**squarings
    for j in range(m):
        power[j, j] += 1
    product = np.empty((m, m))
    for left in range(squarings - 1, -1, -1):
        size = 0.0
        for i in range(m):
            for j in range(m):
                entry = 0.0
                for k in range(m):
                    entry += power[i, k] * power[k, j]
                product[i, j] = entry
                size = max(size, entry)
        power, product = product, power
        if size > 1e50:
            power /= size
            log_scale += math.log(size) * 2.0**left
    total = 1e-300
    for i in range(m):
        for j in range(m):
            total += first[i] * power[i, j] * last[j]
    return log_scale + math.log(total)


@kernel
def _best_tilt(
    scaled: Floats, first: Floats, last: Floats, offset: Floats, spread: Floats, tolls: Floats
) -> float:
    """Minimise the cumulant function, which maximises the acceptance rate."""
    step = 1 / (offset.max() - offset.min() + math.sqrt(spread.max()))
    tilt = 0.0
    value = _log_mgf(scaled, first, last, offset, spread, tolls, 0.0)
    failures = 0
    for _ in range(80):
        candidate = _log_mgf(scaled, first, last, offset, spread, tolls, tilt + step)
        if candidate < value:
            tilt = tilt + step
            value = candidate
            step = 2 * step
            failures = 0
        elif failures and candidate < value + 0.5:
            break
        else:
            failures += 1
            step = -step if failures % 2 else -step / 3
    return tilt
