"""Find the modes of a likelihood or posterior that may have several, and no upper bound."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import singledispatch
from typing import NamedTuple, TypeAlias

import numpy as np

from mmlr_bayes._progress import progress
from mmlr_bayes._types import Floats, Mask
from mmlr_bayes.data.layout import Layout
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.data.scales import data_scales
from mmlr_bayes.estimators.gls import reweight
from mmlr_bayes.likelihood.protocol import Likelihood

Objective: TypeAlias = Callable[[Floats], tuple[float, Floats]]

# σ has collapsed at this fraction of the pooled regression's residual scale.
_FLOOR = 1e-5
_PILOT_ROUNDS = 8


class Mode(NamedTuple):
    """A local maximum. `collapsed` marks each σ that ran to its floor."""

    point: Floats
    value: float
    collapsed: Mask


class Summit(NamedTuple):
    """The best of several modes.

    `root` is its `curvature_root`, or None if it is no proper maximum. `lead` is its distance in
    log-density from the nearest other interior mode that is a standard error away or more.
    """

    mode: Mode
    root: Floats | None
    lead: float

    @classmethod
    def among(cls, modes: list[Mode], best: Mode, root: Floats | None) -> Summit:
        """Measure the lead."""
        sd = np.inf if root is None else np.linalg.norm(root, axis=1)
        gaps = [
            abs(best.value - mode.value)
            for mode in modes
            if not mode.collapsed.any() and (np.abs(mode.point - best.point) > sd).any()
        ]
        return cls(best, root, min(gaps, default=np.inf))


@dataclass(frozen=True, eq=False)
class Frame:
    """Rough, unit-free coordinates: point = centre + root @ z, with z about standard normal.

    `root` mixes only coefficients, so a floor on log σ is a simple bound on z.
    """

    layout: Layout
    centre: Floats
    root: Floats
    floor: Floats

    def disperse(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw starting points."""
        return self.centre + rng.standard_normal((count, len(self.centre))) @ self.root.T

    def hot_starts(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw them at twice the σ, where a posterior is smooth. Chains cool into its main mode."""
        return self.disperse(rng, count) + 0.7 * self.layout.positive


def pilot_frame(rows: Rows, anchor: tuple[Floats, Floats] | None = None) -> Frame:
    """Take coordinates from variance-weighted GLS, held to a normal prior `anchor`.

    The default anchor is vague. It matters only where GLS alone is not identified.
    """
    layout, scales = rows.layout, data_scales(rows)
    pilot = reweight(rows, anchor or (scales.centre, scales.spread), _PILOT_ROUNDS)
    units = np.append(np.ones(layout.sigma_count), scales.noise)
    root = np.diag(np.append(scales.spread, units * min(0.5, 3 / len(rows) ** 0.5)))
    root[layout.beta, layout.beta] = pilot.linear.root
    floor = np.full(len(root), -np.inf)
    floor[layout.sigma] = np.log(_FLOOR * scales.sigma)
    return Frame(layout, np.maximum(pilot.free, floor), root, floor)


@singledispatch
def rough_frame(likelihood: Likelihood, anchor: tuple[Floats, Floats]) -> Frame:
    """Locate a likelihood times a normal prior. One that knows its own place can say so."""
    return pilot_frame(likelihood.rows, anchor)


@contextmanager
def searching(objective: Objective) -> Iterator[Objective]:
    """Count an objective's calls on a progress bar."""
    with progress("Searching for the mode") as tick:

        def counted(point: Floats) -> tuple[float, Floats]:
            tick()
            return objective(point)

        yield counted


def climb(
    objective: Objective,
    frame: Frame,
    start: Floats,
    *,
    hold: Mask | None = None,
    tolerance: float = 1e-4,
) -> Mode:
    """Go uphill from `start`, leaving the noise parameters in `hold` where they are."""
    from scipy import optimize  # Slow to import, and GLS does not need it.

    start = np.maximum(start, frame.floor)
    base = objective(start)[0]

    def cost(z: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            value, gradient = objective(start + frame.root @ z)
            slope = gradient @ frame.root
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e10 * float(1 + z @ z), 2e10 * z
        return base - value, -slope

    lower = (frame.floor - start) / np.abs(np.diag(frame.root))
    upper = np.full(len(start), np.inf)
    if hold is not None:
        lower[hold] = upper[hold] = 0
    result = optimize.minimize(
        cost,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower, upper),
        options={"gtol": tolerance, "ftol": tolerance * 1e-7, "maxcor": 30, "maxiter": 1000},
    )
    point = start + frame.root @ result.x
    # The approach to the floor is a narrowing ridge, on which the optimiser stalls early.
    return Mode(point, float(base - result.fun), point < frame.floor + 2)


def find_modes(objective: Objective, frame: Frame, starts: int) -> list[Mode]:
    """Climb from several starts, and return the modes, highest first and spurious ones last.

    Every other start holds σ high and lowers it in stages. A high σ smooths the peaks of the
    rows that never jump into one, which leads to the mode that most of them agree on.
    """
    # The starts are fixed, so that the answer depends on the data alone.
    points = frame.disperse(np.random.default_rng(0), starts)
    points[:2] = frame.centre
    sigma = frame.layout.sigma
    hold = np.arange(len(frame.centre)) >= sigma.start
    found = []
    for number, point in enumerate(points):
        point[sigma] = frame.centre[sigma] - (number // 2 % 3) * 0.7
        if number % 2:
            point[sigma] = frame.floor[sigma] - np.log(_FLOOR) - (number // 2 % 4) * 0.5
            for _ in range(3):
                point[sigma] -= 0.8
                point = climb(objective, frame, point, hold=hold, tolerance=0.1).point
        found.append(climb(objective, frame, point))

    # Any p rows can be fitted exactly, so a collapse means something only if more are.
    return sorted(
        found, key=lambda mode: (0 < exact_rows(objective, mode) <= sigma.start, -mode.value)
    )


def exact_rows(objective: Objective, mode: Mode) -> int:
    """Count the rows that a collapse fits exactly: each adds -1 to the slope in log σ."""
    if not mode.collapsed.any():
        return 0
    return round(-float(np.nan_to_num(objective(mode.point)[1][mode.collapsed].sum(), nan=-1)))


def start_count(rows: int) -> int:
    """Choose the number of starts: modes multiply as rows get few, and starts get cheap."""
    return int(np.clip(3600 // rows, 2, 32))


def curvature_root(objective: Objective, point: Floats, root: Floats) -> Floats | None:
    """Return R with R R' the inverse of minus the Hessian, or None if this is no maximum.

    The columns of `root` span the directions to be examined, at roughly their scales.
    """
    for _ in range(3):
        differences = [
            objective(point - 1e-3 * column)[1] - objective(point + 1e-3 * column)[1]
            for column in root.T
        ]
        hessian = np.array(differences) @ root / 2e-3
        if not np.isfinite(hessian).all():
            return None
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        if values.min() <= 1e-10:
            return None
        # The symmetric root has no arbitrary signs, so draws made with it are reproducible.
        root = root @ (vectors / np.sqrt(values)) @ vectors.T
        if values.min() > 1e-2 and values.max() < 1e3:
            break
    return root


def polish(objective: Objective, mode: Mode, root: Floats) -> Mode:
    """Finish with Newton steps, whose precision does not rest on comparing values."""
    point, (value, gradient) = mode.point, objective(mode.point)
    for _ in range(4):
        trial = point + root @ (gradient @ root)
        trial_value, trial_gradient = objective(trial)
        if not np.linalg.norm(trial_gradient @ root) < np.linalg.norm(gradient @ root):
            break
        point, value, gradient = trial, trial_value, trial_gradient
    return mode._replace(point=point, value=value)
