"""Tables that sum up draws: of any quantities, and of the parts of the paper's σ̂²."""

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import tails
from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.redrawn import redrawn
from mmlr_bayes.chain.tallies import tally_cov, tally_mean
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.likelihood.moments import variance_parts

# Ten of the draws lie beyond each 95% limit.
_SPLIT_DRAWS = 400
_SPLIT_ROWS = 300


def split_variance(rows: Rows, draws: Draws, prob: float) -> pd.DataFrame:
    """Summarise σ², the mean of r'Cr / t, any levels' part and their sum over flat draws."""
    paired = draws.rates is not None and rows.level is None
    sources = _paired(rows, draws) if paired else variance_parts(rows, draws.theta)
    parts = np.column_stack([*sources, sources.sum(axis=0)])
    names = ["noise", "sojourn randomness", "levels"][: len(sources)]
    table = summarise(parts, prob, [*names, "total"])
    return table.assign(share=(parts / parts[:, -1:]).mean(axis=0)).rename_axis("source")


def _paired(rows: Rows, draws: Draws) -> Floats:
    """Each draw's rates need their own moments, so some of the rows measure what those change."""
    draws = draws.spread_to(min(len(draws), _SPLIT_DRAWS))
    theta = draws.theta
    assert draws.law
    assert draws.rates is not None
    few = rows.take(evenly(len(rows), _SPLIT_ROWS))
    many = redrawn(few.spans, draws.law, draws.rates)
    marks = rows.layout.marks
    amounts = few.amounts(theta)
    centre = np.median(theta, axis=0)
    m = few.spans.n_states
    amounts[..., :m] -= amounts[..., :1].copy()  # A part common to all drifts leaves rounding.
    cov = tally_cov(many, marks).reshape(*amounts.shape, -1)
    spread = np.einsum("dna,dnab,dnb->dn", amounts, cov, amounts).clip(0)
    mean, sigma, time = few.given(theta, tally_mean(many, marks).reshape(amounts.shape))
    noise = np.empty(spread.shape)
    for k, own_time in enumerate(np.broadcast_to(time, (*spread.shape, time.shape[-1]))):
        fixed, exposure = rows.layout.family.noise_parts(mean[k], spread[k], own_time)
        noise[k] = fixed + (sigma[k] ** 2 * exposure).sum(axis=1)
    own = np.mean([noise, spread] / few.weight_time, axis=2)
    whole = variance_parts(rows, centre[None])
    some = variance_parts(few, centre[None])
    return np.asarray(own * np.where(some > 0, whole, 1) / np.where(some > 0, some, 1))


def summarise(draws: Floats, prob: float, names: list[str] | None = None) -> pd.DataFrame:
    """Tabulate the mean, sd and central interval of each column."""
    lower, upper = np.quantile(draws, tails(prob), axis=0)
    columns = {"estimate": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
    columns |= {"lower": lower, "upper": upper}
    return pd.DataFrame(columns, None if names is None else pd.Index(names, name="parameter"))
