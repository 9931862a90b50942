"""A posterior's leave-one-out scores."""

from typing import Any

import numpy as np

from mmlr_bayes._helpers.types import Mask
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.errors import warn
from mmlr_bayes.results.arviz import loo_by_weights, loo_from_left_out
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
        return loo_from_left_out(tree, left_out.reshape(*draws.shape, -1), rows.group)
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
    return loo_by_weights(tree, posterior.label)


def scored_by_mass(posterior: Posterior) -> Mask:
    """Mark the rows whose score is a probability, which y's unit does not change."""
    has_mass = posterior.layout.family.has_mass(posterior.design.rows.y)
    return np.zeros_like(has_mass) if posterior.likelihood.scores_as_normal else has_mass
