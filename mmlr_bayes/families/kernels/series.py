"""Stirling's series, and the series in the Tweedie density."""

import math

from mmlr_bayes._helpers.jit import leaf
from mmlr_bayes._helpers.types import Floats

# Past this many expected amounts, the series equals its normal limit to ten digits.
_MANY = 1e12


@leaf
def stirling(x: float) -> tuple[float, float]:
    """Return the error of Stirling's formula for log Γ(x), and its derivative."""
    far = x
    product = 1.0
    harmonic = 0.0
    while far < 8:
        product *= far
        harmonic += 1 / far
        far += 1
    r = 1 / (far * far)
    error = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / far
    slope = -r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    if far > x:
        log_far = math.log(far)
        log_x = math.log(x)
        error += (far - 0.5) * log_far - (x - 0.5) * log_x - (far - x) - math.log(product)
        slope += log_far - log_x - 0.5 / far + 0.5 / x - harmonic
    return error, slope


@leaf
def tweedie_peak(y: float, shape: float, power: float) -> tuple[float, float]:
    """Return the log-density of y if its mean is y too, and σ d/dσ of that.

    The variance is mean^power / `shape`. The sum is over the number j of gamma amounts. Its terms
    lie in a smooth hump round the expected number, so a wide hump needs only every so many.
    """
    if y == 0:
        return 0.0, 0.0
    alpha = (2 - power) / (power - 1)
    expected = shape * y ** (2 - power) / (2 - power)
    if not 0 < expected < _MANY:
        return 0.5 * math.log(alpha * expected / (2 * math.pi * (1 + alpha))) - math.log(y), -1.0
    stride = max(math.floor(0.5 * math.sqrt(expected / (1 + alpha))), 1) * 1.0
    middle = max(math.floor(expected + 0.5), 1) * 1.0
    top = _term(middle, expected, alpha)
    mass = 1.0
    excess = middle - expected
    for step in (stride, -stride):
        j = middle + step
        while j >= 1:
            weight = math.exp(_term(j, expected, alpha) - top)
            mass = mass + weight
            excess = excess + weight * (j - expected)
            j = j + step
            if not weight > 1e-17 * mass:
                break
    peak = top + math.log(mass * stride * math.sqrt(alpha) / (2 * math.pi)) - math.log(y)
    return peak, -2 * (1 + alpha) * excess / mass


@leaf
def _term(j: float, expected: float, alpha: float) -> float:
    """The log of a Poisson probability times a gamma density, without their large parts."""
    deviance = j * math.log1p((j - expected) / expected) - (j - expected)
    return -(1 + alpha) * deviance - stirling(j)[0] - stirling(j * alpha)[0]


@leaf
def tweedie_peaks(y: Floats, shape: Floats, power: float, found: Floats) -> None:
    """Fill the two lines of `found` with those results."""
    for row in range(len(y)):
        found[0, row], found[1, row] = tweedie_peak(y[row], shape[row], power)
