"""Leave-one-out scores, by calls into ArviZ that give the same answer on both stacks."""

from typing import Any

import numpy as np
from scipy import special

from mmlr_bayes._helpers.resampling import MAX_PARETO_K, smooth_weights, too_uneven
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.errors import warn
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.results.arviz_imports import quiet_stats
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.results.trees import TreeBuilder


def loo(posterior: Posterior) -> Any:
    """Do the work of `BayesFit.loo`."""
    rows = posterior.design.rows
    draws = Draws.of(posterior.layout, posterior.checked_draws.theta)
    builder = TreeBuilder(posterior.design)
    builder.add_draws("posterior", draws)
    builder.add("log_likelihood", {"y": posterior.log_likelihood()})
    tree = builder.tree({})

    left_out = posterior.likelihood.left_out(draws.flat)
    if left_out is not None:
        return _from_left_out(tree, left_out.reshape(*draws.shape, -1), rows.group)
    if rows.level is not None:
        warn(
            f"LOO for {posterior.label} scores each row with a level from its unit's other rows. "
            "That says nothing of new units, and cannot be held against a robust fit's LOO. "
            "To compare those, use validate()."
        )
    elif rows.group is not None:
        warn(
            f"LOO for {posterior.label} leaves out single rows, not groups, so it flatters the fit "
            "and its standard error is too small."
        )
    return _by_weights(tree, posterior.label)


def scored_by_mass(posterior: Posterior) -> Mask:
    """Mark the rows whose score is a probability, which y's unit does not change."""
    has_mass = posterior.layout.family.has_mass(posterior.design.rows.y)
    return np.zeros_like(has_mass) if posterior.likelihood.scores_as_normal else has_mass


def _by_weights(tree: Any, label: str) -> Any:
    """Run PSIS-LOO (Vehtari, Gelman and Gabry, 2017)."""
    from mmlr_bayes.results.loo_result import comparable

    values = tree["log_likelihood"]["y"].transpose("obs", "chain", "draw")
    ratios = -values.to_numpy().reshape(len(values), -1)
    with quiet_stats() as stats:
        try:
            result = stats.loo(tree, pointwise=True)
        except ValueError:
            result = None
        # If ArviZ cannot fit the tail of one row, it gives up on all, or its total is NaN.
        if result is None or np.isnan(result.elpd):
            weights, pareto_k = smooth_weights(ratios)
            result = stats.loo(
                tree,
                pointwise=True,
                reff=1.0,
                log_weights=values.copy(data=np.log(weights).reshape(values.shape)),
                pareto_k=values.isel(chain=0, draw=0, drop=True).copy(data=pareto_k),
            )
    high = int(too_uneven(ratios, result.pareto_k.to_numpy()).sum())
    if high:
        warn(
            f"LOO is unreliable for {high} of the rows of {label}: their Pareto k is above "
            f"{MAX_PARETO_K}, or cannot be measured. diagnose() names them."
        )
    return comparable(result)


def _from_left_out(tree: Any, left_out: Floats, group: Ints | None) -> Any:
    """Make ArviZ's result from log-densities that have left their rows out already."""
    from mmlr_bayes.results.loo_result import Unweighted, comparable

    fitted = tree["log_likelihood"]["y"]
    count = fitted.sizes["chain"] * fitted.sizes["draw"]
    within = float((special.logsumexp(fitted, axis=(0, 1)) - np.log(count)).sum())
    tree["log_likelihood"]["y"] = fitted.copy(data=left_out)
    with quiet_stats() as stats:
        equal = fitted.copy(data=np.full(fitted.shape, -np.log(count)))
        unknown = fitted.isel(chain=0, draw=0, drop=True) * np.nan
        result = stats.loo(tree, pointwise=True, reff=1.0, log_weights=equal, pareto_k=unknown)
    result.p = within - result.elpd
    result.se = total_error(result.elpd_i.to_numpy(), group)
    return comparable(Unweighted(**vars(result)))


def total_error(pointwise: Floats, group: Ints | None) -> float:
    """Return the standard error of a sum over rows."""
    return float(np.linalg.norm(group_sums(pointwise - pointwise.mean(), group)))
