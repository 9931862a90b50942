"""The groups of draws that `to_arviz` and `prior_predictive` hand to ArviZ."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mmlr_bayes._helpers.arguments import check_count, check_draws
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.chain.rate_law import Pairs
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import warn
from mmlr_bayes.estimators.level_draws import LevelDraws
from mmlr_bayes.likelihood.sojourns import predictive_draws
from mmlr_bayes.results import trees
from mmlr_bayes.results.arviz_imports import classic_arviz
from mmlr_bayes.results.row_draws import MEMORY_MB

if TYPE_CHECKING:
    import xarray as xr

Shape: TypeAlias = tuple[int, int]

SHAPE = (4, 1000)
"""The chains and draws of a default posterior. ArviZ drops from a plot any fit of another shape."""

PRIOR_DRAWS = 500
"""PyMC's default."""

# ArviZ 1's plots and summary add axes of these names, and fail if a variable has one already.
_ARVIZ_AXES = "group model label variable column row summary ci_bound kde_dim hist_dim plot_axis"


def choose_shape(own: Shape, chains: int | None, draws: int | None) -> Shape:
    """Read the options of `to_arviz`, for a fit whose draws have the shape `own`."""
    if chains is None and draws is None and own != SHAPE:
        warn(
            f"This posterior has {own[0]} chains of {own[1]:,} draws, and other fits have "
            f"{SHAPE[0]} of {SHAPE[1]:,}. ArviZ may leave it out of a plot beside them. To give "
            f"them all one shape, call to_arviz(chains={own[0]}, draws={own[1]}) on each."
        )
    shape = own[0] if chains is None else chains, own[1] if draws is None else draws
    check_count("chains", shape[0])
    check_count("draws", shape[1])
    check_draws(shape[0] * shape[1])
    return shape


def row_stride(rows: Rows, draws: int) -> int:
    """Thin so that the log-likelihoods and the predictions of all rows fit in the usual budget."""
    return math.ceil(2 * 8e-6 * len(rows) * draws / MEMORY_MB)


def prior_groups(
    priors: Priors, rows: Rows, coords: dict[str, Any], draws: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Draw parameters from their priors, and responses from those, at the rates' estimate."""
    theta = priors.quantile(rng.random((1, draws, rows.layout.size)))
    stride = row_stride(rows, draws)
    with np.errstate(over="ignore", invalid="ignore"):  # A log link can overflow in the far tails.
        y = prior_responses(rows, theta[:, ::stride], rng)
    return {
        "prior": trees.dataset(trees.parameter_arrays(rows.layout, theta), coords),
        "prior_predictive": trees.dataset({"y": y}, coords, stride),
    }


def prior_responses(rows: Rows, theta: Floats, rng: np.random.Generator) -> Floats:
    """Simulate under draws from the priors, with levels that know nothing of the rows."""
    return predictive_draws(*LevelDraws(rows, informed=False).joined(rows, Pairs(theta), rng), rng)


def with_levels(
    design: Design, levels: LevelDraws, pairs: Pairs, rng: np.random.Generator
) -> tuple[Pairs, dict[str, xr.Dataset]]:
    """Give draws their levels or, if those are too many, make a thinned group of them."""
    stride = math.ceil(8e-6 * levels.count * pairs.theta[..., 0].size / MEMORY_MB)
    if stride <= 1 or pairs.levels is not None:
        return levels.completed(pairs, rng), {}
    some = levels.completed(pairs.take(np.s_[:, ::stride]), rng).levels
    arrays = {"level": ((design.layout.unit_axis,), some)}
    return pairs, {"levels": trees.dataset(arrays, design.coords, stride)}


def for_arviz(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Any:
    """Join groups into a DataTree or, for ArviZ 0.23, into an InferenceData."""
    arviz = classic_arviz()
    if arviz is None:
        return trees.make_tree({name: _renamed(group) for name, group in groups.items()}, attrs)
    tree = trees.make_tree(groups, attrs)
    return arviz.InferenceData(attrs=tree.attrs, **{k: tree[k].to_dataset() for k in groups})


def _renamed(group: xr.Dataset) -> xr.Dataset:
    return group.rename({axis: f"{axis}_id" for axis in group.dims if axis in _ARVIZ_AXES.split()})
