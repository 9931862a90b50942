"""Whether a state holds for a whole period, as a cause that the check of the mean tries first."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.periods import count_periods, uneven
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.omitted import MeanTests

# The periods in the shortest row: a year may be a row of half-years, quarters or months.
_DIVISORS = np.array([1, 2, 3, 4, 6, 12])
# Where other things are amiss too, the misfit is the period's to within a quarter.
_NEAR = 0.25
_ERRORS = 3.0
# A lump that is left must explain less than this share of what the period does.
_LEFT = 0.5
# One lump can mimic a period. It wins if it explains so many rows' variance more, or two errors.
_BEATEN = 4.0


class Periodic(NamedTuple):
    """The `rows` under a `period`, which may be None, and the `change` in their means."""

    period: float | None
    rows: Rows
    change: Floats
    p_value: float


def likelier_period(
    rows: Rows, pilot: Floats, tests: MeanTests, lumps: Floats, alpha: float
) -> Periodic | None:
    """Find another `period` that explains a misfit, and leaves little for the columns `lumps`."""
    spans = rows.spans
    step = possible_period(rows)
    if spans.scheme.discrete or not (step or (rows.latent and spans.scheme.period)):
        return None

    def tried(period: float | None) -> tuple[Periodic, float, float, float]:
        other = replace(rows, spans=replace(spans, scheme=replace(spans.scheme, period=period)))
        # The pilot is biased if this period is right, so take a step from it.
        move = MeanTests(other.take(slice(None)), pilot).by_time.coefficients
        beta = pilot + rows.layout.link.limited(move)
        change = other.mean(beta) - rows.mean(beta)
        amount, error, p_value, gain = np.ravel(tests.omitted(change[:, None], lumps[:, :0]))
        return (
            Periodic(period=period, rows=other, change=change, p_value=p_value),
            amount,
            error,
            gain,
        )

    trials = [tried(step)]
    # The misfit grows with the period, so shorter ones are tried until one is too short.
    for divisor in _DIVISORS[1:]:
        if step and trials[-1][0].p_value < alpha and 0 < trials[-1][1] < 1:
            trials.append(tried(float(f"{step / divisor:.4g}")))
    found, amount, error, gain = min(trials, key=lambda trial: abs(trial[1] - 1))
    if found.p_value >= alpha:
        return None
    left = tests.omitted(lumps, found.change[:, None])
    rival = (left.gain * (left.p_value < alpha)).max()
    single = tests.omitted(lumps, lumps[:, :0]).gain.max()
    beaten = single - gain > _BEATEN * np.mean(tests.by_variance.residual**2)
    near = abs(amount - 1) < max(_NEAR, _ERRORS * error)
    return found if near and rival < _LEFT * gain and not beaten else None


def possible_period(rows: Rows) -> float | None:
    """Find the longest step of which all durations are multiples. Only months may be unequal."""
    scheme = rows.spans.scheme
    duration = rows.duration
    if not rows.latent or scheme.ends.exact or scheme.period:
        return None
    for guess in duration.min() / _DIVISORS[:4]:
        shortest = duration[duration < 1.15 * duration.min()].mean() * guess / duration.min()
        step = float(f"{duration.sum() / count_periods(duration, shortest).sum():.4g}")
        if not uneven(duration, step).any() and duration.max() < 1000 * step:
            return step
    return None
