"""The share in each state over time: seen against expected."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mmlr_bayes._helpers.canvas import COLOURS, GREY, MARKERS, legend, literal, panels
from mmlr_bayes._helpers.types import State
from mmlr_bayes.rates.shares import Curve


def plot_shares(
    curves: Sequence[Curve], states: Sequence[State], prob: float, remark: str
) -> Figure:
    """Draw a panel for each starting state, and in it a colour for each state."""
    figure, axes = panels(len(curves), 3, 3.8, 3.3)
    entries: dict[str, Any] = {}
    for panel, curve in zip(axes, curves, strict=True):
        for j, state in enumerate(states):
            colour = COLOURS[j % len(COLOURS)]
            marker = MARKERS[j % len(MARKERS)]
            limits = curve.time, curve.lower[:, j], curve.upper[:, j]
            if len(curve.time) > 1:
                panel.fill_between(*limits, color=colour, alpha=0.2, lw=0)
                panel.plot(curve.time, curve.expected[:, j], color=colour)
            else:
                panel.vlines(*limits, color=colour, alpha=0.2, lw=14)
                panel.plot(curve.time, curve.expected[:, j], "_", color=colour, ms=22, mew=1.5)
            seen = curve.seen[:, j]
            (entries[str(state)],) = panel.plot(curve.time, seen, marker, color=colour, ms=4)
        panel.set(
            title=literal(f"Starting in {states[curve.start]} ({curve.runs:,} runs)"),
            xlabel="time since the run began",
            ylabel="share in each state",
            xlim=(0, 1.05 * curve.time.max()),
            ylim=(0, 1),
        )
    entries[f"seen (points), with a {100 * prob:g}% band"] = Patch(color=GREY, alpha=0.4, lw=0)
    entries["expected by the rates"] = Line2D([], [], color="k")
    if remark:
        figure.suptitle(remark, fontsize="small")
    legend(figure, entries)
    return figure
