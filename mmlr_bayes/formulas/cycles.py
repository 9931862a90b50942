"""The formula's `cycle`: a smooth term in the time of day or the day of the week."""

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_count
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.tables.times import clock_hours

HOURS = {"day": 24.0, "week": 168.0}


def cycle(dates: pd.Series, length: str, harmonics: int = 2) -> Floats:
    """Return the sines and cosines of each date's place in its day or its week."""
    if length not in HOURS:
        raise InputError(
            f"The second argument of cycle() is one of {listing(HOURS)}; got {length!r}."
        )
    check_count("harmonics", harmonics)
    if not isinstance(dates, pd.Series) or dates.dtype.kind != "M":
        raise InputError(
            "cycle() needs a column of dates, as in cycle(time, 'day'). For a number such as the "
            "hour, write np.sin(2 * np.pi * hour / 24) + np.cos(2 * np.pi * hour / 24)."
        )
    return waves(clock_hours(dates) / HOURS[length], harmonics)


def waves(turns: Floats, harmonics: int) -> Floats:
    """Return sin(2πk × turns) and cos(2πk × turns) for each harmonic k, as columns."""
    angles = 2 * np.pi * np.outer(turns % 1, np.arange(1, harmonics + 1))
    # Rounding makes a wave that is zero at every row exactly so.
    return np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(len(turns), -1).round(12)
