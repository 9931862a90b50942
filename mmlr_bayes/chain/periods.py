"""Rows in which a state holds for a whole period.

The chain runs on as ever, but is read only as each period begins. A row's end is the state of the
period after it, and a jump is a change from one reading to the next. A row of n periods gives each
an nth of its duration, so months need not be equal.
"""

from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.eigen import SojournMoments
from mmlr_bayes.chain.setups import Setups
from mmlr_bayes.errors import InputError, listing, name_rows

# With so many periods in a row, the first one's share is far below any estimate's error.
_MOST_PERIODS = 10_000
# Rounding grows with the number of periods, and here it is still under a millionth of a total.
_LONGEST_HORIZON = 1_000_000
# February is a tenth short of a month of 31 days, and a year is a quarter short of twelve of them.
_SLACK = 0.095
_SLACK_A_PERIOD = 0.015
_MOST_SLACK = 0.25


def count_periods(duration: Any, period: float) -> Any:
    """Round lengths of time to numbers of periods."""
    return np.floor(duration / period + 0.5).astype(np.int64)


def uneven(duration: Floats, period: float) -> Mask:
    """Mark the lengths that are no whole number of periods, even if those are months."""
    count = np.floor(duration / period + 0.5)
    slack = np.minimum(_SLACK + _SLACK_A_PERIOD * count, _MOST_SLACK)
    return np.asarray(np.abs(duration / period - count) > slack * (count > 0))


def check_periods(duration: Floats, period: float, index: pd.Index | None = None) -> None:
    """Require rows to last whole periods."""
    bad = uneven(duration, period)
    if bad.any():
        raise InputError(
            f"With ⟦period={period:g}⟧ each row must last a whole number of periods, but the "
            f"duration is {listing(np.unique(duration[bad]), 3)} at {name_rows(bad, index)}. Give "
            "the period in the durations' unit, which makes a month 30.44 if they are days. Or "
            "correct or remove those rows."
        )
    long = duration > _MOST_PERIODS * period
    if long.any():
        raise InputError(
            f"⟦period={period:g}⟧ makes over {_MOST_PERIODS:,} periods of "
            f"{name_rows(long, index)}. So short a period changes nothing, so leave it out."
        )


def check_horizon(horizon: float, period: float | None) -> None:
    """Require the same of a horizon."""
    if period and _LONGEST_HORIZON * period < horizon < np.inf:
        raise InputError(
            f"The horizon is {horizon:g}, but with ⟦period={period:g}⟧ it can be at most "
            f"{_LONGEST_HORIZON:,} periods. For a total without end, make it infinite."
        )
    if period and np.isfinite(horizon) and uneven(np.array([horizon]), period).any():
        raise InputError(
            f"The horizon is {horizon:g}, but with ⟦period={period:g}⟧ it must be a whole number "
            f"of periods, such as {max(round(horizon / period), 1) * period:g}."
        )


def stay_gains(phases: int) -> Floats:
    """Count a period for the phase in which it begins, shape (phases, from, to)."""
    return np.eye(phases)[:, :, None] * np.ones(phases)


def _arguments(
    setups: Setups, kind: Ints, duration: Floats, period: float, gains: Floats
) -> tuple[Any, Any, Any, Ints, Floats]:
    parts = setups.generators, setups.chain, setups.first, setups.last, kind, duration
    arrays = [np.require(part, requirements=["C", "W"]) for part in parts]
    periods = count_periods(duration, period).clip(1)
    return tuple(arrays[:4]), arrays[4], arrays[5], periods, np.array(gains, dtype=float, order="C")


def period_moments(
    setups: Setups, kind: Ints, duration: Floats, period: float, gains: Floats, order: int
) -> SojournMoments:
    """Return the moments of the rows' sums of `gains`, which are by (tally, from, to)."""
    from mmlr_bayes.chain.kernels.periods import sum_periods  # numba is slow to import.

    n = len(kind)
    count = len(gains)
    log_prob = np.zeros(n)
    means = np.zeros((n, count))
    products = np.zeros((n if order == 2 else 0, count, count))
    sum_periods(*_arguments(setups, kind, duration, period, gains), log_prob, means, products)
    return SojournMoments(log_prob, means, products)


def period_draws(
    setups: Setups,
    kind: Ints,
    duration: Floats,
    period: float,
    marks: Floats,
    rng: np.random.Generator,
    draws: int,
) -> tuple[Floats, Ints]:
    """Draw the time in each phase and the counts of `marks` (draw, row, tally), and the ends."""
    from mmlr_bayes.chain.kernels.periods import draw_periods  # numba is slow to import.

    phases = setups.first.shape[1]
    gains = np.concatenate([stay_gains(phases), marks])
    tallies = np.zeros((draws, len(kind), len(gains)))
    ends = np.zeros((draws, len(kind)), np.int64)
    if len(kind):
        draw_periods(rng, *_arguments(setups, kind, duration, period, gains), tallies, ends)
    tallies[..., :phases] *= (duration / count_periods(duration, period).clip(1))[:, None]
    return tallies, ends
