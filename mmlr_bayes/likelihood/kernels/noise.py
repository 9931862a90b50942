"""The densities of y given the accumulated drift u, as the kernels need them.

`family` is a `Family.code`, with None for the Gaussian so that numba compiles it without the
others. Each one peaks at u = y, and `fall` is the drop in its log from the nearest u that a path
can give. Only differences from there are formed, so huge counts and a tiny σ lose nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._helpers.jit import leaf
from mmlr_bayes.families.kernels.series import stirling, tweedie_peak
from mmlr_bayes.likelihood.kernels.lanes import at_least, exp, log, number, splat

POISSON = 1
NEGATIVE_BINOMIAL = 2
GAMMA = 3
# Any larger code is a Tweedie family's power, in units of this.
_POWER = 2.0**-52

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_PANEL = 6.8  # Over so many sds, a normal falls by a factor of 1e-10.
# A panel stays this far, as a ratio, from where the density is singular.
_RATIO = 6.0


class Curve(NamedTuple):
    """One row's density, seen from the point `near`. Lengths are in `unit`s.

    For the Gaussian, `y` is the response's distance from there, and the unit is the noise's sd.
    `shape` is 1/σ², and `extra` is what the derivative in σ needs of the way from y to `near`.
    """

    y: float
    shape: float
    near: float
    unit: float
    extra: float


@leaf
def variance_at(family: int, shape: float, u: float) -> float:
    """Return Var[y | u]."""
    if family > GAMMA:
        return float(u ** (family * _POWER) / shape)
    return (0.0 if family == GAMMA else u) + (0.0 if family == POISSON else u * u / shape)


@leaf
def over_row(family: Any, sigma: float, duration: float) -> float:
    """Return the σ that the other functions take. Only a Tweedie one depends on the duration."""
    if family is None:
        return sigma
    else:
        return sigma * duration ** (0.5 - 0.5 * family * _POWER) if family > GAMMA else sigma


@leaf
def unit_for(
    family: Any, y: float, sigma: float, duration: float, lowest: float, highest: float
) -> float:
    """Return a length in u over which the density changes little. Impossible input gives NaN."""
    if family is None:
        return sigma * math.sqrt(duration) if sigma > 0 else np.nan
    else:
        allowed = y > 0 if family == GAMMA else y >= 0 and (family > GAMMA or y == np.floor(y))
        if not (allowed and lowest >= 0 and 1e-100 < sigma < 1e100 and (highest > 0 or y == 0)):
            return np.nan
        near = min(max(y, lowest), highest)
        if near > 0:
            return min(near, math.sqrt(variance_at(family, sigma**-2, near)))
        if family > GAMMA and highest > 0:  # At this u, a zero becomes unlikely.
            return max(min(highest, sigma ** (2 / (2 - family * _POWER))), 1e-30 * highest)
        return 1.0


@leaf
def locate(
    family: Any, y: float, sigma: float, unit: float, near: float, outside: float
) -> tuple[Curve, float, float]:
    """Return the curve, its log at `near`, and the part of σ d/dσ of that log that has no u in it.

    `outside` is y less `near`, in units.
    """
    if family is None:
        peak = -0.5 * outside * outside - math.log(unit) - _LOG_ROOT_TWO_PI
        return Curve(outside, 0.0, 0.0, 1.0, 0.0), peak, -1.0
    else:
        shape = sigma**-2
        near = near if outside else y
        drop = 0.0
        extra = 0.0
        if near != y:
            drops, logs = _drop(family, y, shape, y, splat(near), splat(near - y))
            drop = number(drops)
            extra = number(logs)
        peak = 0.0
        slope = 0.0
        if family > GAMMA:
            peak, slope = tweedie_peak(y, shape, family * _POWER)
            extra = drop
        elif family == GAMMA:
            error, slope = stirling(shape)
            peak = 0.5 * math.log(shape) - _LOG_ROOT_TWO_PI - error - math.log(y)
            slope = 2 * shape * slope - 1
            extra = drop
        elif y > 0:
            peak = -0.5 * math.log(y) - _LOG_ROOT_TWO_PI - stirling(y)[0]
            if family == NEGATIVE_BINOMIAL:
                both = stirling(y + shape)
                own = stirling(shape)
                peak += both[0] - own[0] - 0.5 * math.log1p(y / shape)
                slope = -y / (y + shape) - 2 * shape * (both[1] - own[1])
        return Curve(y, shape, near, unit, extra), peak - drop, slope


@leaf
def at_nodes(family: Any, curve: Curve, offset: Any) -> tuple[Any, Any, Any]:
    """At lanes of offsets from `near`: the fall, d log p / d offset, and the rest of σ d/dσ."""
    y, shape, near, unit, extra = curve
    if family is None:
        residual = y - offset
        return 0.5 * offset * (offset - 2 * y), residual, residual * residual
    else:
        step = offset * unit
        u = at_least(near + step, 1e-100 * unit)
        fall, logs = _drop(family, y, shape, near, u, step)
        miss = (y - near) - step
        if family == POISSON:
            return fall, miss * unit / u, splat(0.0)
        if family == GAMMA:
            return fall, miss * (unit * shape) / (u * u), 2 * (fall + extra)
        if family > GAMMA:
            return fall, miss * unit * logs / u, 2 * (fall + extra)
        share = miss / (u + shape)
        return fall, share * (unit * shape) / u, 2 * shape * (logs + extra + share)


@leaf
def fall_at(family: Any, curve: Curve, offset: float) -> float:
    """Return the fall at one offset."""
    if family is None:
        return 0.5 * offset * (offset - 2 * curve.y)
    else:
        step = splat(offset * curve.unit)
        u = at_least(curve.near + step, 1e-100 * curve.unit)
        return float(number(_drop(family, curve.y, curve.shape, curve.near, u, step)[0]))


@leaf
def panel(family: Any, curve: Curve, offset: float, direction: float) -> tuple[float, float]:
    """From an offset outward: a length that one rule can cover, and a bound on the tail's width."""
    if family is None:
        z = abs(curve.y - offset)
        return _PANEL**2 / (math.sqrt(z * z + _PANEL**2) + z), 1.3 / max(z, 1.0)
    else:
        y, shape, near, unit, _ = curve
        u = max(near + offset * unit, 1e-100 * unit)
        slope = abs(y - near - offset * unit) / variance_at(family, shape, u)
        bend = (2 * shape * y / u if family == GAMMA else y) / (u * u)
        if family > GAMMA:
            # At y = 0 there is a cusp at u = 0, but so little of the integral lies that near it.
            u = max(u, 1e-12 * unit * (y == 0))
            power = family * _POWER
            slope = abs(y - u) / variance_at(family, shape, u)
            bend = (power * y / u + power - 1) / variance_at(family, shape, u)
        if family == NEGATIVE_BINOMIAL:
            bend *= shape / (u + shape) * (1 + u / (u + shape))
        length = _PANEL**2 / (math.sqrt(slope * slope + bend * _PANEL**2) + slope)
        if family != POISSON:
            room = u if family >= GAMMA else u + shape
            length = min(length, room * (_RATIO - 1 if direction > 0 else 1 - 1 / _RATIO))
        return max(length / unit, 1e-13 * abs(offset)), np.inf


