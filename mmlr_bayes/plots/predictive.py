"""The data against their replicates, and the PIT against its band."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mmlr_bayes.checks.calibration import GRID, uniformity_band
from mmlr_bayes.checks.case import Replicates
from mmlr_bayes.findings import LEVEL
from mmlr_bayes.plots.canvas import BLUE, GREY, ORANGE, arviz_on, legend, literal, panels

_REPLICATES = 40


def plot_predictive(replicates: Replicates, response: str) -> Figure:
    """Draw the densities of data and replicates, and the PIT's distance from uniform."""
    figure, (left, right) = panels(2, 2, 5.2, 3.3)
    shown = replicates.draws[:: -(-len(replicates.draws) // _REPLICATES)]
    if np.ptp(replicates.y) > 0:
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
    left.set(xlabel=literal(response), ylabel="density", title="Data against predictive draws")
    entries = {"replicates": Line2D([], [], color=BLUE), "observed": Line2D([], [], color="k")}

    # ArviZ 1 replaces its band by another test, so the two stacks would tell different stories.
    name, band = (
        "PIT" if replicates.pareto_k is None else "LOO-PIT",
        uniformity_band(replicates.pit, replicates.group),
    )
    entries[f"{1 - LEVEL:.0%} simultaneous band"] = right.fill_between(
        GRID, band.lower - GRID, band.upper - GRID, color=GREY, alpha=0.3, lw=0
    )
    (entries[name],) = right.plot(GRID, band.ecdf - GRID, color=ORANGE)
    right.axhline(0, color=GREY, lw=0.8)
    verdict = "inside the band" if band.p_value >= LEVEL else "outside the band"
    right.set(xlabel=name, ylabel="empirical CDF − uniform", title=f"Calibration: {verdict}")
    legend(figure, entries)
    return figure
