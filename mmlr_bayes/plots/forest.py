"""Estimates and intervals of several fits."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mmlr_bayes._helpers.canvas import COLOURS, MARKERS, label_log_axis, legend, literal, panels
from mmlr_bayes.design.layout import Layout


class _Panel(NamedTuple):
    title: str
    xlabel: str
    ylabel: str
    positive: bool


def effect_panel(ticks: dict[str, str]) -> dict[_Panel, dict[str, str]]:
    """Give the states' effects one panel."""
    return {
        _Panel(
            title="average drift", xlabel="per unit of time", ylabel="state", positive=False
        ): ticks
    }


def parameter_panels(layouts: list[Layout]) -> dict[_Panel, dict[str, str]]:
    """Give each row of each block a panel, and map it to its parameters and their tick labels."""
    groups: dict[_Panel, dict[str, str]] = {}
    kinds = dict.fromkeys(name for layout in layouts for name in layout.blocks)
    for layout, block in (
        (lay, lay.blocks[k]) for k in kinds for lay in layouts if k in lay.blocks
    ):
        *outer, inner = block.dims or ("state",)
        titles = layout.labels[outer[0]] if outer else [block.meaning]
        logged = block.positive and block.name != "spread"  # A spread may be zero.
        xlabel = f"{block.meaning} (log scale)" if logged else block.meaning
        for title, cells in zip(titles, np.atleast_2d(block.cells), strict=True):
            shared = not block.dims or len(set(cells)) < len(cells)
            ticks = ["all"] * len(cells) if shared else map(str, layout.labels[inner])
            ylabel = inner.removeprefix("active_").replace("_", " ")
            panel = _Panel(title=title, xlabel=xlabel, ylabel=ylabel, positive=logged)
            names = (layout.names[k] for k in cells)
            groups.setdefault(panel, {}).update(zip(names, ticks, strict=True))
    return groups


def plot_forest(
    summaries: dict[str, pd.DataFrame],
    groups: dict[_Panel, dict[str, str]],
    truth: dict[str, float],
    prob: float,
) -> Figure:
    """Draw a panel for each term, with a line for each state and fit."""
    tallest = max(map(len, groups.values()))
    height = 1.3 + tallest * max(0.16 * len(summaries), 0.4)
    columns = 3 if len(groups) == 5 else 4
    width = 2.9 if len(groups) > 1 else 6
    figure, axes = panels(len(groups), columns, width, height)
    shifts = (np.arange(len(summaries)) - (len(summaries) - 1) / 2) * 0.7 / max(len(summaries), 2)
    entries: dict[str, Any] = {}
    for panel, ((title, xlabel, ylabel, positive), ticks) in zip(axes, groups.items(), strict=True):
        places = np.arange(len(ticks))
        for number, (name, summary) in enumerate(summaries.items()):
            table = summary.reindex(list(ticks))
            at = places + shifts[number]
            colour = COLOURS[number % len(COLOURS)]
            marker = MARKERS[number % len(MARKERS)]
            # A hollow marker leaves even the narrowest interval in sight.
            hollow = {"ms": 8, "mfc": "none", "mew": 0.8}
            (entries[name],) = panel.plot(table["estimate"], at, marker, color=colour, **hollow)
            panel.hlines(at, table["lower"], table["upper"], color=colour, linewidth=2.5, zorder=3)
        if truth:
            known = [truth.get(name, np.nan) for name in ticks]
            entries["truth"] = panel.vlines(known, places - 0.42, places + 0.42, "k", ":", zorder=3)
        panel.set_yticks(places, [literal(tick) for tick in ticks.values()])
        panel.set(ylim=(len(ticks) - 0.5, -0.5), title=literal(title), xlabel=xlabel, ylabel=ylabel)
        if positive:
            label_log_axis(panel)
    figure.suptitle(f"Estimates with {100 * prob:g}% intervals")
    legend(figure, entries)
    return figure
