"""What a sampler returns, and whether its draws can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._helpers.types import Floats, Mask, State
from mmlr_bayes.estimators.search import BestMode

MAX_RHAT = 1.01  # The limit that Vehtari and others give.


class Rival(NamedTuple):
    """A mode that matters, as unconstrained points. `states` trade places in it, if any do."""

    points: Floats
    states: tuple[State, ...]


class Replaced(NamedTuple):
    """A run that was set aside: its worst R-hat, and whether the draws cover what it found."""

    r_hat: float
    covered: bool


@dataclass(frozen=True, eq=False)
class Sample:
    """Parameter vectors of shape (chain, draw, parameter), and how they were made.

    `stats` are the sampler's statistics by (chain, draw), and `e_bfmi` by chain. `info` holds
    plain numbers and text. `levels` is by (chain, draw, unit), if the sampler drew those.
    `best_mode` is the posterior's mode, if the sampler looked for it. That, the `rivals`, the
    `replaced` runs and the options that the user `fixed` are for the checks, and are not saved.
    """

    theta: Floats
    stats: dict[str, Any]
    info: dict[str, Any]
    sojourns: Floats | None = None
    best_mode: BestMode | None = None
    rivals: tuple[Rival, ...] = ()
    replaced: tuple[Replaced, ...] = ()
    fixed: tuple[str, ...] = ()
    levels: Floats | None = None

    @property
    def approximate(self) -> bool:
        """Whether these are resampled from a normal approximation, and so are no chain."""
        return "importance_ess" in self.info

    @property
    def hamiltonian(self) -> bool:
        """Whether NUTS made these. Nothing else has divergences, energies or trees."""
        return self.info.get("method", "nuts") == "nuts"

    @cached_property
    def ess(self) -> Floats:
        """Each parameter's bulk effective sample size; for Laplace, that of the weights."""
        if self.approximate:
            ess = self.info["importance_ess"]
            count = self.theta.shape[1]
            # Keeping only some of many proposals adds an error of its own.
            ess = 1 / (1 / ess + 1 / count) if self.info.get("proposals", 0) > count else ess
            return np.full(self.theta.shape[2], ess)
        return self._by_parameter("ess")

    @cached_property
    def r_hat(self) -> Floats:
        """Each parameter's rank-normalised R-hat; NaN with a single chain."""
        if len(self.theta) == 1:
            return np.full(self.theta.shape[2], np.nan)
        return self._by_parameter("rhat")

    @property
    def worst_r_hat(self) -> float:
        """The largest R-hat; 1 where there is none."""
        return float(np.nan_to_num(self.r_hat, nan=1).max())

    def _by_parameter(self, statistic: str) -> Floats:
        from arviz_stats.base import array_stats

        with np.errstate(all="ignore"):
            return np.asarray(getattr(array_stats, statistic)(np.moveaxis(self.theta, 2, 0)))

    @property
    def diverging(self) -> Mask:
        """The draws that stand for a divergent transition. Only NUTS can have any."""
        return np.asarray(self.stats.get("diverging", np.zeros(self.theta.shape[:2], dtype=bool)))

    @property
    def divergences(self) -> int:
        """The divergent transitions after tuning, thinned-out ones included."""
        return int(self.info.get("divergences", 0))

    @property
    def e_bfmi(self) -> Floats | None:
        """Each chain's E-BFMI before any thinning, if it was measured.

        It compares successive energies, which neither thinning nor another step may part.
        """
        if not (self.hamiltonian and self.info["marginalize"] and "energy" in self.stats):
            return None
        if self.info.get("thin", 1) == 1:
            return e_bfmi(self.stats["energy"])
        return self.stats.get("e_bfmi")

    def statistics(self, stride: int) -> dict[str, Any]:
        """Return those of `stats` that mean what ArviZ takes them to, at every `stride`-th draw."""
        # Older files give the other samplers NUTS's statistics, as placeholders.
        names = [name for name in self.stats if self.hamiltonian or name in ("lp", "moved")]
        kept = {name: self.stats[name][:, ::stride] for name in names if name != "e_bfmi"}
        if not self.approximate:  # No divergence is thinned away.
            firsts = np.arange(0, self.theta.shape[1], stride)
            kept["diverging"] = np.logical_or.reduceat(self.diverging, firsts, axis=1)
        return kept


def e_bfmi(energy: Floats) -> Floats:
    """Return the energy's mean squared step over its variance, for each chain."""
    return np.asarray(np.mean(np.diff(energy) ** 2, axis=1) / np.var(energy, axis=1, ddof=1))
