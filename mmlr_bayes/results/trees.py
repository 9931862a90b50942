"""Draws, labelled as ArviZ expects them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.rate_law import are_slopes, listed_rates
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.results.arviz_imports import classic_arviz

if TYPE_CHECKING:
    import xarray as xr

_ROW_DIMS = {"sojourn": ("obs", "state"), "y": ("obs",)}
# ArviZ 1's plots and summary add axes of these names, and fail if a variable has one already.
_ARVIZ_AXES = "group model label variable column row summary ci_bound kde_dim hist_dim plot_axis"


class TreeBuilder:
    """Gathers groups of draws for a design's rows, or for those at some `positions`."""

    def __init__(self, design: Design, positions: Any = None) -> None:
        self._all_rows = design.rows
        self.rows = design.rows
        self._coords = design.coords
        if positions is not None:
            self.rows = design.rows.take(positions)
            self._coords |= {"obs": design.obs[positions]}
        self._groups: dict[str, xr.Dataset] = {}

    def add(self, group: str, arrays: dict[str, Any], stride: int = 1, **attrs: Any) -> None:
        """Add arrays as `dataset` takes them, which hold every `stride`-th draw."""
        self._groups[group] = dataset(arrays, self._coords, stride).assign_attrs(attrs)

    def add_draws(self, group: str, draws: Draws, stride: int = 1, sojourns: Any = None) -> None:
        """Add the parameters, with any levels, rates and `sojourns`."""
        arrays = parameter_arrays(draws.layout, draws.theta)
        if draws.has_levels:
            arrays["level"] = (draws.layout.unit_axis,), draws.levels
        if draws.law and draws.rates is not None:
            scheme = self.rows.spans.scheme
            name = "probabilities" if scheme.discrete else "rates"
            arrays[name] = ("transition",), listed_rates(scheme, draws.law, draws.rates)[1]
            sloped = are_slopes(draws.law.cells)
            if sloped.any():
                arrays["rate_slopes"] = ("slope",), draws.rates[..., sloped]
        if sojourns is not None:
            arrays = self._with_sojourns(arrays, sojourns)
        self.add(group, arrays, stride)

    def _with_sojourns(self, arrays: dict[str, Any], sojourns: Any) -> dict[str, Any]:
        """Add the sojourns in an order that ArviZ labels rightly.

        Its summary orders each variable's axes as they first appear among all variables, but labels
        them in their own order. So "term" and "obs" must both appear before "state", which takes a
        first variable with terms alone: the coefficients, averaged over the states by their time.
        """
        time = self._all_rows.sojourn_mean.sum(axis=0)[self.rows.layout.live]
        mean = arrays["beta"][1] @ (time / time.sum())
        return {"mean_coefficient": (("term",), mean), "sojourn": sojourns, **arrays}

    def add_data(self) -> None:
        """Add the observed and the constant data."""
        import xarray as xr

        rows = self.rows
        by_row = {"obs": self._coords["obs"]}
        constants = {
            "duration": ("obs", rows.duration.copy()),
            "sojourn_mean": (("obs", "state"), rows.sojourn_mean.copy()),
        }
        self._groups["observed_data"] = xr.Dataset({"y": ("obs", rows.y.copy())}, by_row)
        self._groups["constant_data"] = xr.Dataset(
            constants, by_row | {"state": self._coords["state"]}
        )

    def tree(self, attrs: dict[str, Any]) -> xr.DataTree:
        """Join the groups, and record on the root and the posterior how they were made."""
        return _joined(self._groups, attrs)

    def for_arviz(self, attrs: dict[str, Any]) -> Any:
        """Join them for ``import arviz``: as a DataTree or, for ArviZ 0.23, an InferenceData."""
        arviz = classic_arviz()
        if arviz is None:
            return _joined({name: _renamed(group) for name, group in self._groups.items()}, attrs)
        tree = self.tree(attrs)
        groups = {name: tree[name].to_dataset() for name in self._groups}
        return arviz.InferenceData(attrs=tree.attrs, **groups)


def _joined(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> xr.DataTree:
    import xarray as xr

    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"inference_library": "mmlr_bayes", **attrs}
    tree["posterior" if "posterior" in groups else "prior"].attrs = tree.attrs
    return tree


def _renamed(group: xr.Dataset) -> xr.Dataset:
    return group.rename({axis: f"{axis}_id" for axis in group.dims if axis in _ARVIZ_AXES.split()})


def flat(theta: Floats) -> Floats:
    """Merge the chain and draw axes."""
    return theta.reshape(-1, *theta.shape[2:])


def parameter_arrays(layout: Layout, theta: Floats) -> dict[str, Any]:
    """Split vectors into their blocks, each with the names of its axes."""
    return {name: (block.dims, theta[..., block.cells]) for name, block in layout.blocks.items()}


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
