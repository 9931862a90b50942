"""Scores of held-out totals, the naive forecasts to beat, and what the scores allow one to say."""

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.arguments import tails
from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.findings import BOUND, GROSS
from mmlr_bayes.held_out.split import Split, Stretches

# Of so many errors, one lies beyond each limit of a 90% interval.
_LEAST_ERRORS = 20
# So many of their quantiles give a CRPS to a few parts in a thousand.
_QUANTILES = (np.arange(400) + 0.5) / 400
# With fewer, the t distribution of an error is too wide to say anything.
_LEAST_BLOCKS = 5


def score_draws(y: Floats, draws: Floats, prob: float, rng: np.random.Generator) -> pd.DataFrame:
    """Give each total its limits, its CRPS and whether it is a `miss`, from (draw, total).

    A count that equals a limit is inside, so for `miss` such ties are broken at random.

    The CRPS is E|X - y| - E|X - X'| / 2, for two independent draws X and X' (Gneiting and Raftery,
    2007).
    """
    draws = np.sort(draws, axis=0)
    count = len(draws)
    ends = tails(prob)
    lower, upper = np.quantile(draws, ends, axis=0)
    # This is half the mean distance between two different draws.
    apart = (2 * np.arange(count) - count + 1) @ draws / (count * (count - 1))
    rank = (draws < y).mean(axis=0) + (draws == y).mean(axis=0) * rng.random(len(y))
    crps = np.abs(draws - y).mean(axis=0) - apart
    miss = (rank < ends[0]) | (rank > ends[1])
    return pd.DataFrame({"lower": lower, "upper": upper, "crps": crps, "miss": miss})


def naive_scores(
    split: Split, y: Floats, duration: Floats, fold: int, own: bool, prob: float
) -> pd.DataFrame:
    """Predict a fold's stretches by the fitted rows' total over their time, or the unit's `own`.

    The spread is that of the same rule's errors on the fitted stretches, or rows if those are few.
    """
    fitted = split.fold != fold
    whole = split.stretches
    unit = split.unit if own else np.zeros(len(y), dtype=np.int64)
    amounts = np.bincount(unit, y * fitted)
    times = np.bincount(unit, duration * fitted)

    def predicted(part: Stretches) -> tuple[Floats, Floats, Floats]:
        """Leave a fitted stretch out of its own pace. Also give its total, and root length."""
        total = part.total(y[part.rows])
        length = part.total(part.length)
        k = unit[part.first]
        counted = fitted[part.first]
        left = times[k] - counted * part.total(duration[part.rows])
        enough = left > 1e-9 * times.sum()
        pace = (amounts[k] - counted * total) / np.where(enough, left, 1)
        return np.where(enough, pace, amounts.sum() / times.sum()) * length, total, np.sqrt(length)

    past: Mask = fitted[whole.first]
    rows = np.flatnonzero(fitted)
    singles = Stretches(rows, np.arange(len(rows) + 1), duration[rows])
    mean, total, root = predicted(whole.take(past) if past.sum() >= _LEAST_ERRORS else singles)
    errors = np.quantile((total - mean) / root, _QUANTILES)[:, None]
    rng = fixed_rng()
    mean, total, root = predicted(whole.take(~past))
    parts = blocks(len(total), 2000)
    tables = [score_draws(total[at], mean[at] + errors * root[at], prob, rng) for at in parts]
    return pd.concat(tables, ignore_index=True).assign(mean=mean).set_axis(np.flatnonzero(~past))


def blocks_of(split: Split, first: Ints) -> Ints:
    """Number the stretches that may be dependent. In a few long series, neighbours may be."""
    if split.block is not None and len(np.unique(split.block[first])) >= _LEAST_BLOCKS:
        return np.asarray(pd.factorize(split.block[first])[0])
    count = max(int(np.sqrt(len(first))), min(len(first), 30))
    return np.arange(len(first)) * count // len(first)


def mean_error(values: Floats, block: Ints) -> float:
    """Return the standard error of a mean, allowing for dependence within blocks.

    This is the cluster-robust error, with the usual factor G / (G - 1) for G blocks.
    """
    spare = block.max()
    if not spare:
        return np.nan
    sums = group_sums(values - values.mean(), block)
    return float(np.linalg.norm(sums) * np.sqrt(1 + 1 / spare) / len(values))


def is_sure(values: Floats, block: Ints) -> bool:
    """Tell whether a mean's 95% interval leaves out zero."""
    return bool(abs(values.mean()) > _reach(block) * mean_error(values, block))


def _reach(block: Ints) -> float:
    return float(special.stdtrit(max(block.max(), 1), 0.975))


def judge_intervals(miss: Floats, block: Ints, prob: float) -> str:
    """Say "too narrow", "too wide" or "right", or nothing if the totals cannot tell."""
    claimed = 1 - prob
    share = miss.mean()
    error = np.fmax(mean_error(miss, block), np.sqrt(claimed * prob / len(miss)))
    sure = abs(share - claimed) > _reach(block) * error
    odds = share / max(1 - share, 1e-9) / (claimed / prob)
    if sure and not 1 / GROSS < odds < GROSS:
        return "too narrow" if odds > 1 else "too wide"
    # "Right" must rule out twice the odds of a miss.
    doubled = 2 * claimed / (1 + claimed)
    error = np.fmax(error, np.sqrt(doubled * (1 - doubled) / len(miss)))
    return "right" if share + BOUND * error < doubled else ""
