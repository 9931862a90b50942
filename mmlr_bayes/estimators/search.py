"""Find the modes of a likelihood or posterior that may have several, and no upper bound."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import singledispatch
from itertools import combinations, permutations
from typing import NamedTuple, TypeAlias

import numpy as np

from mmlr_bayes._helpers.numerics import derivatives
from mmlr_bayes._helpers.progress import progress
from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.types import Floats, Mask, State
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import data_scales
from mmlr_bayes.estimators.gls import reweight
from mmlr_bayes.estimators.levels import Scatter
from mmlr_bayes.likelihood.protocol import Likelihood

Objective: TypeAlias = Callable[[Floats], tuple[float, Floats]]

# σ has collapsed at this fraction of the pooled regression's residual scale.
_FLOOR = 1e-5
_PILOT_ROUNDS = 8
# The mean alone rules out a relabelling that it puts this many standard errors away.
_RULED_OUT = 8.0
# Up to this many states are tried in every order, and more only two at a time.
_EVERY_ORDER = 5
_MOST_RELABELLINGS = 23  # All the other orders of four states.


class Mode(NamedTuple):
    """A local maximum. `collapsed` marks each σ that ran to its floor."""

    point: Floats
    value: float
    collapsed: Mask


class BestMode(NamedTuple):
    """The best of several modes.

    `root` is its `curvature_root`, or None if it is no proper maximum. `rivals` are the other
    modes that are a standard error away or more, and have no further σ collapsed.
    """

    mode: Mode
    root: Floats | None
    rivals: list[Mode]

    @classmethod
    def among(cls, modes: list[Mode], best: Mode, root: Floats | None) -> BestMode:
        """Pick out the rivals, each once."""
        kept = [best]
        sd = np.inf if root is None else np.linalg.norm(root, axis=1)
        sd = np.where(sd == 0, np.inf, sd)
        for mode in modes:
            new = all((np.abs(mode.point - other.point) > sd).any() for other in kept)
            if new and not (mode.collapsed & ~best.collapsed).any():
                kept.append(mode)
        return cls(best, root, kept[1:])

    @property
    def lead(self) -> float:
        """The distance in log-density from the nearest rival."""
        return min((abs(self.mode.value - rival.value) for rival in self.rivals), default=np.inf)


class Relabelling(NamedTuple):
    """Some `states` trade their parameters. Each of the `maps` is a matrix that does that.

    The first does nothing else. The second also shifts all states alike, so as to keep the mean.
    """

    states: tuple[State, ...]
    maps: tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Whitening:
    """Rough, unit-free coordinates: point = centre + root @ z, with z about standard normal.

    `root` mixes only coefficients, so a floor on log σ is a simple bound on z.
    """

    layout: Layout
    centre: Floats
    root: Floats
    floor: Floats

    def with_spread(self, rows: Rows, scatter: Scatter | None) -> Whitening:
        """Add the spread, to coordinates whose coefficients are the average unit's."""
        if scatter is None:
            return self
        total = np.exp(2 * scatter.statistic.value.item())
        error = scatter.statistic.sd.item()
        variance = max(total - scatter.blur**2, error * scatter.blur**2)
        spread = np.sqrt(variance)
        root = np.pad(self.root, (0, 1))
        root[-1, -1] = min(error * (1 + scatter.blur**2 / variance), 0.8)
        centre = rows.for_average(np.append(self.centre, spread), -1)
        centre[-1] = np.log(spread)
        return Whitening(
            layout=self.layout, centre=centre, root=root, floor=np.append(self.floor, -np.inf)
        )

    def disperse(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw starting points."""
        return self.centre + rng.standard_normal((count, len(self.centre))) @ self.root.T

    def hot_starts(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw them at twice the σ, where a posterior is smooth. Chains cool into its main mode."""
        return self.disperse(rng, count) + 0.7 * self.layout.positive


def pilot_whitening(rows: Rows, anchor: tuple[Floats, Floats] | None = None) -> Whitening:
    """Take coordinates from variance-weighted GLS, held to a normal prior `anchor`.

    The default anchor is vague. It matters only where GLS alone is not identified.
    """
    layout = rows.layout
    scales = data_scales(rows)
    pilot = reweight(rows, anchor or (scales.centre, scales.width), _PILOT_ROUNDS)
    units = np.append(np.ones(layout.sigma_count), scales.noise)
    root = np.diag(np.append(scales.width, units * min(0.5, 3 / len(rows) ** 0.5)))
    root[layout.beta, layout.beta] = pilot.linear.root
    floor = np.full(len(root), -np.inf)
    floor[layout.sigma] = np.log(_FLOOR * scales.sigma)
    centre = np.maximum(np.append(pilot.linear.coefficients, pilot.noise), floor)
    whitening = Whitening(layout=layout, centre=centre, root=root, floor=floor)
    return whitening.with_spread(rows, pilot.scatter)


@singledispatch
def rough_whitening(likelihood: Likelihood, anchor: tuple[Floats, Floats]) -> Whitening:
    """Locate a likelihood times a normal prior. One that knows its own place can say so."""
    return pilot_whitening(likelihood.rows, anchor)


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
    whitening: Whitening,
    start: Floats,
    *,
    hold: Mask | None = None,
    tolerance: float = 1e-4,
) -> Mode:
    """Go uphill from `start`, leaving the noise parameters in `hold` where they are."""
    from scipy import optimize  # Slow to import, and GLS does not need it.

    start = np.maximum(start, whitening.floor)
    base = objective(start)[0]

    def cost(z: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            value, gradient = objective(start + whitening.root @ z)
            slope = gradient @ whitening.root
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e10 * float(1 + z @ z), 2e10 * z
        return base - value, -slope

    lower = (whitening.floor - start) / np.abs(np.diag(whitening.root))
    upper = np.full(len(start), np.inf)
    if hold is not None:
        lower[hold] = 0
        upper[hold] = 0
    result = optimize.minimize(
        cost,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower, upper),
        options={"gtol": tolerance, "ftol": tolerance * 1e-7, "maxcor": 30, "maxiter": 1000},
    )
    point = start + whitening.root @ result.x
    # The approach to the floor is a narrowing ridge, on which the optimiser stalls early.
    return Mode(point, float(base - result.fun), point < whitening.floor + 2)


