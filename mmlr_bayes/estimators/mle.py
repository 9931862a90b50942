"""Maximum likelihood, at the best interior mode."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.estimators.covariance import (
    Uncertainty,
    allow_for_design,
    borrowed_slopes,
    inverse_information,
    sandwich,
)
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.estimators.paper import require_rows
from mmlr_bayes.estimators.search import (
    BestMode,
    Mode,
    Objective,
    Whitening,
    climb,
    curvature_root,
    exactly_fitted,
    find_modes,
    pilot_whitening,
    polish,
    relabelled_starts,
    searching,
    start_count,
)
from mmlr_bayes.likelihood.protocol import Likelihood


@dataclass(frozen=True, eq=False)
class Search:
    """A likelihood's best mode. The estimate and the checks share it, and what follows from it."""

    likelihood: Likelihood
    best_mode: BestMode
    whitening: Whitening
    modes: list[Mode]

    @property
    def starts(self) -> list[Floats]:
        """The parameters at each distinct interior mode, from which to seek a posterior's.

        There are none if the best has collapsed, since the others may be no guide to its like.
        """
        if self.best_mode.mode.collapsed.any():
            return []
        sd = np.linalg.norm(self.whitening.root, axis=1)
        kept: list[Floats] = []
        for mode in self.modes:
            new = all((np.abs(mode.point - point) > 0.01 * sd).any() for point in kept)
            if new and not mode.collapsed.any():
                kept.append(mode.point)
        return [self.whitening.layout.constrain(point) for point in kept]

    @property
    def theta(self) -> Floats:
        """The parameters at the mode."""
        return self.whitening.layout.constrain(self.best_mode.mode.point)

    @property
    def scores(self) -> Floats:
        """Each row's gradient there."""
        return self.likelihood.scores(self.theta)


def search_modes(likelihood: Likelihood) -> Search:
    """Climb from several starts."""
    rows = likelihood.rows
    require_rows(rows, rows.layout.size, "Maximum likelihood")
    starts = start_count(len(rows)) if likelihood.rough else min(start_count(len(rows)), 4)
    likelihood.warn_if_slow(100 * starts, "⟦likelihood='moments'⟧ or ⟦fit_gls()⟧ is far quicker.")
    whitening = pilot_whitening(rows)
    with searching(likelihood.objective) as objective:
        further = partial(relabelled_starts, likelihood, whitening)
        modes = find_modes(objective, whitening, starts, further)
        modes[0] = _settle_boundary(objective, whitening, modes[0])
        best_mode = BestMode.among(modes, *_best_maximum(objective, whitening, modes))
    return Search(likelihood=likelihood, best_mode=best_mode, whitening=whitening, modes=modes)


def estimate_at(search: Search) -> Estimate:
    """Give the mode its sampling distribution."""
    likelihood = search.likelihood
    best, root, _ = search.best_mode
    rows = likelihood.rows
    if root is None:
        rough = search.whitening.root
        cov = rough @ rough.T * np.outer(~best.collapsed, ~best.collapsed)
        error = Uncertainty(np.zeros(len(cov)), cov, len(rows) - rows.layout.beta.stop)
        error = borrowed_slopes(error, rows)
    elif likelihood.trusts_shape:
        error = inverse_information(rows, root)
    else:
        error = sandwich(rows, best.point, root, search.scores)
    if root is not None:
        error = allow_for_design(error, likelihood, search.theta, root)
        if likelihood.pinned_without_noise and best.collapsed.any():
            error = borrowed_slopes(error, rows)
    dof = np.full(len(best.point), error.dof, dtype=float)
    return Estimate(
        variant=likelihood.name,
        free=best.point,
        bias=error.bias,
        cov=error.cov,
        dof=dof,
        criterion=best.value,
        slopes=error.slopes,
    )


def _settle_boundary(objective: Objective, whitening: Whitening, mode: Mode) -> Mode:
    """Where no row is fitted exactly the likelihood flattens as σ → 0, so try each σ there."""
    for place in np.flatnonzero(np.isfinite(whitening.floor) & ~mode.collapsed):
        point = mode.point.copy()
        point[place] = whitening.floor[place]
        value, gradient = objective(point)
        if value > mode.value - 1e-3 and abs(gradient[place]) < 0.5:
            hold = mode.collapsed | (np.arange(len(point)) == place)
            mode = climb(objective, whitening, point, hold=hold)
    return mode


def _best_maximum(
    objective: Objective, whitening: Whitening, modes: list[Mode]
) -> tuple[Mode, Floats | None]:
    """Return the first true maximum and its curvature; without one, the first mode and None."""
    for mode in modes:
        if exactly_fitted(objective, mode) > 0:
            break
        moving = ~mode.collapsed
        if not moving[whitening.layout.sigma].any():
            moving[whitening.layout.noise] = False
        root = curvature_root(objective, mode.point, whitening.root[:, moving])
        if root is not None:
            return polish(objective, mode, root), root
    return modes[0], None
