"""The naive rivals, which predict a total by some *pace*: an amount over the time that it took.

The spread of each is that of its own errors on the fitted stretches, or rows if those are few.
"""

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.held_out.scores import score_draws
from mmlr_bayes.held_out.split import Split, Stretches

# Of so many errors, one lies beyond each limit of a 90% interval.
_LEAST_ERRORS = 20
# So many of their quantiles give a CRPS to a few parts in a thousand.
_QUANTILES = (np.arange(400) + 0.5) / 400


def pace_scores(
    name: str, split: Split, y: Floats, duration: Floats, fold: int, prob: float
) -> pd.DataFrame:
    """Score the "overall pace", the unit's "own pace" or its "last pace" on a fold's stretches."""
    fitted = split.fold != fold
    whole = split.stretches

    def predicted(part: Stretches) -> tuple[Floats, Mask]:
        """Also mark the stretches on which the rule may be judged."""
        unit = np.zeros(len(y), dtype=np.int64) if name == "overall pace" else split.unit
        pace = _average_pace(part, unit, y * fitted, duration * fitted)
        judged = fitted[part.first]
        if name == "last pace":
            earlier = _earlier(unit[part.first], judged, split.by == "next")
            paces = part.total(y[part.rows]) / part.total(part.length)
            pace = np.where(earlier >= 0, paces[earlier], pace)
            with_earlier = judged & (earlier >= 0)
            judged = with_earlier if with_earlier.sum() >= _LEAST_ERRORS else judged
        return pace * part.total(part.length), judged

    mean, judged = predicted(whole)
    past = whole
    past_mean = mean
    if judged.sum() < _LEAST_ERRORS:
        rows = split.order[fitted[split.order]]
        past = Stretches(rows=rows, bounds=np.arange(len(rows) + 1), length=duration[rows])
        past_mean, judged = predicted(past)
    misses = (past.total(y[past.rows]) - past_mean) / np.sqrt(past.total(past.length))
    errors = np.quantile(misses[judged], _QUANTILES)[:, None]

    held = np.flatnonzero(~fitted[whole.first])
    total = whole.total(y[whole.rows])
    root = np.sqrt(whole.total(whole.length))
    rng = fixed_rng()
    parts = (held[some] for some in blocks(len(held), 2000))
    tables = [score_draws(total[at], mean[at] + errors * root[at], prob, rng) for at in parts]
    return pd.concat(tables).assign(mean=mean[held]).set_axis(held)


def _average_pace(part: Stretches, unit: Ints, amount: Floats, time: Floats) -> Floats:
    """Take each stretch's pace from its unit's other rows, or from all if it has none."""
    own = unit[part.first]
    other_amount = np.bincount(unit, amount)[own] - part.total(amount[part.rows])
    other_time = np.bincount(unit, time)[own] - part.total(time[part.rows])
    enough = other_time > 1e-9 * time.sum()
    return np.where(
        enough, other_amount / np.where(enough, other_time, 1), amount.sum() / time.sum()
    )


def _earlier(unit: Ints, fitted: Mask, sees_newer: bool) -> Ints:
    """Find the earlier stretch of its unit whose pace each one takes, or -1. They are in order.

    Unless it `sees_newer` ones, a held-out stretch looks back to the last fitted one, however far
    that is. A fitted one then looks back by a like distance, so that their errors are alike.
    """
    order = np.argsort(unit, kind="stable")
    place = np.arange(len(order)) - np.searchsorted(unit[order], unit[order])
    back = np.ones(len(order), dtype=np.int64)
    if not sees_newer:
        counts = np.bincount(unit, fitted).astype(np.int64)[unit[order]]
        at_random = 1 + fixed_rng().integers(place.clip(1))
        back = np.where(fitted[order], at_random, place - counts + 1).clip(1)
    earlier = np.empty(len(order), dtype=np.int64)
    earlier[order] = np.where(back <= place, order[np.arange(len(order)) - back], -1)
    return earlier
