"""Plots that hold a fit against its data."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mmlr_bayes._types import Floats
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.likelihood.moments import response_variance
from mmlr_bayes.results.checks import Replicates
from mmlr_bayes.results.plots.canvas import BLUE, GREY, ORANGE, density, legend, literal, panels

_REPLICATES = 40
# The 95% point of the Kolmogorov distribution.
_KOLMOGOROV = 1.358


def plot_predictive(replicates: Replicates, response: str) -> Figure:
    """Draw the densities of data and replicates, and the PIT's distance from uniform."""
    figure, (left, right) = panels(2, 2, 5.2, 3.3)
    entries: dict[str, Any] = {}
    shown = replicates.draws[:: -(-len(replicates.draws) // _REPLICATES)]
    if np.ptp(replicates.y) > 0:
        for values in shown:
            (entries["replicates"],) = left.plot(*density(values), color=BLUE, alpha=0.25, lw=0.8)
        (entries["observed"],) = left.plot(*density(replicates.y), color="k", lw=2)
        low, high = np.quantile(shown, [0.002, 0.998])
        left.set_xlim(min(low, replicates.y.min()), max(high, replicates.y.max()))
    left.set(xlabel=literal(response), ylabel="density", title="Data against predictive draws")

    name = "PIT" if replicates.pareto_k is None else "LOO-PIT"
    n, grid = len(replicates.pit), np.linspace(0, 1, 401)
    band = _KOLMOGOROV / np.sqrt(n)
    entries["95% band if calibrated"] = right.fill_between(
        grid, -band, band, color=GREY, alpha=0.3, lw=0
    )
    gap = np.searchsorted(np.sort(replicates.pit), grid, side="right") / n - grid
    (entries[name],) = right.plot(grid, gap, color=ORANGE)
    right.axhline(0, color=GREY, lw=0.8)
    right.set(xlabel=name, ylabel="empirical CDF − uniform", title="Calibration")
    legend(figure, entries)
    return figure


def plot_residuals(rows: Rows, theta: Floats) -> Figure:
    """Draw residuals over their predictive sd, with their mean and spread in bins."""
    fitted = rows.mean(theta)
    residual = (rows.y - fitted) / np.sqrt(response_variance(rows, theta))
    figure, axes = panels(2, 2, 5.2, 3.3)
    entries: dict[str, Any] = {}
    for panel, values, label in zip(
        axes, (rows.duration, fitted), ("duration", "fitted value"), strict=True
    ):
        entries["rows"] = panel.scatter(
            values, residual, 9, BLUE, alpha=min(1, 10 / len(rows) ** 0.5), lw=0
        )
        for level in (-1, 0, 1):
            panel.axhline(level, color=GREY, lw=0.8, ls="--" if level else "-")
        if len(rows) >= 60:
            bins = np.array_split(np.argsort(values), min(len(rows) // 30, 10))
            at, mean, sd = np.array(
                [
                    (np.median(values[part]), residual[part].mean(), residual[part].std())
                    for part in bins
                ]
            ).T
            entries["mean ± sd in bins (0 ± 1 expected)"] = panel.errorbar(
                at, mean, sd, fmt="o", color=ORANGE, ms=4
            )
        panel.set(xlabel=label, ylabel="standardised residual")
    legend(figure, entries)
    return figure
