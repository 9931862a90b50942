"""The data against their replicates, and the PIT against its band."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mmlr_bayes._helpers.canvas import (
    BLUE,
    GREY,
    ORANGE,
    arviz_on,
    label_log_axis,
    legend,
    literal,
    panels,
)
from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.checks.replicates import GRID, Coverage, Replicates, uniformity_band
from mmlr_bayes.families.family import Family
from mmlr_bayes.findings import ALPHA

_REPLICATES = 40


def plot_predictive(replicates: Replicates, response: str, family: Family) -> Figure:
    """Draw the densities of data and replicates, and the PIT's distance from uniform."""
    counts = family.discrete
    zeros = family.ties and not counts
    figure, (*apart, left, right) = panels(2 + zeros, 3, 4.3 if zeros else 5.2, 3.3)
    shown = replicates.draws[evenly(len(replicates.draws), _REPLICATES)]
    if counts:
        _draw_counts(left, replicates.y, shown)
    elif zeros:
        _draw_zeros(apart[0], replicates.y, replicates.draws)
        _draw_amounts(left, replicates.y, shown)
    elif np.ptp(replicates.y) > 0:
        groups = {
            "posterior_predictive": xr.Dataset({"y": (("chain", "draw", "obs"), shown[None])}),
            "observed_data": xr.Dataset({"y": ("obs", replicates.y)}),
        }
        arviz_on(
            {"y": left},
            "plot_ppc_dist",
            groups,
            aes={"overlay_ppc": ["sample"]},
            kind="kde",
            num_samples=len(shown),
            visuals={
                "remove_axis": False,
                "predictive_dist": {"color": BLUE, "alpha": 0.25, "width": 0.8},
                "observed_dist": {"color": "black", "width": 2},
            },
        )
        low, high = np.quantile(shown, [0.002, 0.998])
        left.set_xlim(min(low, replicates.y.min()), max(high, replicates.y.max()))
    left.set(
        xlabel=literal(response),
        ylabel="probability" if counts else "share of rows" if zeros else "density",
        title="The amounts above zero" if zeros else "Data against predictive draws",
    )
    entries = {"replicates": Line2D([], [], color=BLUE), "observed": Line2D([], [], color="k")}

    # ArviZ 1 replaces its band by another test, so the two stacks would tell different stories.
    name = "PIT" if replicates.swaying is None else "LOO-PIT"
    band = uniformity_band(replicates.pit, replicates.group)
    entries[f"{1 - ALPHA:.0%} simultaneous band"] = right.fill_between(
        GRID, band.lower - GRID, band.upper - GRID, color=GREY, alpha=0.3, lw=0
    )
    (entries[name],) = right.plot(GRID, band.ecdf - GRID, color=ORANGE)
    right.axhline(0, color=GREY, lw=0.8)
    outside = band.outside
    if outside.any():  # It may leave by less than the line's width, at an edge.
        (entries["outside the band"],) = right.plot(
            GRID[outside], (band.ecdf - GRID)[outside], "o", color="k", ms=4, mfc="none", mew=0.8
        )
    verdict = "outside the band" if outside.any() else "inside the band"
    held = f"50% and 90% intervals hold {Coverage.of(replicates, family.ties)}"
    right.set(
        xlabel=f"{name}: a response's rank among its replicates",
        ylabel="share of rows below: seen − expected",
        title=f"Calibration: {verdict}\n{held}",
    )
    legend(figure, entries)
    return figure


def _draw_zeros(panel: Any, y: Floats, draws: Floats) -> None:
    shares = 100 * (draws == 0).mean(axis=1)
    seen = 100 * np.mean(y == 0)
    panel.hist(shares, bins=min(len(np.unique(shares)), 20), color=BLUE, alpha=0.5)
    panel.axvline(seen, color="black", lw=2)
    panel.set(
        xlabel="rows that are zero (%)",
        ylabel="replicates",
        title=f"Zeros: {seen:.0f}% seen, {shares.mean():.0f}% predicted",
    )


def _draw_amounts(panel: Any, y: Floats, draws: Floats) -> None:
    """Step through equal ratios, since amounts span orders of magnitude."""
    positive = draws[draws > 0]
    if not positive.size or not y.any():
        return
    low, high = np.quantile(positive, [0.02, 0.999])
    edges = np.geomspace(min(low, np.quantile(y[y > 0], 0.02)), 1.01 * max(high, y.max()), 31)
    for values in draws:
        panel.stairs(np.histogram(values, edges)[0] / len(y), edges, color=BLUE, alpha=0.25, lw=0.8)
    panel.stairs(np.histogram(y, edges)[0] / len(y), edges, color="black", lw=2)
    label_log_axis(panel)


def _draw_counts(panel: Any, y: Floats, draws: Floats) -> None:
    """Step through whole numbers, or equal runs of them, so that no mass leaks below zero."""
    low = min(np.quantile(draws, 0.002), y.min())
    high = np.quantile(np.append(draws, y), 0.995)
    width = int(np.ceil((high + 1 - low) / 40))
    edges = np.floor(low) - 0.5 + width * np.arange((high - low) // width + 2)
    for values in draws:
        heights = np.histogram(values, edges)[0] / len(y) / width
        panel.stairs(heights, edges, color=BLUE, alpha=0.25, lw=0.8)
    panel.stairs(np.histogram(y, edges)[0] / len(y) / width, edges, color="black", lw=2)
    panel.xaxis.get_major_locator().set_params(integer=True)
