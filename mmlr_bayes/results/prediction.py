"""Predict rows from a fit: their means, their intervals, and draws of their responses."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_choice, check_probability, resolve_seed, tails
from mmlr_bayes._helpers.randomness import Stream
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints, Seed
from mmlr_bayes.checks.dependence import check_long_rows
from mmlr_bayes.checks.registry import announce
from mmlr_bayes.checks.units import check_lengths
from mmlr_bayes.design.design import row_labels
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.new_rows import Following, NewRows, read_new_rows
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.derived import row_means
from mmlr_bayes.likelihood.sojourns import over_blocks, predictive_draws, simulate_response
from mmlr_bayes.options import names_of
from mmlr_bayes.predicting.plan import plan_rows
from mmlr_bayes.predicting.totals import draw_totals
from mmlr_bayes.results.fitted import Fitted
from mmlr_bayes.results.trees import dataset
from mmlr_bayes.results.unpaired import widen_for_rates
from mmlr_bayes.tables.columns import (
    as_frame,
    column,
    gather,
    has_column,
    require_complete,
    sorted_codes,
)

if TYPE_CHECKING:
    import xarray as xr

_AT_A_TIME = 200  # Rows, whose 4,000 draws then take 6 MB.
_MEAN_DRAWS = 1000  # `Derived.at` uses all of so many, even if each needs a chain of its own.
_COLUMNS = ["mean", "lower", "upper"]


def predict(fitted: Fitted, new: Any, prob: float, seed: Seed, interval: str) -> pd.DataFrame:
    """Do the work of `Fit.predict`, row by row."""
    check_choice("interval", interval, ("response", "mean"))
    found = _new_rows(fitted, new, Following(one_path=False), of_response=interval == "response")
    rows = found.rows
    rng = fitted.rng(Stream.PREDICTIONS, seed)
    if interval == "response" and fitted.history and fitted.history.lingers:
        values = _totals(fitted, found, np.arange(len(rows)), prob, rng)
    else:
        values = np.vstack([fitted.mean(rows), _limits(fitted, rows, interval, prob, rng)])
    return pd.DataFrame(_with_zeros(values, found.running).T, found.running.index, _COLUMNS)


def predict_totals(
    fitted: Fitted, new: Any, by: Any, prob: float, seed: Seed, interval: str
) -> pd.DataFrame:
    """Do the work of `Fit.predict`, for the totals by some columns."""
    check_choice("interval", interval, ("response", "mean"))
    check_probability("prob", prob)
    lines, labels = _lines(fitted, new, names_of(by))
    following = Following(one_path=True, lines=lines)
    found = _new_rows(fitted, new, following, of_response=interval == "response")
    lines = lines if new is None else lines[found.running.to_numpy()]
    running, total = np.unique(lines, return_inverse=True)

    values = np.zeros((3, len(labels)))
    rng = fitted.rng(Stream.PREDICTIONS, seed)
    if interval == "response":
        values[:, running] = _totals(fitted, found, total, prob, rng)
    else:
        values[:, running] = _expected_totals(fitted, found.rows, total, prob, rng)
    return pd.DataFrame(values.T, labels, _COLUMNS)


def predict_draws(fitted: Fitted, new: Any, seed: Seed) -> xr.DataArray:
    """Do the work of `Fit.predict_draws`."""
    found = _new_rows(fitted, new, Following(one_path=True), of_response=True)
    rows = found.rows
    rng = fitted.rng(Stream.PREDICTIONS, seed)
    draws = fitted.paired_draws
    # The user may add up any of the rows.
    total = np.zeros(len(rows), dtype=np.int64)
    plan = plan_rows(rows, found.timeline, fitted.history, total) if len(rows) else None
    if plan and (plan.steps or plan.walked.any()):
        predictor = fitted.predictor(draws.flat, rng)
        kept = draw_totals(predictor, rows, plan, np.arange(len(rows)), lambda _, y: y, rng).kept
        y = kept.T.reshape(*draws.shape, len(rows))
    else:
        y = predictive_draws(rows, fitted.levels.for_rows(rows, draws, rng), rng)
    running = found.running
    return dataset({"y": _with_zeros(y, running)}, {"obs": row_labels(running.index)})["y"]


def residuals(fitted: Fitted) -> pd.Series:
    """Return each row's response less its mean. That mean is 0 for a row that was set aside."""
    design = fitted.design
    rows, running, _ = read_new_rows(design, None)
    values = _with_zeros(rows.y - fitted.mean(rows), running)
    if design.aside:
        values[~running.to_numpy()] = design.aside.y
    return pd.Series(values, running.index, name="residual")


