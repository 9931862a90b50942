"""Residuals against the duration and the fitted value."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mmlr_bayes._helpers.canvas import BLUE, GREY, ORANGE, legend, panels
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.likelihood.moments import response_variance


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
        for height in (-1, 0, 1):
            panel.axhline(height, color=GREY, lw=0.8, ls="--" if height else "-")
        if len(rows) >= 60:
            bins = [(values[part], residual[part]) for part in _bins(values)]
            at, mean, sd = np.transpose([(np.median(v), r.mean(), r.std()) for v, r in bins])
            bars = panel.errorbar(at, mean, sd, fmt="o", color=ORANGE, ms=4)
            entries["mean ± sd in bins (0 ± 1 expected)"] = bars
        panel.set(xlabel=label, ylabel="standardised residual")
    legend(figure, entries)
    return figure


def _bins(values: Floats) -> list[Mask]:
    """Cut into bins of about equal size that never part equal values, such as whole hours."""
    count = min(len(values) // 30, 10)
    distinct = np.unique(values)
    shares = np.arange(count) / count
    edges = distinct if len(distinct) <= 12 else np.quantile(values, shares, method="lower")
    codes = np.searchsorted(edges, values, side="right")
    return [codes == code for code in np.unique(codes)]
