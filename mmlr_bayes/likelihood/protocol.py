"""What every likelihood offers: values and gradients as functions of the parameter vector."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import compress
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mmlr_bayes._helpers.threads import core_count, thread_map
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError, listing, warn
from mmlr_bayes.likelihood.plan import Density

VERY_LONG_SECONDS = 900  # Few would wait a quarter of an hour without being told.


class Obstacle(NamedTuple):
    """Why a likelihood cannot be used, and what can."""

    cause: str
    advice: str = ""


class Likelihood(ABC):
    """How much of the model is trusted for its parameters, on some rows."""

    name: ClassVar[str]
    trusts_shape: ClassVar[bool] = False
    """Whether it uses y's whole distribution. Then it needs checks, and else a sandwich."""
    by_row: ClassVar[bool] = True
    """Whether it is the product of the rows' densities, and so takes them as independent."""
    pinned_without_noise: ClassVar[bool] = False
    """Whether the rows' spread pins the coefficients once σ reaches 0.

    They then hardly move with the rates, although they would under rates that left room for σ.
    So the derivative there understates the error that estimated rates bring.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self._scored: dict[bytes, Floats] = {}

    def on(self, rows: Rows) -> Self:
        """Apply the same likelihood to other rows."""
        return self if rows is self.rows else type(self)(rows)

    @abstractmethod
    def density(self, theta: Floats, levels: Floats | None = None, *, gradient: bool) -> Density:
        """Evaluate each row, with the sojourns integrated out. `levels` are as in `Rows`."""

    @property
    def obstacle(self) -> Obstacle | None:
        """Why `density` cannot be had on these rows, if it cannot."""
        return None

    @property
    def unbuilt(self) -> Obstacle | None:
        """Say so if it is a product of the rows' densities, and these rows need more."""
        rows = self.rows
        if not (self.by_row and rows.latent):
            return None
        if rows.spans.scheme.period:
            what = "⟦period=⟧"
        elif rows.spans.scheme.shapes is not None:
            what = "rates with two phases"
        elif rows.hidden.any():
            labels = listing(compress(rows.layout.lump_labels, rows.hidden))
            what = f"a lump whose count the rows' ends do not show ({labels})"
        else:
            return None
        cause = f"⟦likelihood={self.name!r}⟧ is not built for {what}."
        return Obstacle(cause, "Use ⟦fit('robust')⟧ or ⟦fit_gls()⟧.")

    def require_density(self) -> None:
        """Refuse rows on which it cannot."""
        if self.obstacle:
            raise InputError(" ".join(self.obstacle).strip())

    @property
    def rough(self) -> bool:
        """Whether it may have many modes."""
        return False

    @property
    def dof(self) -> float:
        """The degrees of freedom of the t distribution whose tails it has in the parameters."""
        return np.inf

    @property
    def seconds(self) -> float:
        """Roughly, the time of one gradient on one core. It is the same on any machine."""
        return 1e-7 * len(self.rows)

    @property
    def converged(self) -> bool:
        """Whether any estimate that it is built on has settled."""
        return True

    @property
    def unseen_noise(self) -> bool:
        """Whether it can give σ no more than an upper limit."""
        return False

    @property
    def scores_as_normal(self) -> bool:
        """Whether `density` is normal, with the rows' moments, and not the family's own."""
        return False

    def warn_if_slow(self, gradients: int, remedy: str) -> None:
        """Warn before work that will take very long."""
        seconds = self.seconds * gradients / core_count()
        if seconds > VERY_LONG_SECONDS:
            hours = seconds / 3600
            length = f"{hours:,.0f} hours" if hours > 2 else f"{seconds / 60:.0f} minutes"
            warn(f"This fit will take very long, roughly {length}. {remedy}")

    def _slopes(self, theta: Floats) -> Density:
        """Return the density with its derivatives in each state's xβ, any lumps, and log σ."""
        rows = self.rows
        # Optimisers and proposals may stray to where numbers overflow; that is -inf to them.
        with np.errstate(all="ignore"):
            logp, d_drift, d_sigma = self.density(theta, gradient=True)
            sigma = rows.sigma(theta)
            slope = rows.layout.link.slope(rows.amounts(theta))
            if rows.layout.lumps:  # A lump that is seen raises all of a row's drifts alike.
                d_drift = np.hstack([d_drift, d_drift.sum(axis=1)[:, None] * rows.seen_counts])
            return Density(logp, d_drift * slope, d_sigma.reshape(sigma.shape) * sigma)

    def log_densities(self, draws: Draws, rng: np.random.Generator) -> Floats:
        """Evaluate each row under each draw, for checks and LOO."""
        return self.pointwise(draws)

    def pointwise(self, draws: Draws) -> Floats:
        """Evaluate `density` at each of some flat draws, shape (draws, rows)."""
        return self._map(draws, lambda logp: logp)

    def left_out(self, draws: Draws) -> Floats | None:
        """Evaluate each row as if its group had not been fitted, if that needs no weights."""
        return None

    def rate_gradients(self, draws: Floats) -> Floats | None:
        """Differentiate `totals` in the rates' parameters, if there is a short way to."""
        return None

    def totals(self, draws: Floats) -> Floats:
        """Return the log-likelihood at each parameter vector."""
        return self._map(Draws.of(self.rows.layout, draws), np.sum)

    def _map(self, draws: Draws, reduce: Callable[[Floats], Any]) -> Floats:
        def logp(one: Draws) -> Floats:
            return self.density(one.theta, one.levels_of(self.rows), gradient=False).logp

        def run(places: Ints) -> Floats:
            with np.errstate(all="ignore"):
                return np.array([reduce(logp(draws.take(place))) for place in places])

        parts = np.array_split(np.arange(len(draws)), math.ceil(len(draws) / 25))
        return np.concatenate(thread_map(run, parts, "Evaluating the likelihood"))

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        """Return the total, and its gradient with σ on the log scale."""
        logp, d_drift, d_log_sigma = self._slopes(theta)
        rows = self.rows
        with np.errstate(all="ignore"):
            m = rows.spans.n_states
            beta = (rows.x.T @ d_drift[:, :m]).ravel() @ rows.layout.expansion
            beta[rows.layout.lump] = d_drift[:, m:].sum(axis=0)
            noise = d_log_sigma.sum(axis=0), d_log_sigma.sum(axis=1) @ rows.z
            return float(logp.sum()), np.concatenate([beta, *noise])

    def objective(self, free: Floats) -> tuple[float, Floats]:
        """Return the same for a vector that holds log σ."""
        return self.value_and_gradient(self.rows.layout.constrain(free))

    def scores(self, theta: Floats) -> Floats:
        """Return each row's share of that gradient, shape (rows, parameters)."""
        key = theta.tobytes()
        scores = self._scored.get(key)
        if scores is None:  # The estimate and several checks want them at the same point.
            _, d_drift, d_log_sigma = self._slopes(theta)
            slopes = d_log_sigma.sum(axis=1, keepdims=True) * self.rows.z
            beta = self.rows.by_coefficient(d_drift)
            scores = np.column_stack([beta, d_log_sigma, slopes])
            self._scored = {key: scores}
        return scores
