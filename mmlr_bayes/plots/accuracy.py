"""A study's errors, coverage and time against the number of rows."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from mmlr_bayes._helpers.canvas import COLOURS, GREY, MARKERS, label_log_axis, legend, panels


def plot_convergence(table: pd.DataFrame, prob: float) -> Figure:
    """Draw a panel for each measure in a study's table."""
    labels = {
        "rmse": "RMSE of β",
        "bias": "root mean square bias of β",
        "coverage": f"coverage of {100 * prob:g}% intervals",
        "seconds": "seconds a fit",
    }
    figure, axes = panels(4, 2, 4.6, 2.9)
    entries: dict[str, Any] = {}
    for panel, (measure, label) in zip(axes, labels.items(), strict=True):
        for number, (name, part) in enumerate(table.groupby("estimator", sort=False)):
            style = {
                "color": COLOURS[number % len(COLOURS)],
                "marker": MARKERS[number % len(MARKERS)],
            }
            (entries[str(name)],) = panel.plot(part["n"], part[measure], ms=5, **style)
        panel.set(xlabel="rows", ylabel=label)
        if measure == "coverage":
            panel.axhline(prob, color=GREY, ls="--")
        elif (table[measure] > 0).any():
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            if table[measure].max() > 10 * table[measure].min():
                panel.yaxis.set_minor_formatter(NullFormatter())
        panel.set_xlim(table["n"].min() / 1.3, table["n"].max() * 1.3)
        label_log_axis(panel)
        panel.grid(alpha=0.25)
    legend(figure, entries)
    return figure
