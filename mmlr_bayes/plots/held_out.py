"""Held-out totals against their predictions, and the states in which they ended."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mmlr_bayes._helpers.canvas import BLUE, GREY, ORANGE, legend, literal, panels
from mmlr_bayes._helpers.numerics import evenly

# More points only hide each other.
_MOST_POINTS = 3000
# So many fit above one panel.
_TITLE_LETTERS = 50


def plot_held_out(
    fits: dict[str, tuple[pd.DataFrame, pd.DataFrame]], response: str, prob: float
) -> Figure:
    """Draw a line of panels for each fit, from its `rows` and its `shares`."""
    each = 2 if any(len(shares) > 1 for _, shares in fits.values()) else 1
    tallest = max(len(shares) for _, shares in fits.values())
    figure, axes = panels(each * len(fits), each, 5.0, max(3.6, 1 + 0.2 * tallest))
    entries: dict[str, Any] = {}
    for k, (name, (rows, shares)) in enumerate(fits.items()):
        entries |= _draw_totals(axes[each * k], rows, response, prob)
        held = rows["y"].between(rows["lower"], rows["upper"]).mean()
        title = f"{100 * prob:g}% intervals hold {held:.0%} of {len(rows):,} totals"
        label = f"{textwrap.fill(name, _TITLE_LETTERS)}\n" if len(fits) > 1 else ""
        axes[each * k].set_title(literal(label + title), fontsize="medium")
        if k:  # Fits are compared by eye only if their scales are the same.
            axes[each * k].sharex(axes[0])
            axes[each * k].sharey(axes[0])
        if each == 2 and len(shares):
            entries |= _draw_shares(axes[2 * k + 1], shares)
        elif each == 2:
            axes[2 * k + 1].set_axis_off()
    axes[0].autoscale()
    figure.set_layout_engine("constrained", h_pad=0.12)
    legend(figure, entries)
    return figure


def _draw_totals(panel: Any, rows: pd.DataFrame, response: str, prob: float) -> dict[str, Any]:
    rows = rows.iloc[evenly(len(rows), _MOST_POINTS)]
    entries = {}
    inside = rows["y"].between(rows["lower"], rows["upper"]).to_numpy()
    alpha = min(0.9, 16 / len(rows) ** 0.5)
    for word, colour, marker, part in (
        ("inside", BLUE, "o", inside),
        ("outside", ORANGE, "^", ~inside),
    ):
        points = rows["mean"][part], rows["y"][part]
        panel.scatter(*points, 14, colour, marker=marker, alpha=alpha, lw=0)
        (entries[f"{word} its {100 * prob:g}% interval"],) = panel.plot([], marker, color=colour)
    entries["real = predicted"] = panel.axline((rows["mean"].mean(),) * 2, slope=1, color="k", lw=1)
    panel.set(xlabel=literal(f"predicted total of {response}"), ylabel="real total")
    return entries


def _draw_shares(panel: Any, shares: pd.DataFrame) -> dict[str, Any]:
    places = np.arange(len(shares))
    panel.barh(places, shares["seen"], 0.7, color=GREY, alpha=0.6)
    marks = panel.vlines(shares["expected"], places - 0.4, places + 0.4, color="#009E73", lw=2.5)
    panel.set_yticks(places, [literal(f"{start} → {state}") for start, state in shares.index])
    panel.set(
        xlabel="share of those with that start",
        xlim=(0, 1.01),
    )
    panel.set_title("The state at the end", fontsize="medium")
    panel.invert_yaxis()
    return {"share seen": Patch(color=GREY, alpha=0.6, lw=0), "share expected": marks}
