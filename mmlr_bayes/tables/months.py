"""Time that is counted in calendar months or quarters, whose lengths differ."""

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats

_MONTHS_IN = {"month": 1, "quarter": 3}
# A weekend and a holiday move a month's first or last working day by up to three days.
_SHIFT = 3

MEAN_MONTH = pd.Timedelta(days=365.25 / 12)

DRIFT = 0.15
"""The most by which a whole step of `month_steps` can differ from the change in `month_count`."""


def months_in(time_unit: str | None) -> int | None:
    """Return the months in a calendar unit of time. Any other unit has a fixed length."""
    return _MONTHS_IN.get(str(time_unit).strip().lower().removesuffix("s"))


def month_count(dates: pd.Series) -> Floats:
    """Count the months since the year 0, by the dates' own clock. Each day is a share of one."""
    local = dates.dt.tz_localize(None)
    days = local.dt.day - 1 + (local - local.dt.normalize()) / pd.Timedelta(days=1)
    return np.asarray(_whole(local) + days / local.dt.days_in_month, dtype=float)


def month_steps(dates: pd.Series) -> Floats:
    """Count the months from each date to the next.

    The count is whole between the same day of two months. If most steps are monthly, it is whole
    between their first few days too, and between their last few.
    """
    day = dates.dt.day.to_numpy()
    opens = day <= 1 + _SHIFT
    closes = day >= dates.dt.days_in_month.to_numpy() - _SHIFT
    whole = np.diff(_whole(dates))
    steps = np.diff(month_count(dates))
    same = (np.diff(day) == 0) & (whole > 0)
    alike = same | (((opens[1:] & opens[:-1]) | (closes[1:] & closes[:-1])) & (whole > 0))
    is_monthly = 2 * alike.sum() > np.sum(steps > 0)
    return np.where(alike if is_monthly else same, whole, steps)


def _whole(dates: pd.Series) -> Floats:
    return np.asarray(12 * dates.dt.year + dates.dt.month - 1, dtype=float)
