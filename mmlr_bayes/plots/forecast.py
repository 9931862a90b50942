"""A forecast as time goes on."""

from collections.abc import Hashable, Sequence
from typing import Any

from matplotlib.figure import Figure

from mmlr_bayes._helpers.canvas import COLOURS, legend, literal, panels
from mmlr_bayes._helpers.types import Floats, State

_DASHES = ("-", "--", "-.", ":")


def plot_forecast(
    times: Floats,
    total: Floats,
    shares: Floats,
    scenarios: Sequence[Hashable],
    states: Sequence[State],
    label: str,
    prob: float,
    time_label: str,
) -> Figure:
    """Draw a panel for the total and one for each state, and in each a colour for each scenario.

    The arrays hold the estimate and its two limits, by time and scenario.
    """
    count = 1 + len(states) * (len(states) > 1)
    figure, axes = panels(count, 2 if count == 4 else 3, 3.8, 2.9)
    entries: dict[str, Any] = {}
    for k, panel in enumerate(axes):
        for s, name in enumerate(scenarios):
            centre, lower, upper = shares[:, :, s, k - 1] if k else total[:, :, s]
            colour = COLOURS[s % len(COLOURS)]
            dashes = _DASHES[s % len(_DASHES)]
            panel.fill_between(times, lower, upper, color=colour, alpha=0.2, lw=0)
            (entries[str(name)],) = panel.plot(times, centre, dashes, color=colour)
        panel.set(xlabel=literal(time_label), xlim=(0, times[-1]))
        if k:
            title = literal(f"State: {states[k - 1]}")
            panel.set(title=title, ylabel="share of the rows", ylim=(0, 1))
        else:
            panel.set(title=f"Running total, with {100 * prob:g}% bands", ylabel=literal(label))
    if len(scenarios) > 1:
        legend(figure, entries)
    return figure
