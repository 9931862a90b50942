"""Each state's drift against one column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mmlr_bayes._helpers.canvas import COLOURS, MARKERS, legend, literal, panels
from mmlr_bayes._helpers.types import State


def plot_drifts(
    values: pd.Series, table: pd.DataFrame, states: Sequence[State], response: str, prob: float
) -> Figure:
    """Draw bands along numbers, or intervals at labels. `table` runs through the states fastest."""
    figure, (panel,) = panels(1, 1, 6.4, 3.6)
    entries: dict[str, Any] = {}
    for j, state in enumerate(states):
        estimate, _, lower, upper = table[j :: len(states)].to_numpy().T
        colour = COLOURS[j % len(COLOURS)]
        if values.dtype.kind == "f":
            panel.fill_between(values, lower, upper, color=colour, alpha=0.2, lw=0)
            (entries[str(state)],) = panel.plot(values, estimate, color=colour)
        else:
            at = np.arange(len(values)) + 0.6 * ((j + 0.5) / len(states) - 0.5)
            marker = MARKERS[j % len(MARKERS)]
            (entries[str(state)],) = panel.plot(at, estimate, marker, color=colour, mfc="none")
            panel.vlines(at, lower, upper, color=colour, lw=2)
    if values.dtype.kind != "f":
        ticks = [
            literal(f"{value:.10g}" if isinstance(value, float) else value) for value in values
        ]
        panel.set_xticks(range(len(values)), ticks, rotation=45 * (len(values) > 8))
    panel.set(xlabel=literal(values.name), ylabel=literal(f"{response} per unit of time"))
    panel.set_title(f"Drift in each state, with {100 * prob:g}% intervals")
    legend(figure, entries)
    return figure
