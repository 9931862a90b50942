"""Draws that have a value for every row, kept within a budget of memory and time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.errors import MMLRWarning, explain, warn
from mmlr_bayes.likelihood.protocol import Likelihood
from mmlr_bayes.likelihood.sojourns import (
    posterior_sojourns,
    predictive_draws,
    seconds_for_sojourns,
)
from mmlr_bayes.results import trees

MEMORY_MB = 128.0

# On one core, reckoned from operation counts so that the result is the same on any machine.
_SECONDS = 60.0
# Once thinning is needed anyway, a smaller sample does, and the fit returns sooner.
_THINNED_SECONDS = 5.0


class RowDraws(NamedTuple):
    """Arrays by (chain, draw, row), at every `stride`-th draw of the parameters."""

    stride: int
    sojourn: Floats | None = None
    log_likelihood: Floats | None = None
    predictive: Floats | None = None


def draw_within_budget(
    likelihood: Likelihood,
    theta: Floats,
    sampled: Floats | None,
    max_memory: float,
    rng: np.random.Generator,
) -> RowDraws:
    """Draw everything if it fits, and thinned sojourns if not. `sampled` are ready sojourns."""
    try:
        return _draw(likelihood, theta, sampled, max_memory, rng)
    except MMLRWarning:
        raise
    except Exception as error:  # The posterior is finished, and worth more than these.
        warn(f"The fit has no sojourn draws. {explain(error)}")
        return RowDraws(1)


def _draw(
    likelihood: Likelihood,
    theta: Floats,
    sampled: Floats | None,
    max_memory: float,
    rng: np.random.Generator,
) -> RowDraws:
    rows = likelihood.rows
    (chains, draws), m = theta.shape[:2], rows.spans.n_states
    megabytes = 8e-6 * len(rows)
    patience = max(max_memory / MEMORY_MB, 1)
    seconds = 1e-12 + seconds_for_sojourns(rows, trees.flat(theta).mean(axis=0))
    in_time = sampled is not None or chains * draws * seconds <= _SECONDS * patience
    if in_time and chains * draws * megabytes * (m + 2) <= max_memory:
        return draw_for_rows(likelihood, theta, 1, rng, sampled)
    most = min(max_memory / (megabytes * m), _THINNED_SECONDS * patience / seconds, chains * draws)
    stride = -(-draws // max(int(most) // chains, 1))
    # Even one draw from each chain may be too many.
    return RowDraws(stride, _sojourns(rows, theta[: max(int(most), 1), ::stride], rng))


def draw_for_rows(
    likelihood: Likelihood,
    theta: Floats,
    stride: int,
    rng: np.random.Generator,
    sampled: Floats | None = None,
) -> RowDraws:
    """Draw sojourns and replicates, and evaluate the log-likelihood."""
    rows, theta = likelihood.rows, theta[:, ::stride]
    return RowDraws(
        stride,
        _sojourns(rows, theta, rng) if sampled is None else sampled,
        likelihood.log_densities(trees.flat(theta), rng).reshape(*theta.shape[:2], -1),
        predictive_draws(rows, theta, rng),
    )


def _sojourns(rows: Rows, theta: Floats, rng: np.random.Generator) -> Floats:
    sojourns, approximate = posterior_sojourns(rows, trees.flat(theta), rng)
    if (share := approximate / sojourns[..., 0].size) > 0.01:
        warn(
            f"{share:.0%} of the sojourn draws are approximate: sigma is so small, or some rows so "
            "outlying, that no path was accepted. beta and sigma are not affected."
        )
    return sojourns.reshape(*theta.shape[:2], *sojourns.shape[1:])
