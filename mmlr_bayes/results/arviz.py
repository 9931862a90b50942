"""Calls into ArviZ that give the same answer on both stacks."""

from typing import Any

import numpy as np
from scipy import special

from mmlr_bayes._helpers.resampling import MAX_PARETO_K, smooth_weights, too_uneven
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.errors import warn
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.results.arviz_imports import quiet_stats


def loo_by_weights(tree: Any, label: str) -> Any:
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


def loo_from_left_out(tree: Any, left_out: Floats, group: Ints | None) -> Any:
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
    """Return the standard error of a sum over rows.

    It is the root of Σ_groups (Σ_i (value_i - mean))², in which each row may be its own group.
    """
    return float(np.linalg.norm(group_sums(pointwise - pointwise.mean(), group)))
