"""Which groups of draws each method hands to ArviZ, and how they are thinned to fit in memory."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mmlr_bayes._helpers.arguments import check_count, check_draws, resolve_seed
from mmlr_bayes._helpers.progress import showing_progress
from mmlr_bayes._helpers.randomness import Stream
from mmlr_bayes._helpers.types import Floats, Ints, Seed
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError, explain, warn
from mmlr_bayes.estimators.level_draws import LevelSource, level_source
from mmlr_bayes.likelihood.sojourns import predictive_draws
from mmlr_bayes.results.dealing import deal
from mmlr_bayes.results.estimated import DRAWS, Estimated
from mmlr_bayes.results.fitted import Fitted
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.results.row_draws import (
    MEMORY_MB,
    Extent,
    RowDraws,
    draw_sojourns,
    log_densities,
    sojourn_stride,
)
from mmlr_bayes.results.trees import TreeBuilder, flat, parameter_arrays

if TYPE_CHECKING:
    import xarray as xr

Shape: TypeAlias = tuple[int, int]

SHAPE = (4, 1000)
"""The chains and draws of a default posterior. ArviZ drops from a plot any fit of another shape."""
PRIOR_DRAWS = 500
"""PyMC's default."""
# With fewer draws, ArviZ has under 20 to fit the tail of the weights to.
_LEAST_FOR_LOO = 100


def prior_tree(design: Design, priors: Priors, count: int, rng: np.random.Generator) -> Any:
    """Do the work of `Model.prior_predictive`."""
    builder = TreeBuilder(design)
    _add_prior(builder, priors, count, _row_stride(design.rows, count), rng)
    builder.add_data()
    return builder.for_arviz({})


def sampling_tree(fitted: Estimated, shape: Shape, seed: Seed) -> xr.DataTree:
    """Do the work of `to_datatree` for an estimate."""
    draws = fitted.draw(math.prod(shape), fitted.rng(Stream.PREDICTIONS, seed))
    builder = TreeBuilder(fitted.design)
    by_chain = draws.take(np.arange(len(draws)).reshape(shape))
    by_chain = _with_levels(builder, fitted.levels, by_chain, fitted.rng(Stream.LEVELS, seed))
    builder.add_draws("posterior", by_chain)
    builder.add_data()
    return builder.tree(fitted.attrs)


def whole_tree(posterior: Posterior) -> xr.DataTree:
    """Do the work of `BayesFit.idata`."""
    by_row = posterior.by_row
    builder = TreeBuilder(posterior.design, slice(None))
    try:
        by_row.require_paths()
    except InputError as error:  # The posterior is finished, and worth more than these.
        warn(f"The fit has no sojourn draws. {explain(error)}")
        _add_sampled(builder, posterior, None)
        return builder.tree(posterior.attrs)
    extent = by_row.extent
    _add_sampled(builder, posterior, by_row if extent.complete else None)
    if extent.chains and not extent.complete:
        builder.add("sojourns", {"sojourn": by_row.deferred("sojourn")}, extent.stride)
    return builder.tree(posterior.attrs)


def chosen_tree(
    posterior: Posterior, count: int | None, positions: Ints | None, seed: Seed
) -> xr.DataTree:
    """Do the work of `BayesFit.to_datatree`, for about `count` draws of the rows at `positions`."""
    rng = posterior.rng(Stream.PREDICTIONS, seed)
    builder = TreeBuilder(posterior.design, slice(None) if positions is None else positions)
    stride = posterior.check_stride if positions is None else 1
    if count is not None:
        check_count("draws", count)
        stride = posterior.stride_for(count)

    by_row = posterior.by_row
    if not posterior.extent.complete or stride > 1 or positions is not None or seed is not None:
        extent = Extent(complete=True, chains=len(posterior.paired), stride=stride)
        by_row = posterior.row_draws(builder.rows, extent, resolve_seed(rng), {})
    _add_sampled(builder, posterior, by_row)
    _add_prior(builder, posterior.priors, min(by_row.paired.size, 1000), 1, rng)
    return builder.tree(posterior.attrs).load()


