"""Rows in which a state holds for a whole period.

The chain is read only as each period begins, whether it runs on in between or is discrete. A row's
end is the state of the period after it, and a jump is a change from one reading to the next. A row
of n periods gives each an nth of its duration, so months need not be equal.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.eigen import SojournMoments
from mmlr_bayes.chain.setups import Setups
from mmlr_bayes.errors import InputError, listing, name_rows, plain

# With so many periods in a row, the first one's share is far below any estimate's error.
_MOST_PERIODS = 10_000
# Rounding grows with the number of periods, and here it is still under a millionth of a total.
_LONGEST_HORIZON = 1_000_000
# February is a tenth short of a month of 31 days, and a year is a quarter short of twelve of them.
_SLACK = 0.095
_SLACK_A_PERIOD = 0.015
_MOST_SLACK = 0.25


def period_length(period: Any) -> float:
    """Require a positive number."""
    is_number = isinstance(period, Real) and not isinstance(period, bool | np.timedelta64)
    if not (is_number and 0 < float(period) < np.inf):
        raise InputError(
            "⟦period⟧ must be the length of one period, as a positive number in the unit of the "
            f"durations, such as 1 for months or 30.44 for days; got {plain(period)!r}."
        )
    return float(period)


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


class ByPeriod(NamedTuple):
    """Rows with their `counts` of periods. `steps` has a discrete chain's matrices, or is empty."""

    setups: Setups
    steps: Floats
    kind: Ints
    duration: Floats
    counts: Ints


def _arguments(rows: ByPeriod, gains: Floats) -> tuple[Any, Any, Any, Ints, Floats]:
    setups = rows.setups
    parts = setups.generators, rows.steps, setups.chain, setups.first, setups.last
    arrays = [np.require(part, requirements=["C", "W"]) for part in parts]
    kind = np.require(rows.kind, requirements=["C", "W"])
    duration = np.require(rows.duration, requirements=["C", "W"])
    return tuple(arrays), kind, duration, rows.counts, np.array(gains, dtype=float, order="C")


def period_moments(rows: ByPeriod, gains: Floats, order: int) -> SojournMoments:
    """Return the moments of the rows' sums of `gains`, which are by (tally, from, to)."""
    from mmlr_bayes.chain.kernels.periods import sum_periods  # numba is slow to import.

    n = len(rows.kind)
    count = len(gains)
    log_prob = np.zeros(n)
    means = np.zeros((n, count))
    products = np.zeros((n if order == 2 else 0, count, count))
    sum_periods(*_arguments(rows, gains), log_prob, means, products)
    return SojournMoments(log_prob, means, products)


def period_draws(
    rows: ByPeriod,
    marks: Floats,
    rng: np.random.Generator,
    draws: int,
) -> tuple[Floats, Ints]:
    """Draw the time in each phase and the counts of `marks` (draw, row, tally), and the ends."""
    from mmlr_bayes.chain.kernels.periods import draw_periods  # numba is slow to import.

    phases = rows.setups.first.shape[1]
    gains = np.concatenate([stay_gains(phases), marks])
    tallies = np.zeros((draws, len(rows.kind), len(gains)))
    ends = np.zeros((draws, len(rows.kind)), np.int64)
    if len(rows.kind):
        draw_periods(rng, *_arguments(rows, gains), tallies, ends)
    tallies[..., :phases] *= (rows.duration / rows.counts)[:, None]
    return tallies, ends
