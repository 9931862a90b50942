"""Draws, labelled as ArviZ expects them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.rate_law import Pairs, are_rates, are_slopes
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows

if TYPE_CHECKING:
    import xarray as xr

_ROW_DIMS = {"sojourn": ("obs", "state"), "y": ("obs",)}


def flat(theta: Floats) -> Floats:
    """Merge the chain and draw axes."""
    return theta.reshape(-1, *theta.shape[2:])


def parameter_arrays(layout: Layout, theta: Floats) -> dict[str, Any]:
    """Split vectors into their blocks, each with the names of its axes."""
    return {name: (block.dims, theta[..., block.cells]) for name, block in layout.blocks.items()}


def paired_arrays(layout: Layout, pairs: Pairs) -> dict[str, Any]:
    """Add any levels, rates and slopes of those, with the axes of `Design.coords`."""
    arrays = parameter_arrays(layout, pairs.theta)
    if pairs.levels is not None:
        arrays["level"] = (layout.unit_axis,), pairs.levels
    if pairs.law and pairs.rates is not None:
        sloped = are_slopes(pairs.law.cells)
        arrays["rates"] = ("transition",), pairs.rates[..., are_rates(pairs.law.cells)]
        arrays |= {"rate_slopes": (("slope",), pairs.rates[..., sloped])} if sloped.any() else {}
    return arrays


def with_sojourns(arrays: dict[str, Any], sojourns: Floats, rows: Rows) -> dict[str, Any]:
    """Add the sojourns to a posterior's arrays, in an order that ArviZ labels rightly.

    Its summary orders each variable's axes as they first appear among all variables, but labels
    them in their own order. So "term" and "obs" must both appear before "state", which takes a
    first variable with terms alone: the coefficients, averaged over the states by their time.
    """
    time = rows.sojourn_mean.sum(axis=0)[rows.layout.live]
    mean = arrays["beta"][1] @ (time / time.sum())
    return {"mean_coefficient": (("term",), mean), "sojourn": sojourns, **arrays}


def dataset(arrays: dict[str, Any], coords: dict[str, Any], stride: int = 1) -> xr.Dataset:
    """Label arrays, or (further axes, array) pairs, whose first axes are chain and draw."""
    import xarray as xr  # Slow to import, and a GLS fit does not need it.

    variables = {}
    for name, item in arrays.items():
        dims, values = item if isinstance(item, tuple) else (_ROW_DIMS.get(name, ()), item)
        variables[name] = ("chain", "draw", *dims), values
    result = xr.Dataset(variables)
    labels = coords | {
        "chain": np.arange(result.sizes["chain"]),
        "draw": np.arange(result.sizes["draw"]) * stride,
    }
    return result.assign_coords({dim: labels[str(dim)] for dim in result.dims})


def data_groups(rows: Rows, coords: dict[str, Any]) -> dict[str, xr.Dataset]:
    """Return the observed and constant data."""
    import xarray as xr

    constants = {
        "duration": ("obs", rows.duration.copy()),
        "sojourn_mean": (("obs", "state"), rows.sojourn_mean.copy()),
    }
    return {
        "observed_data": xr.Dataset({"y": ("obs", rows.y.copy())}, {"obs": coords["obs"]}),
        "constant_data": xr.Dataset(constants, {key: coords[key] for key in ("obs", "state")}),
    }


def make_tree(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> xr.DataTree:
    """Join groups, and record on the root and the posterior how they were made."""
    import xarray as xr

    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"inference_library": "mmlr_bayes", **attrs}
    tree["posterior" if "posterior" in groups else "prior"].attrs = tree.attrs
    return tree