def to_arviz(
    fitted: Fitted, *, sojourns: bool, seed: Seed, chains: int | None, draws: int | None
) -> Any:
    """Do the work of `Fit.to_arviz`."""
    rng = fitted.rng(Stream.ARVIZ, seed)
    builder = TreeBuilder(fitted.design)
    if isinstance(fitted, Posterior):
        own = SHAPE if fitted.sample.approximate else fitted.sample.theta.shape[:2]
        shape = _choose_shape(own, chains, draws)
        places = _places(fitted, shape)
        reported = _with_levels(builder, fitted.levels, fitted.paired.flat.take(places), rng)
        in_hand = _predictions_in_hand(fitted) if seed is None and shape == own else None
        _add_simulated(builder, fitted.levels, reported, reported, rng, sojourns, in_hand)
        _add_prior(builder, fitted.priors, PRIOR_DRAWS, _row_stride(builder.rows, PRIOR_DRAWS), rng)
        _add_densities(builder, fitted, places, rng)
    else:
        shape = _choose_shape(SHAPE, chains, draws)
        places = np.arange(math.prod(shape)).reshape(shape)
        reported = fitted.draw(places.size, rng).take(places)
        reported = _with_levels(builder, fitted.levels, reported, rng)
        # The paper's σ̂ is reported, but only the noise in it may be simulated.
        simulating = fitted.paired_draws.flat.take(places % DRAWS)
        _add_simulated(builder, fitted.levels, reported, simulating, rng, sojourns, None)
    return builder.for_arviz(fitted.attrs)


def _choose_shape(own: Shape, chains: int | None, draws: int | None) -> Shape:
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


def _row_stride(rows: Rows, draws: int) -> int:
    """Thin so that the log-likelihoods and the predictions of all rows fit in the usual budget."""
    return math.ceil(2 * 8e-6 * len(rows) * draws / MEMORY_MB)


def _places(posterior: Posterior, shape: Shape) -> Ints:
    """Choose the flat draws that ArviZ is given, by (chain, draw)."""
    theta = posterior.fixed_rate_draws.flat.theta
    wanted = math.prod(shape)
    places = np.arange(wanted) * len(theta) // wanted
    if posterior.sample.approximate:
        copy_of = np.append(0, np.diff(theta[places], axis=0).any(axis=1).cumsum())
        draws = posterior.paired.flat.take(places)
        values = draws.theta if draws.rates is None else np.hstack([draws.theta, draws.rates])
        places = places[deal(values, copy_of, shape[0])]
    return places.reshape(shape)


def _predictions_in_hand(posterior: Posterior) -> Floats | None:
    """The checks need these too, so they are drawn only once."""
    if not posterior.extent.complete or posterior.sample.approximate or posterior.levels.count:
        return None
    return posterior.by_row["predictive"]


def _with_levels(
    builder: TreeBuilder, levels: LevelSource, draws: Draws, rng: np.random.Generator
) -> Draws:
    """Give draws their levels or, if those are too many, add a thinned group of them."""
    stride = math.ceil(8e-6 * levels.count * draws.size / MEMORY_MB)
    if stride <= 1 or draws.has_levels:
        return levels.completed(draws, rng)
    some = levels.completed(draws.take(np.s_[:, ::stride]), rng)
    builder.add("levels", {"level": ((draws.layout.unit_axis,), some.levels)}, stride)
    return draws


def _add_prior(
    builder: TreeBuilder, priors: Priors, count: int, stride: int, rng: np.random.Generator
) -> None:
    """Draw parameters from their priors, and responses from those, at the rates' estimate."""
    rows = builder.rows
    draws = Draws.of(rows.layout, priors.quantile(rng.random((1, count, rows.layout.size))))
    builder.add_draws("prior", draws)
    with np.errstate(over="ignore", invalid="ignore"):  # A log link can overflow in the far tails.
        some = draws.take(np.s_[:, ::stride])
        y = predictive_draws(
            rows, level_source(rows, informed=False).for_rows(rows, some, rng), rng
        )
    builder.add("prior_predictive", {"y": y}, stride)