@leaf
def tilted_fall(family: int, y: float, shape: float, tilt: float, u: float) -> float:
    """Return the drop from y to u, plus tilt × (u - y)."""
    u = max(u, 1e-200)
    base = y if y > 0 else 1.0
    if family > GAMMA:
        p = family * _POWER
        rise = (u ** (2 - p) - y ** (2 - p)) / (2 - p) + (y * u ** (1 - p) - y ** (2 - p)) / (p - 1)
        drop = shape * rise
    elif family == GAMMA:
        drop = shape * (math.log(u / y) + (y - u) / u)
    elif family == POISSON:
        drop = u - y - y * math.log(u / base)
    else:
        drop = (y + shape) * math.log1p((u - y) / (y + shape)) - y * math.log(u / base)
    return drop + tilt * (u - y)


@leaf
def least_tilted_fall(
    family: int, y: float, shape: float, tilt: float, low: float, high: float
) -> float:
    """Minimise that between two values of u. Its slope is zero where a quadratic is."""
    if family > GAMMA:
        # Here the slope rises up to a point, and so has at most one zero that is a minimum.
        p = family * _POWER
        below = 1e-30 * y
        above = p * y / (p - 1)
        for _ in range(50 if y > 0 else 0):
            u = math.sqrt(below * above)
            below, above = (u, above) if shape * (u - y) / u**p + tilt < 0 else (below, u)
        inner = tilted_fall(family, y, shape, tilt, min(max(above, low), high))
        outer = tilted_fall(family, y, shape, tilt, low), tilted_fall(family, y, shape, tilt, high)
        return min(inner, min(outer))
    a = 0.0 if family == POISSON else tilt / shape
    b = 1 + (0.0 if family == GAMMA else tilt)
    half = 0.5 * (b + math.copysign(math.sqrt(max(b * b + 4 * a * y, 0.0)), b))
    least = np.inf
    for u in (low, high, y / half, -half / a):
        if low <= u <= high:
            least = min(least, tilted_fall(family, y, shape, tilt, u))
    return least


@leaf
def _drop(family: int, y: float, shape: float, base: float, u: Any, step: Any) -> tuple[Any, Any]:
    """Return log p(y | base) - log p(y | u), and a part of it that the derivatives need."""
    if family > GAMMA:
        p = family * _POWER
        if base == 0:
            slope = shape * exp((1 - p) * log(u))
            return slope * u * (1 / (2 - p)), slope
        ratio = exp((1 - p) * _log_ratio(base, u, step))
        size = shape * base ** (1 - p)
        rise = (u * ratio - base) * (1 / (2 - p)) + (ratio - 1.0) * (y / (p - 1))
        return size * rise, size * ratio
    own = _log_ratio(base, u, step) if y > 0 else splat(0.0)
    if family == POISSON:
        return step - y * own, own
    if family == GAMMA:
        return shape * (own - (y / base) * step / u), own
    second = _log_ratio(base + shape, u + shape, step)
    return (y + shape) * second - y * own, second


@leaf
def _log_ratio(base: float, value: Any, step: Any) -> Any:
    """Return log(value / base), with what rounding took from a small `step` between them."""
    inverse = 1 / base
    ratio = value * inverse
    return log(ratio) + (step * inverse - (ratio - 1.0)) * at_least(2.0 - ratio, 0.0)
