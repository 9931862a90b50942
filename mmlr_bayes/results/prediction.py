"""Predictive intervals, and the split of the paper's σ̂²."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import tails
from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.rate_law import Pairs
from mmlr_bayes.chain.redrawn import redrawn
from mmlr_bayes.chain.tallies import tally_cov, tally_mean
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.derived import row_means
from mmlr_bayes.estimators.level_draws import LevelDraws
from mmlr_bayes.likelihood.moments import variance_parts
from mmlr_bayes.likelihood.sojourns import over_blocks, simulate_response

# Ten of the draws lie beyond each 95% limit.
_SPLIT_DRAWS = 400
_SPLIT_ROWS = 300
_AT_A_TIME = 200  # Rows or units, whose 4,000 draws then take 6 MB.


def predictive_interval(
    rows: Rows, draws: Pairs, levels: LevelDraws, prob: float, rng: np.random.Generator
) -> Floats:
    """Simulate each row under each of some flat draws, and return the interval's two ends."""
    ends = tails(prob)
    # Far tails need more replicates than a short run has draws.
    wanted = int(np.clip(20 / ends[0], 2000, 200_000))
    draws = draws.spread_to(wanted)
    result = np.empty((2, len(rows)))

    def work(where: slice, part: Rows, rng: np.random.Generator) -> None:
        y = simulate_response(*levels.joined(part, draws, rng), rng)
        result[:, where] = np.quantile(y, ends, axis=0)

    over_blocks(rows, wanted, rng, work)
    return result


def mean_draws(
    rows: Rows, draws: Pairs, levels: LevelDraws, rng: np.random.Generator | None
) -> Iterator[Floats]:
    """Give the rows' expected responses under flat draws and their levels, some rows at a time."""
    for where in list(blocks(len(rows), _AT_A_TIME)) or [slice(0)]:
        part, pairs = levels.joined(rows.take(where), draws, rng)
        yield np.hstack([each.at(pairs) for each in row_means(part)])


def mean_levels(draws: Pairs, levels: LevelDraws, units: Ints) -> Floats:
    """Average some units' levels over flat draws."""
    parts = (levels.moments(draws, units[at])[0] for at in blocks(len(units), _AT_A_TIME))
    return np.concatenate([np.empty(0), *(part.mean(axis=0) for part in parts)])


def level_table(
    draws: Pairs, levels: LevelDraws, prob: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Summarise every fitted unit's level over flat draws."""
    ends = tails(prob)
    units = np.arange(levels.count)
    parts = (levels.draw(draws, units[at], rng) for at in blocks(len(units), _AT_A_TIME))
    return pd.concat([summarise(part, ends, [""] * part.shape[1]) for part in parts])


def with_zeros(values: Floats, running: pd.Series) -> Floats:
    """Spread the last axis over all rows, with zeros for those in which nothing accumulates."""
    if running.all():
        return values
    whole = np.zeros((*values.shape[:-1], len(running)), dtype=values.dtype)
    whole[..., running.to_numpy()] = values
    return whole


def split_variance(rows: Rows, draws: Pairs, prob: float) -> pd.DataFrame:
    """Summarise σ², the mean of r'Cr / t, any levels' part and their sum over flat draws."""
    paired = draws.rates is not None and rows.level is None
    sources = _paired(rows, draws) if paired else variance_parts(rows, draws.theta)
    parts = np.column_stack([*sources, sources.sum(axis=0)])
    names = ["noise", "sojourn randomness", "levels"][: len(sources)]
    table = summarise(parts, tails(prob), [*names, "total"])
    return table.assign(share=(parts / parts[:, -1:]).mean(axis=0)).rename_axis("source")


def _paired(rows: Rows, draws: Pairs) -> Floats:
    """Each draw's rates need their own moments, so some of the rows measure what those change."""
    theta, rates, law, _ = draws.spread_to(min(len(draws.theta), _SPLIT_DRAWS))
    assert law
    assert rates is not None
    few = rows.take(evenly(len(rows), _SPLIT_ROWS))
    many = redrawn(few.spans, law, rates)
    marks = rows.layout.marks
    amounts = few.amounts(theta)
    centre = np.median(theta, axis=0)
    m = few.spans.n_states
    amounts[..., :m] -= amounts[..., :1].copy()  # A common level would leave rounding error.
    cov = tally_cov(many, marks).reshape(*amounts.shape, -1)
    spread = np.einsum("dna,dnab,dnb->dn", amounts, cov, amounts).clip(0)
    mean, sigma, time = few.given(theta, tally_mean(many, marks).reshape(amounts.shape))
    noise = np.empty(spread.shape)
    for k, own_time in enumerate(np.broadcast_to(time, (*spread.shape, time.shape[-1]))):
        fixed, exposure = rows.layout.family.noise_parts(mean[k], spread[k], own_time)
        noise[k] = fixed + (sigma[k] ** 2 * exposure).sum(axis=1)
    own = np.mean([noise, spread] / few.weight_time, axis=2)
    whole, some = (variance_parts(part, centre[None]) for part in (rows, few))
    return np.asarray(own * np.where(some > 0, whole, 1) / np.where(some > 0, some, 1))


def summarise(draws: Floats, levels: tuple[float, float], names: list[str]) -> pd.DataFrame:
    """Tabulate the mean, sd and central interval of each column."""
    lower, upper = np.quantile(draws, levels, axis=0)
    columns = {"estimate": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
    columns |= {"lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))
