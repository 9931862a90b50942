"""Scores of held-out totals, and what the scores allow one to say."""

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.arguments import tails
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.findings import BOUND, GROSS
from mmlr_bayes.held_out.split import Split

# With fewer, the t distribution of an error is too wide to say anything.
_LEAST_BLOCKS = 5
SCORES = ["lower", "upper", "crps", "miss"]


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
    return pd.DataFrame(np.column_stack([lower, upper, crps, miss]), columns=SCORES)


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
