"""Signs that a log does not say what its columns claim."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.chain.periods import uneven
from mmlr_bayes.errors import name_rows, warn
from mmlr_bayes.tables.columns import numbers

# A log is regular if this share of its steps are whole numbers of the usual one. By chance, under
# half are. The second share must be the usual step itself, as it is if so many records remain.
_WHOLE = 0.75
_SINGLE = 0.25
# Fewer equal steps may be chance, unless they are nearly all that there are.
_ENOUGH = 10


def warn_of_copies(records: pd.DataFrame, keys: list[Hashable], amount: Hashable) -> None:
    """Equal amounts at one time may be one record that was entered twice."""
    values = numbers(records[amount])
    again = records.duplicated([*keys, amount]).to_numpy() & np.isfinite(values) & (values != 0)
    if not again.any():
        return
    remedy = "pass ⟦drop_repeats=True⟧"
    if (again & ~records.duplicated().to_numpy()).any():
        remedy = "remove them from the log"  # They differ in some other column.
    warn(
        f"The time and the amount of another record are repeated at "
        f"{name_rows(again, records.index)}. These amounts, {values[again].sum():,.10g} in all, "
        f"were added to the records that were kept. If they are copies, {remedy}."
    )


def warn_of_gaps(length: Floats, usable: Mask, index: pd.Index) -> None:
    """In a regular log, a long step means records, and so amounts, are missing."""
    steps = length[usable]
    # Where gaps are common, the median is one of them.
    for usual in np.quantile(steps, [0.1, 0.5], method="lower") if len(steps) else ():
        usual = np.median(steps[np.abs(steps / usual - 1) < 0.15])
        whole = ~uneven(steps, usual)
        single = whole & (steps < 1.5 * usual)
        long = usable & (length > 1.5 * usual)
        recurs = single.mean() >= (_SINGLE if single.sum() >= _ENOUGH else _WHOLE)
        if long.any() and whole.mean() >= _WHOLE and recurs:
            most = steps[single].max()
            # A limit that was rounded down would skip every step.
            limit = f"{most:g}" if float(f"{most:g}") >= most * (1 - 1e-9) else f"{1.01 * most:.3g}"
            warn(
                f"The usual step lasts {usual:g}, but those from {name_rows(long, index)} are "
                "longer. If records are missing there, so are their amounts: pass "
                f"⟦max_gap={limit}⟧ to skip them."
            )
            return


def warn_of_resets(meter: Floats, usable: Mask, index: pd.Index, name: Hashable) -> None:
    """A total that otherwise only rises has been reset, or has rolled over, where it falls."""
    series = np.append(0, np.cumsum(~usable))
    before = pd.Series(meter).groupby(series).ffill().to_numpy()[:-1]
    change = np.where(usable, meter[1:] - before, 0)
    rises = change > 0
    falls = change < 0
    if falls.sum() > max(1, rises.sum() / 20):
        # Frequent falls are resets only if they undo more than any one step adds.
        falls &= (-change > change[rises].max(initial=0)) & (meter[1:] < before / 2)
    if falls.any() and rises.sum() > (change < 0).sum():
        first = falls.argmax()
        warn(
            f"The total {name!r} rises, but falls at {name_rows(falls, index[1:])} (from "
            f"{before[first]:g} to {meter[first + 1]:g}). If the meter was reset there, y is "
            "wrong: correct the readings, or give each run of the meter a unit of its own."
        )
