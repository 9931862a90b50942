"""The units' levels, in order."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mmlr_bayes._helpers.canvas import BLUE, GREY, ORANGE, legend, literal, panels
from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes.families.links import Link

# So many names fit on a page, and so many intervals side by side can be told apart.
_NAMED = 40
_DRAWN = 150


def plot_levels(table: pd.DataFrame, prob: float, link: Link) -> Figure:
    """Name a few units. Draw many as a curve, with the intervals of evenly spaced ones."""
    table = table.sort_values("estimate")
    count = len(table)
    name = literal(table.index.name)
    figure, (panel,) = panels(1, 1, 6.5, 1.2 + 0.2 * count if count <= _NAMED else 4.5)
    ranks = np.arange(1, count + 1)
    some = evenly(count, _DRAWN)
    limits = table["lower"].iloc[some], table["upper"].iloc[some]
    which = f" of {len(limits[0])} of the units" if count > _DRAWN else ""
    (points,) = panel.plot(
        table["estimate"], ranks, "o", color=BLUE, ms=4 if count <= _NAMED else 2
    )
    entries = {
        "estimate": points,
        f"{100 * prob:g}% interval{which}": panel.hlines(
            ranks[some], *limits, GREY, lw=1, zorder=1
        ),
        "a typical unit": panel.axvline(0, color=ORANGE, ls="--", lw=1),
    }
    panel.set_ylabel(name if count <= _NAMED else f"rank of {name}")
    if count <= _NAMED:
        labels = [text if len(text) <= 40 else f"{text[:39]}…" for text in map(str, table.index)]
        panel.set_yticks(ranks, list(map(literal, labels)))
    panel.set_xlabel("added to the log of each drift" if link.is_log else "added to each drift")
    panel.set_title(f"The levels of {count:,} units")
    legend(figure, entries)
    return figure
