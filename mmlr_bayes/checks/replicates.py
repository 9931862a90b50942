"""Each response among its replicates: its rank, and how often predictive intervals hold it."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.resampling import smooth_weights, too_uneven
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.paths import long_work
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.findings import ALPHA
from mmlr_bayes.likelihood.sojourns import predictive_draws

GRID = np.linspace(0, 1, 101)
# Forty of so many simulated tests lie beyond `ALPHA`, which places it well enough.
_SIMULATIONS = 4000
# Simulating so many jumps takes about a minute.
_MOST_EVENTS = 1e9
# The shares of rows inside the 50% and the 90% interval, and below and above the latter, and how
# far each may be off before it misleads.
_NOMINAL, _TOLERATED = np.array([[0.5, 0.9, 0.05, 0.05], [0.15, 0.06, 0.06, 0.06]])


class Replicates(NamedTuple):
    """Responses, their replicates (draw, row), and each one's rank among its replicates.

    If the ranks are LOO-PIT values, `swaying` marks the rows that weights could not leave out.
    Without it they are in-sample.
    """

    y: Floats
    draws: Floats
    pit: Floats
    swaying: Mask | None
    group: Ints | None


class Band(NamedTuple):
    """The ranks' distribution function on `GRID`, and limits that hold at all points at once.

    The function leaves the limits exactly when `p_value` is below `ALPHA`.
    """

    ecdf: Floats
    lower: Floats
    upper: Floats
    p_value: float

    @property
    def outside(self) -> Mask:
        """The points at which it does."""
        return np.asarray((self.ecdf < self.lower) | (self.ecdf > self.upper))


class Coverage(NamedTuple):
    """The shares of rows inside the 50% and 90% intervals, and below and above the latter.

    A count that equals a limit is inside, so its intervals hold more than they say. `fair` has the
    same shares with such ties broken at random. The rows count as `effective` independent ones.
    """

    shares: Floats
    fair: Floats
    effective: float

    @classmethod
    def of(cls, replicates: Replicates, counts: bool) -> Coverage:
        """Measure it."""
        y, draws, pit, _, group = replicates
        hits = _hits(pit, 0.05, 0.25, 0.75, 0.95)
        held = _hits(y, *np.quantile(draws, [0.05, 0.25, 0.75, 0.95], axis=0)) if counts else hits
        effective = len(y) / np.mean(widening(hits, group) ** 2)
        return cls(held.mean(axis=0), hits.mean(axis=0), effective)

    @property
    def miss(self) -> float:
        """The largest gap that is beyond chance, as a multiple of what can be tolerated."""
        gaps = self.fair - _NOMINAL
        # Four shares are tested, and the tails only for holding too many rows.
        chance = -special.ndtri(ALPHA / 6) * np.sqrt(_NOMINAL * (1 - _NOMINAL) / self.effective)
        gaps = np.append(np.abs(gaps[:2]), gaps[2:])
        return float(np.max(gaps / _TOLERATED * (gaps > chance + 0.5 / self.effective)))

    def __str__(self) -> str:
        return f"{self.shares[0]:.0%} and {self.shares[1]:.0%}"


def _hits(values: Floats, *limits: Floats | float) -> Floats:
    lowest, low, high, highest = limits
    below = values < lowest
    above = values > highest
    inner = (low <= values) & (values <= high)
    return np.column_stack([inner, ~below & ~above, below, above]).astype(float)


def replicate(rows: Rows, draws: Draws, rng: np.random.Generator) -> Floats:
    """Simulate rows, unless their paths are too long for a check to wait for."""
    if rows.latent and long_work(rows.spans) * draws.size > _MOST_EVENTS:
        raise InputError(
            "The rows hold too many jumps to simulate. Check that the rates and the durations "
            "use one unit of time."
        )
    return predictive_draws(rows, draws, rng)


def rank_responses(rows: Rows, draws: Floats, log_likelihood: Floats | None) -> Replicates:
    """Compute PIT values, leaving each row out by PSIS when there is a likelihood."""
    y = rows.y
    # A count shares its value with some replicates, and takes a random place among them.
    place_in_tie = fixed_rng(1).random(len(y), np.float32)
    below = (draws < y) + (draws == y) * place_in_tie
    swaying = None
    share = below.mean(axis=0, dtype=float)
    count = np.full(len(y), float(len(draws)))
    if log_likelihood is not None:
        ratios = -log_likelihood.T
        weights, pareto_k = smooth_weights(ratios)
        swaying = too_uneven(ratios, pareto_k)
        share = np.clip((weights * below.T).sum(axis=1), 0, 1)
        count = 1 / (weights**2).sum(axis=1)
    # A rank among few replicates is spread over its step, or 0 and 1 would be too common.
    pit = (share * count + fixed_rng().random(len(y))) / (count + 1)
    return Replicates(y=y, draws=draws, pit=pit, swaying=swaying, group=rows.group)


def uniformity_band(pit: Floats, group: Ints | None = None) -> Band:
    """Test by the smallest binomial tail over the grid, against that of uniform values.

    Dependent rows count as the number of independent ones that would be as precise.

    This is the simultaneous band of Säilynoja, Bürkner and Vehtari (2022).
    """
    wider = widening((pit[:, None] <= GRID[10:-1:10]).astype(float), group)
    n = max(round(len(pit) / np.mean(wider**2)), 1)
    points = np.arange(len(GRID))
    p_values = _p_values(n)
    inside = p_values >= ALPHA
    counts = np.searchsorted(np.sort(pit), GRID, side="right")
    counts = np.round(counts * n / len(pit)).astype(int)
    lower = inside.argmax(axis=0)
    upper = n - inside[::-1].argmax(axis=0)
    return Band(
        ecdf=counts / n,
        lower=lower / n,
        upper=upper / n,
        p_value=float(p_values[counts, points].min()),
    )


@lru_cache(maxsize=4)
def _p_values(n: int) -> Floats:
    """Return the test's p-value for each count of n values (first axis) below each grid point."""
    below = np.arange(n + 1)[:, None]
    ways = special.gammaln(n + 1) - special.gammaln(below + 1) - special.gammaln(n - below + 1)
    mass = np.exp(ways + special.xlogy(below, GRID) + special.xlog1py(n - below, -GRID))
    tails = np.minimum(mass.cumsum(axis=0), mass[::-1].cumsum(axis=0)[::-1])
    uniform = fixed_rng().multinomial(n, np.diff(GRID), _SIMULATIONS).cumsum(axis=1)
    null = np.sort(tails[uniform, np.arange(1, len(GRID))].min(axis=1))
    return np.asarray((np.searchsorted(null, tails, side="right") + 1) / (_SIMULATIONS + 1))
