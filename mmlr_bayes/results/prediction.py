"""Predict rows from a fit: their means, their intervals, and draws of their responses."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_choice, tails
from mmlr_bayes._helpers.randomness import Stream
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Seed
from mmlr_bayes.checks.dependence import check_long_rows
from mmlr_bayes.checks.registry import announce
from mmlr_bayes.checks.units import check_lengths
from mmlr_bayes.design.design import row_labels
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.derived import row_means
from mmlr_bayes.likelihood.sojourns import over_blocks, predictive_draws, simulate_response
from mmlr_bayes.results.fitted import Fitted
from mmlr_bayes.results.trees import dataset
from mmlr_bayes.results.unpaired import widen_for_rates

if TYPE_CHECKING:
    import xarray as xr

_AT_A_TIME = 200  # Rows, whose 4,000 draws then take 6 MB.


def predict(fitted: Fitted, new: Any, prob: float, seed: Seed, interval: str) -> pd.DataFrame:
    """Do the work of `Fit.predict`."""
    check_choice("interval", interval, ("response", "mean"))
    rows, running = _new_rows(fitted, new, of_response=interval == "response")
    rng = fitted.rng(Stream.PREDICTIONS, seed)
    if interval == "response":
        limits = _limits_of_response(fitted, rows, prob, rng)
    elif rows.level is not None:
        limits = _limits_of_mean_with_levels(fitted, rows, prob, rng)
    else:
        limits = _limits_of_mean(fitted, rows, prob)
    values = _with_zeros(np.vstack([fitted.mean(rows), limits]), running)
    return pd.DataFrame(values.T, running.index, ["mean", "lower", "upper"])


def predict_draws(fitted: Fitted, new: Any, seed: Seed) -> xr.DataArray:
    """Do the work of `Fit.predict_draws`."""
    rows, running = _new_rows(fitted, new, of_response=True)
    rng = fitted.rng(Stream.PREDICTIONS, seed)
    draws = fitted.levels.for_rows(rows, fitted.paired_draws, rng)
    y = _with_zeros(predictive_draws(rows, draws, rng), running)
    return dataset({"y": y}, {"obs": row_labels(running.index)})["y"]


def residuals(fitted: Fitted) -> pd.Series:
    """Return each row's response less its mean. That mean is 0 for a row that was set aside."""
    design = fitted.design
    rows, running = design.new_rows(None)
    values = _with_zeros(rows.y - fitted.mean(rows), running)
    if design.aside:
        values[~running.to_numpy()] = design.aside.y
    return pd.Series(values, running.index, name="residual")


def _new_rows(fitted: Fitted, new: Any, *, of_response: bool) -> tuple[Rows, pd.Series]:
    """Read the rows as `Design.new_rows` does, and warn of lengths that are suspect."""
    rows, running = fitted.design.new_rows(new)
    if new is not None and rows.latent:
        announce(check_lengths(rows))
    if new is not None and of_response:
        announce(check_long_rows(fitted.survey, fitted.fixed_rate_estimates, rows))
    return rows, running


def _limits_of_response(
    fitted: Fitted, rows: Rows, prob: float, rng: np.random.Generator
) -> Floats:
    """Simulate each row under each draw, and take the quantiles."""
    ends = tails(prob)
    # Far tails need more replicates than a short run has draws.
    wanted = int(np.clip(20 / ends[0], 2000, 200_000))
    draws = fitted.paired_draws.flat.spread_to(wanted)
    levels = fitted.levels
    result = np.empty((2, len(rows)))

    def work(where: slice, part: Rows, rng: np.random.Generator) -> None:
        y = simulate_response(part, levels.for_rows(part, draws, rng), rng)
        result[:, where] = np.quantile(y, ends, axis=0)

    over_blocks(rows, wanted, rng, work)
    return result


def _limits_of_mean(fitted: Fitted, rows: Rows, prob: float) -> Floats:
    table = fitted.derive_all(row_means(rows), prob)
    if fitted.unpaired and rows.latent:
        uncertain = replace(rows, rate_error=fitted.design.rows.rate_error)
        table = widen_for_rates(table, uncertain, fitted.estimates, prob)
    return np.asarray(table[["lower", "upper"]].to_numpy().T)


def _limits_of_mean_with_levels(
    fitted: Fitted, rows: Rows, prob: float, rng: np.random.Generator
) -> Floats:
    """Take quantiles over draws with their levels, some rows at a time."""
    flat = fitted.paired_draws.flat
    limits = []
    for where in list(blocks(len(rows), _AT_A_TIME)) or [slice(0)]:
        part = rows.take(where)
        draws = fitted.levels.for_rows(part, flat, rng)
        means = np.hstack([each.at(draws) for each in row_means(part)])
        limits.append(np.quantile(means, tails(prob), axis=0))
    return np.hstack(limits)


def _with_zeros(values: Floats, running: pd.Series) -> Floats:
    """Spread the last axis over all rows, with zeros for those in which nothing accumulates."""
    if running.all():
        return values
    whole = np.zeros((*values.shape[:-1], len(running)), dtype=values.dtype)
    whole[..., running.to_numpy()] = values
    return whole
