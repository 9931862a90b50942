"""Draws, labelled as ArviZ expects them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.data.layout import Layout
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.likelihood.exact import exceeded_limit
from mmlr_bayes.likelihood.objective import Likelihood
from mmlr_bayes.likelihood.sojourns import (
    over_blocks,
    simulate_response,
    simulated_log_likelihood,
)

if TYPE_CHECKING:
    import xarray as xr

_DIMS = {
    "beta": ("term", "state"),
    "sigma": ("state",),
    "noise": ("noise_term",),
    "sojourn": ("obs", "state"),
    "y": ("obs",),
}


def flat(theta: Floats) -> Floats:
    """Merge the chain and draw axes."""
    return theta.reshape(-1, *theta.shape[2:])


def parameter_arrays(layout: Layout, theta: Floats) -> dict[str, Floats]:
    """Split vectors into `beta`, `sigma` and `noise`."""
    sigma = layout.sigma if layout.noise_by_state else layout.sigma.start
    arrays = {"beta": theta[..., layout.cells], "sigma": theta[..., sigma]}
    return arrays | ({"noise": theta[..., layout.noise]} if layout.noise_terms else {})


def dataset(arrays: dict[str, Any], coords: dict[str, Any], stride: int = 1) -> xr.Dataset:
    """Label arrays whose first axes are chain and draw."""
    import xarray as xr  # Slow to import, and a GLS fit does not need it.

    variables = {
        name: (("chain", "draw", *_DIMS.get(name, ())[: values.ndim - 2]), values)
        for name, values in arrays.items()
    }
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
    tree.attrs = tree["posterior"].attrs = {"inference_library": "mmlr_bayes", **attrs}
    return tree


def predictive_draws(rows: Rows, theta: Floats, rng: np.random.Generator) -> Floats:
    """Draw y with fresh sojourns, shape (chain, draw, row)."""
    draws = flat(theta)
    result = np.empty((len(draws), len(rows)))

    def work(where: slice, part: Rows, rng: np.random.Generator) -> None:
        result[:, where] = simulate_response(part, draws, rng)

    over_blocks(rows, len(draws), rng, work)
    return result.reshape(*theta.shape[:2], len(rows))


def log_likelihood(rows: Rows, kind: str, theta: Floats, rng: np.random.Generator) -> Floats:
    """Evaluate each row with its sojourns integrated out, shape (chain, draw, row)."""
    no_density = rows.layout.noise_by_state or exceeded_limit(rows.spans)
    if kind == "exact" and rows.latent and no_density:
        values = simulated_log_likelihood(rows, flat(theta), rng)
    else:
        values = Likelihood(rows, kind).pointwise(flat(theta))
    return values.reshape(*theta.shape[:2], len(rows))
