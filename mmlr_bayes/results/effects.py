"""The tables that a fit is read by: each state's drift, the lumps and the units' levels."""

from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_probability
from mmlr_bayes._helpers.randomness import Stream
from mmlr_bayes._helpers.types import State
from mmlr_bayes.chain.environment import state_index
from mmlr_bayes.chain.spelling import did_you_mean
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.derived import average_drifts, lump_sizes
from mmlr_bayes.estimators.level_draws import LevelDraws
from mmlr_bayes.results.fitted import Fitted
from mmlr_bayes.results.summaries import summarise


def effect_table(fitted: Fitted, new: Any, baseline: State | None, prob: float) -> pd.DataFrame:
    """Tabulate each state's average drift, or its difference from the `baseline` state's."""
    states = list(fitted.layout.states)
    drifts = average_drifts(fitted.layout, *fitted.design.weighted_regressors(new))
    if baseline is not None:
        if baseline not in states:
            raise InputError(
                f"baseline={baseline!r} is not among the states {listing(states, 20)}."
                f"{did_you_mean(baseline, states)}"
            )
        place = states.index(baseline)
        unit = np.eye(len(states))
        drifts = drifts.combined(np.delete(unit - unit[place], place, axis=0))
        del states[place]
    return fitted.derive(drifts, prob).set_axis(state_index(states))


def lump_table(fitted: Fitted, prob: float) -> pd.DataFrame:
    """Tabulate the lumps, in the response's units."""
    check_probability("prob", prob)
    layout = fitted.layout
    index = state_index(layout.lump_labels, "lump")
    if not layout.lumps:
        return pd.DataFrame(None, index, ["estimate", "sd", "lower", "upper"], dtype=float)
    return fitted.derive(lump_sizes(layout), prob).set_axis(index)


def level_table(fitted: Fitted, prob: float) -> pd.DataFrame:
    """Tabulate every fitted unit's level."""
    levels = fitted.levels
    if not isinstance(levels, LevelDraws):
        raise InputError(
            "This model has no levels. To give each unit one, add a term such as (1 | id) to "
            "the formula."
        )
    parts = levels.in_blocks(fitted.paired_draws.flat, fitted.rng(Stream.LEVELS))
    table = pd.concat([summarise(part, prob) for part in parts])
    table["estimate"] = levels.means(fitted.central, np.arange(levels.count))
    return table.set_axis(fitted.design.unit_labels)
