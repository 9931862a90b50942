"""Figures that stand apart from pyplot's global state, and the style they share."""

import io
import textwrap
import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mmlr_bayes._helpers.types import Floats

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
ORANGE = COLOURS[0]
BLUE = COLOURS[1]
GREY = "#999999"
MARKERS = "osD^vPX"
# The inches that `panels` leaves for a legend.
_LEGEND_LINE = 0.3


class NotebookFigure(Figure):
    """A figure that Jupyter shows once, as the value of a cell."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    """Make a grid of `count` axes, each of the given size in inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = NotebookFigure((max(width * columns, 6), height * rows + 0.5), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(label: Any) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(label).replace("$", r"\$")


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """Put one legend below the panels, in as many columns as fit, and make room for its lines."""
    room = 0.96 * figure.bbox.width
    longest = max(len(str(label)) for label in entries)
    most = min(len(entries), int(figure.get_figwidth() / 2))
    layouts = [(columns, longest) for columns in range(most, 0, -1)]
    layouts += [(1, letters) for letters in range(min(longest, 200) - 1, 19, -10)]
    for columns, letters in layouts:
        for tried in figure.legends[:]:
            tried.remove()
        labels = [
            literal(textwrap.fill(label, letters) if len(label) > letters else label)
            for label in map(str, entries)
        ]
        box = figure.legend(
            entries.values(), labels, loc="outside lower center", ncols=columns, frameon=False
        ).get_window_extent()
        if box.width <= room:
            break
    figure.set_figheight(figure.get_figheight() + max(box.height / figure.dpi - _LEGEND_LINE, 0))


def density(values: Floats) -> tuple[Floats, Floats]:
    """Return a grid and ArviZ's kernel density on it."""
    from arviz_stats.base import array_stats

    if np.ptp(values) <= 1e-12 * np.abs(values).max():  # ArviZ cannot smooth one value.
        width = 1e-3 * (abs(values[0]) or 1)
        return values[0] + width * np.arange(-1, 2), np.array([0, 1 / width, 0])
    with np.errstate(all="ignore"):
        grid, height, _ = array_stats.kde(values, bw="silverman")
    return grid, height


def label_log_axis(panel: Any) -> None:
    """Make the x axis logarithmic, with plain numbers at a density that suits its range."""
    panel.set_xscale("log")
    low, high = panel.get_xlim()
    decades = np.log10(high / low)
    if decades < 1:
        panel.xaxis.set_major_locator(MaxNLocator(4))
    else:
        subs = (1, 3) if decades < 2.5 else (1,)
        panel.xaxis.set_major_locator(LogLocator(subs=subs, numticks=6))
    panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    panel.xaxis.set_minor_formatter(NullFormatter())


def arviz_on(
    axes: dict[Any, Any],
    plot: str,
    groups: dict[str, Any],
    *,
    aes: dict[str, Any],
    colours: list[str] | None = None,
    visuals: dict[str, Any] | None = None,
    **options: Any,
) -> None:
    """Have an `arviz_plots` function draw each variable on our own axes, and not through pyplot."""
    import arviz_plots
    import xarray as xr

    data = next(iter(groups.values()))
    if "overlay_ppc" in aes:
        data = data.assign_coords(chain=[0], draw=range(data.sizes["draw"]))
        data = data.stack(sample=("chain", "draw"))
    figure = next(iter(axes.values())).figure
    viz = xr.DataTree.from_dict(
        {
            "/": xr.Dataset({"figure": np.array(figure, dtype=object)}),
            "plot": xr.Dataset(
                {name: np.array(panel, dtype=object) for name, panel in axes.items()}
            ),
        }
    )
    styles = {"color": colours} if colours else {}
    collection = arviz_plots.PlotCollection(data, viz, aes=aes, backend="matplotlib", **styles)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", module="arviz")
        warnings.filterwarnings("ignore", ".*(discrete|binary)", UserWarning)
        tree = xr.DataTree.from_dict(groups)
        visuals = {"title": False} | (visuals or {})
        getattr(arviz_plots, plot)(tree, plot_collection=collection, visuals=visuals, **options)