def _new_rows(fitted: Fitted, new: Any, following: Following, *, of_response: bool) -> NewRows:
    """Read the rows, and warn of lengths that are suspect."""
    found = read_new_rows(fitted.design, new, following)
    if new is not None and found.rows.latent:
        announce(check_lengths(found.rows))
    if new is not None and of_response:
        announce(check_long_rows(fitted.survey, fitted.fixed_rate_estimates, found.rows))
    return found


def _lines(fitted: Fitted, new: Any, names: tuple[Hashable, ...]) -> tuple[Ints, pd.Index]:
    """Number the rows by their values in some columns, and give each number's label."""
    frame = fitted.design.data if new is None else as_frame(new)
    if not names:
        raise InputError("⟦by⟧ names no column. To predict single rows, leave it out.")
    found = [
        fitted.origin.column(name, "the totals")
        if new is None and fitted.origin and not has_column(frame, name)
        else column(frame, name, "the totals")
        for name in names
    ]
    table = gather(frame, found)
    require_complete(table, "Fill them in or remove those rows.")
    codes = np.column_stack([sorted_codes(values)[0] for _, values in table.items()])
    _, firsts, lines = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    labels = table.iloc[firsts].set_index(list(table.columns)).index
    return lines.ravel(), labels


def _draws_for(fitted: Fitted, prob: float) -> Draws:
    """Far tails need more replicates than a short run has draws."""
    return fitted.paired_draws.flat.spread_to(int(np.clip(20 / tails(prob)[0], 2000, 200_000)))


def _totals(
    fitted: Fitted, found: NewRows, total: Ints, prob: float, rng: np.random.Generator
) -> Floats:
    """Return the mean and the limits of each total of the responses."""
    rows = found.rows
    if not len(rows):
        return np.empty((3, 0))
    plan = plan_rows(rows, found.timeline, fitted.history, total)

    def limits(numbers: Ints, draws: Floats) -> Floats:
        return np.asarray(np.quantile(draws, tails(prob), axis=1).T)

    predictor = fitted.predictor(_draws_for(fitted, prob), rng)
    drawn = draw_totals(predictor, rows, plan, total, limits, rng)
    mean = np.bincount(total, fitted.mean(rows)) + np.bincount(total[plan.row], drawn.shift)
    return np.vstack([mean.clip(rows.layout.link.least_drift), drawn.kept.T])


def _expected_totals(
    fitted: Fitted, rows: Rows, total: Ints, prob: float, rng: np.random.Generator
) -> Floats:
    """Do the same for the totals of the rows' means."""
    flat = fitted.paired_draws.flat.spread_to(_MEAN_DRAWS)
    seed = resolve_seed(rng)
    sums = np.zeros((total.max(initial=-1) + 1, len(flat)))
    for where in blocks(len(rows), _AT_A_TIME):
        part = rows.take(where)
        draws = fitted.levels.by_seed(part, flat, seed)
        np.add.at(sums, total[where], np.hstack([each.at(draws) for each in row_means(part)]).T)
    return np.vstack(
        [np.bincount(total, fitted.mean(rows)), np.quantile(sums, tails(prob), axis=1)]
    )


def _limits(
    fitted: Fitted, rows: Rows, interval: str, prob: float, rng: np.random.Generator
) -> Floats:
    """Return the limits of rows that are each taken alone."""
    if interval == "response":
        return _limits_of_response(fitted, rows, prob, rng)
    if rows.level is not None:
        return _limits_of_mean_with_levels(fitted, rows, prob, rng)
    return _limits_of_mean(fitted, rows, prob)


def _limits_of_response(
    fitted: Fitted, rows: Rows, prob: float, rng: np.random.Generator
) -> Floats:
    """Simulate each row under each draw, and take the quantiles."""
    ends = tails(prob)
    draws = _draws_for(fitted, prob)
    levels = fitted.levels
    result = np.empty((2, len(rows)))

    def work(where: slice, part: Rows, rng: np.random.Generator) -> None:
        y = simulate_response(part, levels.for_rows(part, draws, rng), rng)
        result[:, where] = np.quantile(y, ends, axis=0)

    over_blocks(rows, len(draws), rng, work)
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