def find_modes(
    objective: Objective,
    whitening: Whitening,
    starts: int,
    further: Callable[[Floats], list[Floats]],
) -> list[Mode]:
    """Climb from several starts, and return the modes, highest first and spurious ones last.

    Every other start holds σ high and lowers it in stages. A high σ smooths the peaks of the
    rows that never jump into one, which leads to the mode that most of them agree on.
    `further` gives more starts, from the best mode of those.
    """
    # The starts are fixed, so that the answer depends on the data alone.
    points = whitening.disperse(fixed_rng(), starts)
    points[:2] = whitening.centre
    sigma = whitening.layout.sigma
    hold = np.arange(len(whitening.centre)) >= sigma.start
    found = []
    for number, point in enumerate(points):
        point[sigma] = whitening.centre[sigma] - (number // 2 % 3) * 0.7
        if number % 2:
            point[sigma] = whitening.floor[sigma] - np.log(_FLOOR) - (number // 2 % 4) * 0.5
            for _ in range(3):
                point[sigma] -= 0.8
                point = climb(objective, whitening, point, hold=hold, tolerance=0.1).point
        found.append(climb(objective, whitening, point))

    def rank(mode: Mode) -> tuple[bool, float]:
        # Any p rows can be fitted exactly, so a collapse means something only if more are.
        return 0 < exactly_fitted(objective, mode) <= sigma.start, -mode.value

    best = min(found, key=rank)
    if exactly_fitted(objective, best) <= 0:  # The like of a spurious mode is of no interest.
        more = [climb(objective, whitening, point) for point in further(best.point)]
        found += [mode for mode in more if not (mode.collapsed & ~best.collapsed).any()]
    return sorted(found, key=rank)


def relabelled_starts(likelihood: Likelihood, whitening: Whitening, point: Floats) -> list[Floats]:
    """Return starts in which states have traded places. `whitening` is the pilot's."""
    if not likelihood.rows.latent:
        return []

    def height(start: Floats) -> float:
        return float(np.nan_to_num(likelihood.objective(start)[0], nan=-np.inf))

    return [
        max((matrix @ point for matrix in maps), key=height)
        for _, maps in relabellings(likelihood.rows, whitening, point[None])
    ]


def relabellings(rows: Rows, whitening: Whitening, points: Floats) -> list[Relabelling]:
    """List the exchanges of states that the mean leaves open at these points, likeliest first.

    `whitening` is the pilot's. Where the rows' ends are seen and many, there are none.
    """
    layout = whitening.layout
    identity = np.eye(len(whitening.centre))
    count = len(layout.active)
    own = layout.cells[[t not in layout.shared for t in layout.terms]]
    cells = np.vstack([own, layout.blocks["sigma"].cells]) if layout.noise_by_state else own
    if count < 2 or not cells.size:
        return []
    contrasts = (identity[own[:, 1:]] - identity[own[:, :1]]).reshape(-1, len(identity))
    contrasts /= np.linalg.norm(contrasts @ whitening.root, axis=1, keepdims=True)
    # This gives the shortest move in the whitening that changes the contrasts as a given move does.
    shortest = np.linalg.pinv(contrasts @ whitening.root) @ contrasts
    # The pilot's anchor is taken out again, as only the rows may rule an exchange out.
    anchored = whitening.root[layout.beta] / data_scales(rows).width[:, None]
    found = []
    for order in _orders(count):
        plain = identity.copy()
        plain[cells] = identity[cells[:, order]]
        move = shortest @ (plain - identity)
        z = points @ move.T
        distance = np.quantile((z**2).sum(axis=1) - ((z @ anchored.T) ** 2).sum(axis=1), 0.25)
        if distance < _RULED_OUT**2:
            shifted = plain.copy()
            shifted[layout.beta] = (identity + whitening.root @ move)[layout.beta]
            states = tuple(state for j, state in enumerate(layout.active) if order[j] != j)
            found.append((distance, Relabelling(states, (plain, shifted))))
    return [pair[1] for pair in sorted(found, key=lambda pair: pair[0])[:_MOST_RELABELLINGS]]


def _orders(count: int) -> list[list[int]]:
    if count <= _EVERY_ORDER:
        return [list(order) for order in permutations(range(count))][1:]
    pairs = combinations(range(count), 2)
    return [[{i: j, j: i}.get(k, k) for k in range(count)] for i, j in pairs]


def exactly_fitted(objective: Objective, mode: Mode) -> int:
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

    The Hessian comes from central differences of the gradient.
    """
    for _ in range(3):
        rises = derivatives(lambda at: objective(at)[1], point, 1e-3, along=root.T, central=True)
        hessian = -rises @ root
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
    point = mode.point
    value, gradient = objective(mode.point)
    for _ in range(4):
        trial = point + root @ (gradient @ root)
        trial_value, trial_gradient = objective(trial)
        if not np.linalg.norm(trial_gradient @ root) < np.linalg.norm(gradient @ root):
            break
        point = trial
        value = trial_value
        gradient = trial_gradient
    return mode._replace(point=point, value=value)
