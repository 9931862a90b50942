"""Each parameter's draws, as ArviZ shows them."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mmlr_bayes._helpers.canvas import BLUE, COLOURS, arviz_on, legend, literal, panels
from mmlr_bayes._helpers.types import Floats, Mask


def _posterior(theta: Floats) -> xr.Dataset:
    """Our own names for the variables keep users' labels out of xarray and ArviZ."""
    coords = {"chain": range(theta.shape[0]), "draw": range(theta.shape[1])}
    return xr.Dataset(
        {f"p{k}": (tuple(coords), theta[..., k]) for k in range(theta.shape[2])}, coords
    )


def _label(axes: list[Any], names: list[str], x: str, y: str) -> None:
    for panel, name in zip(axes, names, strict=True):
        panel.set_title(literal(name), fontsize="medium")
        panel.set_xlabel(x, fontsize="medium")
        panel.set_ylabel(y, fontsize="medium")


def plot_traces(names: list[str], theta: Floats, diverging: Mask) -> Figure:
    """Draw each parameter's trace and, with several chains, their ranks beside it."""
    each = 1 + (len(theta) > 1)
    figure, axes = panels(each * len(names), 4, 3.2, 1.8)
    posterior = _posterior(theta)
    groups = {"posterior": posterior}
    stats = {"diverging": (("chain", "draw"), diverging)}
    groups["sample_stats"] = xr.Dataset(stats, posterior.coords)
    colours = [COLOURS[chain % len(COLOURS)] for chain in range(len(theta))]
    style: dict[str, Any] = {"aes": {"color": ["chain"], "overlay": ["chain"]}, "colours": colours}
    traces = dict(zip(posterior, axes[::each], strict=True))
    arviz_on(traces, "plot_trace", groups, visuals={"trace": {"width": 0.4, "alpha": 0.7}}, **style)
    _label(axes[::each], names, "draw", "value")
    if each == 2:
        ranks = dict(zip(posterior, axes[1::2], strict=True))
        style |= {"visuals": {"remove_axis": False}, "stats": {"ecdf_pit": {"n_simulations": 200}}}
        arviz_on(ranks, "plot_rank", groups, **style)
        _label(axes[1::2], ["ranks"] * len(names), "fractional rank", "Δ ECDF")
    entries = {f"chain {k}": Line2D([], [], color=colour) for k, colour in enumerate(colours)}
    if diverging.any():
        entries["divergence"] = Line2D([], [], color="k", marker="|", ls="")
    legend(figure, entries)
    return figure


def plot_densities(names: list[str], theta: Floats) -> Figure:
    """Draw each parameter's histogram, for draws that are no chain."""
    figure, axes = panels(len(names), 4, 3.2, 1.8)
    for panel, values in zip(axes, theta[0].T, strict=True):
        panel.hist(values, 25, density=True, color=BLUE)
    _label(axes, names, "value", "density")
    figure.suptitle("A Laplace fit has no chain to trace. These are its draws.")
    return figure
