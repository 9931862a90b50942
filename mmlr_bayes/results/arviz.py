"""Calls into ArviZ that give the same answer on both stacks."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mmlr_bayes._resampling import MAX_PARETO_K, smooth_weights
from mmlr_bayes.errors import warn

_FILTER_LOCK = threading.RLock()


@contextmanager
def _arviz() -> Iterator[Any]:
    """Hold back ArviZ's own deprecations, and the k̂ warning that is given in our words."""
    import arviz_stats

    with _FILTER_LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        yield arviz_stats


def loo(tree: Any, label: str) -> Any:
    """Run PSIS-LOO."""
    with _arviz() as stats:
        try:
            result = stats.loo(tree, pointwise=True)
        except ValueError:  # ArviZ gives up on all rows if it cannot fit the tail of one.
            values = tree["log_likelihood"]["y"].transpose("obs", "chain", "draw")
            weights, pareto_k = smooth_weights(-values.to_numpy().reshape(len(values), -1))
            result = stats.loo(
                tree,
                pointwise=True,
                reff=1.0,
                log_weights=values.copy(data=np.log(weights).reshape(values.shape)),
                pareto_k=values.isel(chain=0, draw=0, drop=True).copy(data=pareto_k),
            )
    if high := int((~(result.pareto_k <= MAX_PARETO_K)).sum()):
        warn(
            f"LOO is unreliable for {high} of the rows of {label}: their Pareto k is above "
            f"{MAX_PARETO_K}. diagnose() names them."
        )
    return result