def _add_sampled(builder: TreeBuilder, posterior: Posterior, by_row: RowDraws | None) -> None:
    """Add the sampler's draws and the data. With `by_row`, add the values of every row too."""
    stride = by_row.extent.stride if by_row else 1
    draws = by_row.draws if by_row else posterior.paired
    draws = _with_levels(builder, posterior.levels, draws, posterior.rng(Stream.LEVELS))
    builder.add_draws("posterior", draws, stride, by_row.deferred("sojourn") if by_row else None)
    builder.add("log_prior", _log_prior(posterior, posterior.sample.theta[:, ::stride]), stride)
    builder.add("sample_stats", posterior.sample.statistics(stride), stride, **_energy(posterior))
    if by_row:
        # ArviZ takes a posterior for the product of the densities in its `log_likelihood`.
        name = "log_likelihood" if posterior.likelihood.by_row else "row_log_density"
        builder.add(name, {"y": by_row.deferred("log_likelihood")}, stride)
        builder.add("posterior_predictive", {"y": by_row.deferred("predictive")}, stride)
    builder.add_data()


def _add_simulated(
    builder: TreeBuilder,
    levels: LevelSource,
    reported: Draws,
    simulating: Draws,
    rng: np.random.Generator,
    sojourns: bool,
    in_hand: Floats | None,
) -> None:
    """Add the `reported` draws, the data, and what is simulated unless it is `in_hand`."""
    rows = builder.rows
    stride = _row_stride(rows, reported.size)

    def every(step: int) -> Draws:
        return levels.for_rows(rows, simulating.take(np.s_[:, ::step]), rng)

    step = max(stride, sojourn_stride(rows, simulating.theta)) if sojourns else 1
    drawn = draw_sojourns(rows, every(step), rng) if sojourns else None
    builder.add_draws("posterior", reported, sojourns=drawn if step == 1 else None)
    builder.add_data()
    if step > 1:
        builder.add("sojourns", {"sojourn": drawn}, step)

    y = (
        predictive_draws(rows, every(stride), rng)
        if in_hand is None
        else in_hand[:, ::stride].copy()
    )
    builder.add("posterior_predictive", {"y": y}, stride)


def _add_densities(
    builder: TreeBuilder, posterior: Posterior, places: Ints, rng: np.random.Generator
) -> None:
    """Add the sampler's statistics at the `places`, and the densities that suit ArviZ."""
    stats = {
        name: values.ravel()[places] for name, values in posterior.sample.statistics(1).items()
    }
    same_chains = len(places) == len(posterior.paired)
    builder.add("sample_stats", stats, **(_energy(posterior) if same_chains else {}))

    stride = _row_stride(builder.rows, places.size)
    kept = places[:, ::stride]
    if not posterior.likelihood.by_row or (stride > 1 and kept.size < _LEAST_FOR_LOO):
        return
    draws = posterior.fixed_rate_draws.flat
    if posterior.extent.complete:
        values = flat(posterior.by_row["log_likelihood"])[kept]
    else:
        distinct, copies = np.unique(kept, return_inverse=True)
        with showing_progress(posterior.progressbar):
            values = log_densities(
                posterior.likelihood, posterior.levels, draws.take(distinct), rng
            )
        values = values[copies.reshape(kept.shape)]
    builder.add("log_likelihood", {"y": values}, stride)
    # Power-scaling weights each reported draw by these, so they must be that draw's own.
    if posterior.paired.rates is None and stride == 1:
        builder.add("log_prior", _log_prior(posterior, draws.theta[places]))


def _log_prior(posterior: Posterior, theta: Floats) -> dict[str, Any]:
    """A shared coefficient fills a cell for each state, but counts once."""
    layout = posterior.layout
    repeats = np.bincount(layout.cells.ravel(), minlength=layout.size).clip(1)
    return parameter_arrays(layout, posterior.priors.logpdf(theta) / repeats)


def _energy(posterior: Posterior) -> dict[str, Any]:
    e_bfmi = posterior.sample.e_bfmi
    return {} if e_bfmi is None else {"e_bfmi": e_bfmi.tolist()}
