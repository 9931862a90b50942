"""The posterior that a sampler is given, and its mode, in the unconstrained coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.design.design import Design
from mmlr_bayes.estimators.mle import Search
from mmlr_bayes.estimators.search import (
    BestMode,
    Whitening,
    climb,
    curvature_root,
    find_modes,
    pilot_whitening,
    polish,
    relabelled_starts,
    searching,
    start_count,
)
from mmlr_bayes.findings import ROWS_A_PARAMETER
from mmlr_bayes.likelihood.protocol import Likelihood

# Past this many rows the priors cannot favour another mode than the likelihood does.
_ONE_MODE = 5000
_ROWS_A_PARAMETER = 3 * ROWS_A_PARAMETER  # Hidden sojourns make each row say less.


def many_rows(likelihood: Likelihood) -> bool:
    """Tell whether the posterior should be near normal, and near the likelihood's own mode."""
    rows = likelihood.rows
    return (
        likelihood.by_row
        and rows.level is None
        and len(rows) >= _ROWS_A_PARAMETER * rows.layout.size
    )


@dataclass(frozen=True, eq=False)
class Target:
    """A model's likelihood and priors. `search` finds the likelihood's own mode."""

    design: Design
    likelihood: Likelihood
    space: Space
    search: Callable[[], Search]

    @cached_property
    def whitening(self) -> Whitening:
        """Its rough place and scale."""
        return self.space.whitening(self.likelihood)

    def log_density(self, free: Floats) -> Floats:
        """Evaluate it at each of some points."""
        theta = self.space.constrain(free)[0]
        return np.asarray(self.likelihood.totals(theta) + self.space.log_prior(free).sum(axis=1))


def posterior_mode(target: Target) -> BestMode:
    """Find the best mode, and its curvature."""
    likelihood = target.likelihood
    space = target.space
    whitening = target.whitening
    rows = likelihood.rows
    step = 1e-4 * np.linalg.norm(whitening.root, axis=1)

    def log_posterior(free: Floats) -> tuple[float, Floats]:
        theta, slope = space.constrain(free)
        value, gradient = likelihood.value_and_gradient(theta)
        gradient[rows.layout.positive] /= theta[rows.layout.positive]
        # The priors are independent, so one call gives every derivative, in a third of the time.
        below, here, above = space.log_prior(free + np.outer([-1, 0, 1], step))
        return value + here.sum(), gradient * slope + (above - below) / (2 * step)

    def relabelled(free: Floats) -> list[Floats]:
        if not likelihood.by_row:
            return []
        point = space.constrain(free)[0]
        logged = rows.layout.positive
        point[logged] = np.log(point[logged])
        starts = relabelled_starts(likelihood, pilot_whitening(rows), point)
        thetas = map(rows.layout.constrain, starts)
        return [space.unconstrain(t) for t in thetas if np.isfinite(space.priors.logpdf(t).sum())]

    near = target.search().starts if many_rows(likelihood) else []
    with searching(log_posterior) as objective:
        if near and np.isfinite(space.priors.logpdf(np.array(near))).all():
            modes = [climb(objective, whitening, space.unconstrain(theta)) for theta in near]
            if len(rows) <= _ONE_MODE:  # The whitening's centre has heard the priors.
                modes.append(climb(objective, whitening, whitening.centre))
            modes.sort(key=lambda mode: -mode.value)
        else:
            starts = start_count(len(rows)) if likelihood.by_row else 2
            modes = find_modes(objective, whitening, starts, relabelled)
        best = modes[0]
        collapsed = best.collapsed.any()
        root = None if collapsed else curvature_root(objective, best.point, whitening.root)
        return BestMode.among(modes, best if root is None else polish(objective, best, root), root)
