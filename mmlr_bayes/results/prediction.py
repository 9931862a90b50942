"""Predictive intervals, and the split of the paper's σ̂²."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mmlr_bayes._options import tails
from mmlr_bayes._threads import blocks
from mmlr_bayes._types import Floats
from mmlr_bayes.data.rows import Rows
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


def split_variance(rows: Rows, draws: Floats, prob: float) -> pd.DataFrame:
    """Summarise σ², the mean of r'Cr / t, and their sum over parameter vectors."""
    layout, levels = rows.layout, tails(prob)
    beta = draws[:, layout.cells]
    spread = np.zeros(len(draws))
    if rows.latent:
        n, k, m = len(rows), *layout.cells.shape
        form = np.zeros((k * k, m * m))
        for part in blocks(n, 10_000):
            x = rows.x[part]
            outer = (x[:, :, None] * x[:, None] / rows.duration[part, None, None]).reshape(
                -1, k * k
            )
            form += outer.T @ rows.spans.cov[part].reshape(-1, m * m) / n
        centred = beta - beta[..., :1]
        square = form.reshape(k, k, m, m)
        spread = np.einsum("dia,ijab,djb->d", centred, square, centred, optimize=True)
    shares = rows.noise_time / rows.duration[:, None]
    exposure = shares.mean(axis=0)
    if layout.noise_terms:
        slopes = draws[:, layout.noise]
        exposure = np.array([np.exp(2 * rows.z @ slope) @ shares for slope in slopes]) / len(rows)
    noise = (draws[:, layout.sigma] ** 2 * exposure).sum(axis=1)
    parts = np.column_stack([noise, spread, noise + spread])
    table = summarise(parts, levels, ["noise", "sojourn randomness", "total"])
    return table.assign(share=(parts / parts[:, 2:]).mean(axis=0)).rename_axis("source")


def summarise(draws: Floats, levels: tuple[float, float], names: list[str]) -> pd.DataFrame:
    """Tabulate the mean, sd and central interval of each column."""
    lower, upper = np.quantile(draws, levels, axis=0)
    columns = {"estimate": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
    return pd.DataFrame(
        columns | {"lower": lower, "upper": upper}, pd.Index(names, name="parameter")
    )
