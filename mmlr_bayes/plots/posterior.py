"""Plots of a posterior: σ, and one row's sojourns."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mmlr_bayes._helpers.canvas import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    density,
    label_log_axis,
    legend,
    literal,
    panels,
)
from mmlr_bayes._helpers.display import number
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.likelihood.sojourns import posterior_sojourns


def plot_sigma(
    layout: Layout, draws: Floats, split: pd.DataFrame, paper: float | None, limit: bool
) -> Figure:
    """Draw σ's posterior beside the paper's σ̂, and the parts of the paper's σ̂²."""
    count = 1 + layout.family.has_sigma
    figure, axes = panels(count, count, 5.2, 3.2)
    if layout.family.has_sigma:
        comparable = paper if layout.family.normal else None
        legend(figure, _draw_sigma(axes[0], layout, draws, comparable, limit))
    _draw_split(axes[-1], split, paper, limit and layout.family.normal)
    return figure


def _draw_sigma(
    left: Any, layout: Layout, draws: Floats, paper: float | None, limit: bool
) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for place, name in enumerate(layout.names[layout.sigma]):
        grid, height = density(np.log(draws[:, layout.sigma][:, place]))
        colour = COLOURS[1 + place % (len(COLOURS) - 1)]
        label = f"posterior of {name.replace('sigma', 'σ', 1)}"
        entries[label] = left.fill_between(np.exp(grid), height, color=colour, alpha=0.6)
    if paper:
        entries[f"the paper's σ̂ = {number(paper**0.5)}"] = left.axvline(
            paper**0.5, color=ORANGE, lw=2
        )
    label_log_axis(left)
    left.set(xlabel="σ (log scale)", ylabel="density of log σ", ylim=(0, None))
    left.set_title("The noise: only its upper limit is known" if limit else "The noise")
    return entries


def _draw_split(right: Any, split: pd.DataFrame, paper: float | None, limit: bool) -> None:
    names = [*(name.replace(" ", "\n") for name in split.index[:-1]), "their sum"]
    values = split["estimate"].tolist()
    right.barh(names, values, color=[*[BLUE, GREY, COLOURS[2]][: len(names) - 1], "#555555"])
    right.hlines(names, split["lower"], split["upper"], color="k")
    ends = split["upper"].tolist()
    if paper:
        right.barh(["the paper's σ̂²"], [paper], color=ORANGE)
        values = [*values, paper]
        ends = [*ends, paper]
    for place, (value, end) in enumerate(zip(values, ends, strict=True)):
        text = f"at most {number(end)}" if limit and not place else number(value)
        right.annotate(text, (end, place), (4, 0), textcoords="offset points", va="center")
    right.invert_yaxis()
    right.set(xlabel="variance per unit of time", ylabel="source", xlim=(0, 1.18 * max(ends)))
    right.set_title("Where the paper's σ̂² comes from")


def plot_sojourns(row: Rows, draws: Draws, rng: np.random.Generator, name: str) -> Figure:
    """Draw histograms of one row's time in each state."""
    states = row.layout.states
    duration = row.duration[0]
    prior = row.sample_sojourns(rng, 20_000)[:, 0]
    posterior = posterior_sojourns(row, draws, rng)[0][:, 0]
    figure, axes = panels(len(states), 3, 3.4, 2.7)
    edges = np.linspace(0, duration, 31)
    entries: dict[str, Any] = {}
    for j, (panel, state) in enumerate(zip(axes, states, strict=True)):
        for label, values, colour in (("prior", prior, GREY), ("posterior", posterior, BLUE)):
            shares = np.histogram(np.minimum(values[:, j], duration), edges)[0] / len(values)
            entries[label] = panel.stairs(shares, edges, fill=True, color=colour, alpha=0.6)
        entries["prior mean"] = panel.axvline(row.sojourn_mean[0, j], color=ORANGE, ls="--")
        panel.set(title=f"state {literal(state)}", xlabel="time in the state", ylabel="probability")
    start = (*row.spans.scheme.ends.labels(states), "not seen")[row.spans.start[0]]
    end = (*row.spans.scheme.ends.labels(states), "not seen")[row.spans.end[0]]
    figure.suptitle(literal(f"Row {name}: duration {number(duration)}, start {start}, end {end}"))
    legend(figure, entries)
    return figure
