"""Predictive intervals, and the split of the paper's σ̂²."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._options import tails
from mmlr_bayes._types import Floats
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.data.rows import RateError, Rows
from mmlr_bayes.estimators.rate_error import error_in_means
from mmlr_bayes.likelihood.moments import variance_parts
from mmlr_bayes.likelihood.sojourns import over_blocks, simulate_response


def predictive_interval(rows: Rows, draws: Floats, prob: float, rng: np.random.Generator) -> Floats:
    """Simulate each row under each parameter vector, and return the interval's two ends."""
    levels = tails(prob)
    # Far tails need more replicates than a short run has draws.
    wanted = int(np.clip(20 / levels[0], 2000, 200_000))
    draws = draws[np.arange(wanted) * len(draws) // wanted]
    result = np.empty((2, len(rows)))

    def work(where: slice, part: Rows, rng: np.random.Generator) -> None:
        result[:, where] = np.quantile(simulate_response(part, draws, rng), levels, axis=0)

    over_blocks(rows, len(draws), rng, work)
    return result


def with_zeros(values: Floats, running: pd.Series) -> Floats:
    """Spread the last axis over all rows, with zeros for those in which nothing accumulates."""
    if running.all():
        return values
    whole = np.zeros((*values.shape[:-1], len(running)), dtype=values.dtype)
    whole[..., running.to_numpy()] = values
    return whole


def widen_for_rates(
    table: pd.DataFrame, rows: Rows, error: RateError, theta: Floats, prob: float
) -> pd.DataFrame:
    """Add the rates' error to intervals for the mean, where the rates decide how a row ends.

    On rows like those that were fitted, the coefficients make up for that error instead.
    """
    unseen = np.flatnonzero(rows.spans.end == UNSEEN)
    centre, extra = table["estimate"].to_numpy(), np.zeros(len(rows))
    extra[unseen] = special.ndtri(tails(prob)[1]) * error_in_means(rows.take(unseen), error, theta)
    limits = {}
    for name, side in (("lower", -1), ("upper", 1)):
        if rows.layout.family.linear:
            limit = centre + side * np.hypot(table[name] - centre, extra)
        else:
            with np.errstate(all="ignore"):
                limit = centre * np.exp(
                    side * np.hypot(np.log(table[name] / centre), extra / centre)
                )
        limits[name] = np.where(extra > 0, limit, table[name])
    return table.assign(**limits)


def split_variance(rows: Rows, draws: Floats, prob: float) -> pd.DataFrame:
    """Summarise σ², the mean of r'Cr / t, and their sum over parameter vectors."""
    noise, spread = variance_parts(rows, draws)
    parts = np.column_stack([noise, spread, noise + spread])
    table = summarise(parts, tails(prob), ["noise", "sojourn randomness", "total"])
    return table.assign(share=(parts / parts[:, 2:]).mean(axis=0)).rename_axis("source")


def summarise(draws: Floats, levels: tuple[float, float], names: list[str]) -> pd.DataFrame:
    """Tabulate the mean, sd and central interval of each column."""
    lower, upper = np.quantile(draws, levels, axis=0)
    columns = {"estimate": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
    return pd.DataFrame(
        columns | {"lower": lower, "upper": upper}, pd.Index(names, name="parameter")
    )
