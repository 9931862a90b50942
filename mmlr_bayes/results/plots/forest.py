"""Estimates and intervals of several fits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mmlr_bayes.data.layout import Layout
from mmlr_bayes.results.plots.canvas import (
    COLOURS,
    MARKERS,
    label_log_axis,
    legend,
    literal,
    panels,
)


def _groups(layouts: list[Layout]) -> dict[tuple[str, str], dict[str, str]]:
    """Map each panel's title and axis label to its parameters and their tick labels."""
    groups: dict[tuple[str, str], dict[str, str]] = {}
    for layout in layouts:
        for term, cells in zip(layout.terms, layout.cells, strict=True):
            ticks = ["all"] * len(cells) if term in layout.shared else map(str, layout.states)
            names = [layout.names[cell] for cell in cells]
            groups.setdefault((term, "coefficient"), {}).update(zip(names, ticks, strict=True))
    for layout in layouts:
        ticks = map(str, layout.states) if layout.noise_by_state else ["all"]
        names = layout.names[layout.sigma]
        groups.setdefault(("σ", "σ (log scale)"), {}).update(zip(names, ticks, strict=True))
        for term, name in zip(layout.noise_terms, layout.names[layout.noise], strict=True):
            groups.setdefault(("noise", "slope of log σ"), {})[name] = term
    return groups


def plot_forest(
    summaries: dict[str, pd.DataFrame], layouts: list[Layout], truth: dict[str, float], prob: float
) -> Figure:
    """Draw a panel for each term, with a line for each state and fit."""
    groups = _groups(layouts)
    tallest = max(map(len, groups.values()))
    height = 1.3 + tallest * max(0.16 * len(summaries), 0.4)
    figure, axes = panels(len(groups), 4 if len(groups) != 5 else 3, 2.9, height)
    shifts = (np.arange(len(summaries)) - (len(summaries) - 1) / 2) * 0.7 / max(len(summaries), 2)
    entries: dict[str, Any] = {}
    for panel, ((title, label), ticks) in zip(axes, groups.items(), strict=True):
        places = np.arange(len(ticks))
        for number, (name, summary) in enumerate(summaries.items()):
            table, at = summary.reindex(list(ticks)), places + shifts[number]
            colour, marker = COLOURS[number % len(COLOURS)], MARKERS[number % len(MARKERS)]
            panel.hlines(at, table["lower"], table["upper"], color=colour, linewidth=2)
            (entries[name],) = panel.plot(table["estimate"], at, marker, color=colour, ms=5)
        if truth:
            known = [truth.get(name, np.nan) for name in ticks]
            entries["truth"] = panel.vlines(known, places - 0.42, places + 0.42, "k", ":", zorder=3)
        panel.set_yticks(places, [literal(tick) for tick in ticks.values()])
        panel.set(ylim=(len(ticks) - 0.5, -0.5), title=literal(title), xlabel=label, ylabel="state")
        if label.startswith("slope"):
            panel.set_ylabel("term")
        if label.startswith("σ"):
            label_log_axis(panel)
    figure.suptitle(f"Estimates with {100 * prob:g}% intervals")
    legend(figure, entries)
    return figure
