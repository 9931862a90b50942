"""Draws that have a value for every row. Each kind is made when it is first asked for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._helpers.progress import showing_progress
from mmlr_bayes._helpers.randomness import Stream, stream_rng
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.paths import check_path_length
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import warn
from mmlr_bayes.estimators.level_draws import LevelSource
from mmlr_bayes.likelihood.protocol import Likelihood
from mmlr_bayes.likelihood.sojourns import (
    TRIES,
    posterior_sojourns,
    predictive_draws,
    seconds_for_sojourns,
)
from mmlr_bayes.results.trees import flat

MEMORY_MB = 128.0  # All 4,000 draws of 800 rows with three states fit in this.
KINDS = ("sojourn", "log_likelihood", "predictive")

# On one core, reckoned from operation counts so that the result is the same on any machine.
_SECONDS = 60.0
# Once thinning is needed anyway, a smaller sample does.
_THINNED_SECONDS = 5.0


class Extent(NamedTuple):
    """Every `stride`-th draw of the first `chains`. Unless `complete`, there are only sojourns."""

    complete: bool
    chains: int
    stride: int


@dataclass(frozen=True, eq=False, kw_only=True)
class RowDraws:
    """Arrays by (chain, draw, row). Each has its own random stream, so order does not matter.

    The log-likelihood is that of the `fixed_rate` draws. The rest are for the `paired` ones, though
    the sojourns keep the estimated rates. Both are thinned to the `extent` already. `given` holds
    the arrays that exist and could not be made again. All kinds share their draws of any `levels`.
    """

    likelihood: Likelihood
    fixed_rate: Draws
    paired: Draws
    levels: LevelSource
    seed: int
    extent: Extent
    given: dict[str, Floats]
    progressbar: bool

    @cached_property
    def _made(self) -> dict[str, Floats]:
        return dict(self.given)

    @cached_property
    def draws(self) -> Draws:
        """The `paired` draws, with their levels."""
        return self.levels.completed(self.paired, stream_rng(self.seed, Stream.ROWS, len(KINDS)))

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds that are within the budget."""
        return KINDS if self.extent.complete else KINDS[: min(self.extent.chains, 1)]

    def __getitem__(self, kind: str) -> Floats:
        if kind not in self._made:
            rng = stream_rng(self.seed, Stream.ROWS, KINDS.index(kind))
            with showing_progress(self.progressbar):
                self._made[kind] = self._make(kind, rng)
        return self._made[kind]

    def deferred(self, kind: str) -> Any:
        """Return one kind as data for xarray, to be made when it is read."""
        rows = self.likelihood.rows
        by_state = (rows.spans.n_states,) if kind == "sojourn" else ()
        try:
            from mmlr_bayes.results.deferred import deferred  # xarray is slow to import.

            return deferred(lambda: self[kind], (*self.paired.shape, len(rows), *by_state))
        except (ImportError, AttributeError, TypeError):  # It rests on xarray's private classes.
            return self[kind].copy()

    def require_paths(self) -> None:
        """Refuse now if the sojourns could not be drawn later."""
        rows = self.likelihood.rows
        if "sojourn" not in self._made and rows.latent:
            check_path_length(rows.spans, TRIES * self.paired.size)

    def _make(self, kind: str, rng: np.random.Generator) -> Floats:
        rows = self.likelihood.rows
        draws = self.levels.for_rows(rows, self.draws, rng)
        if kind == "sojourn":
            return draw_sojourns(rows, draws, rng)
        if kind == "predictive":
            return predictive_draws(rows, draws, rng)
        fixed_rate = self.fixed_rate.with_levels(self.draws.units, self.draws.levels)
        return log_densities(self.likelihood, self.levels, fixed_rate, rng)


def log_densities(
    likelihood: Likelihood, levels: LevelSource, draws: Draws, rng: np.random.Generator
) -> Floats:
    """Evaluate each row under each draw, given its unit's level. The draws keep their shape."""
    with_levels = levels.for_rows(likelihood.rows, draws.flat, rng)
    return likelihood.log_densities(with_levels, rng).reshape(*draws.shape, -1)


def extent_within(
    likelihood: Likelihood, theta: Floats, max_memory: float, sampled: bool
) -> Extent:
    """Plan for everything if it fits, and for thinned sojourns if not. `sampled` ones are ready."""
    rows = likelihood.rows
    chains, draws = theta.shape[:2]
    m = rows.spans.n_states
    megabytes = 8e-6 * len(rows)
    allowance = max(max_memory / MEMORY_MB, 1)
    seconds = 1e-12 + seconds_for_sojourns(rows, flat(theta).mean(axis=0))
    in_time = sampled or chains * draws * seconds <= _SECONDS * allowance
    if in_time and chains * draws * megabytes * (m + 2) <= max_memory:
        return Extent(True, chains, 1)
    most = min(max_memory / (megabytes * m), _THINNED_SECONDS * allowance / seconds, chains * draws)
    # Even one draw from each chain may be too many.
    return Extent(
        False, int(np.clip(most, 1, chains)), math.ceil(draws / max(int(most) // chains, 1))
    )


def sojourn_stride(rows: Rows, theta: Floats) -> int:
    """Thin draws by (chain, draw), so that their sojourns fit in the usual memory and time."""
    count = theta[..., 0].size
    seconds = count * seconds_for_sojourns(rows, flat(theta).mean(axis=0))
    return math.ceil(max(seconds / _SECONDS, 8e-6 * count * rows.sojourn_mean.size / MEMORY_MB))


def draw_sojourns(rows: Rows, draws: Draws, rng: np.random.Generator) -> Floats:
    """Draw them given the responses, for draws by (chain, draw)."""
    sojourns, approximate = posterior_sojourns(rows, draws.flat, rng)
    share = approximate / sojourns[..., 0].size
    if share > 0.01:
        warn(
            f"{share:.0%} of the sojourn draws are approximate: sigma is so small, or some rows so "
            "outlying, that no path was accepted. beta and sigma are not affected."
        )
    return sojourns.reshape(*draws.shape, *sojourns.shape[1:])
