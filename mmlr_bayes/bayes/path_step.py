"""The step method that samples a built model's paths, with the coefficients integrated out."""

from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.kernels.sweeps import SLOTS, Bridges, Regression, run_sweeps
from mmlr_bayes.bayes.pieces import Graph
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.chain.kernels.bridge import bridge
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import data_scales
from mmlr_bayes.estimators.search import Whitening

_GRID = 4096
_MOST_NUMBERS = 3e7  # Tables of 240 MB.


class PathStep(BlockedStep):
    """Move every variable of `graph`, whose `sojourn` is free and whose β has normal priors.

    One step runs `sweeps` compiled sweeps. `whitening` only conditions the algebra.
    """

    name = "paths"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "moved": (np.float64, []),
        "log_likelihood": (np.float64, []),
    }

    def __init__(
        self,
        vars: Any,
        graph: Graph,
        rows: Rows,
        space: Space,
        whitening: Whitening,
        sweeps: int,
        rng: Any = None,
        **_: Any,
    ) -> None:
        self.vars = [graph.model.rvs_to_values[variable] for variable in vars]
        self.sweeps = sweeps
        self._where = {graph.model.rvs_to_values[v].name: at for v, at in graph.slots.items()}
        self._rows = rows
        self._space = space
        self._whitening = whitening
        self._tables = _bridges(rows.spans), _regression(rows, space, whitening)
        self.set_rng(rng)

    def set_rng(self, rng: Any) -> None:
        """Begin a chain, with paths of its own to choose among."""
        self.rng = np.random.default_rng(rng)
        self._pool = self._rows.sample_sojourns(self.rng, SLOTS).transpose(1, 2, 0).copy()
        self._own = np.zeros(len(self._rows), dtype=np.int64)

    def point_at(self, free: Floats, sojourns: Floats) -> dict[str, Any]:
        """Name an unconstrained vector's parts as the model does."""
        point = {name: np.asarray(free[at]) for name, at in self._where.items()}
        return point | {"sojourn": sojourns}

    def vector_at(self, point: dict[str, Any]) -> Floats:
        """Invert `point_at`."""
        free = np.empty(len(self._whitening.centre))
        for name, at in self._where.items():
            free[at] = point[name]
        return free

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Sweep, and then draw the coefficients."""
        layout = self._rows.layout
        whitening = self._whitening
        each = np.arange(len(self._own))
        beta = layout.beta
        vector = self._space.constrain(self.vector_at(point))[0]
        vector[layout.positive] = np.log(vector[layout.positive])
        self._pool[each, :, self._own] = point["sojourn"]
        w = np.empty(beta.stop)
        noise = vector[beta.stop :]
        bridges, model = self._tables
        paths = self._pool, self._own
        moved, value = run_sweeps(self.rng, self.sweeps, bridges, model, *paths, noise, w)
        vector[beta] = whitening.centre[beta] + whitening.root[beta, beta] @ w
        free = self._space.unconstrain(layout.constrain(vector))
        stats = {"moved": moved, "log_likelihood": value}
        return point | self.point_at(free, self._pool[each, :, self._own]), [stats]


def serves(rows: Rows, priors: Priors) -> bool:
    """Tell whether β is conjugate given hidden paths, and the paths' tables are of a fair size."""
    normal = all(prior.family == "Normal" for prior in priors.each[rows.layout.beta])
    size = (2 * rows.spans.events + 30 + rows.layout.size).sum() * rows.spans.n_states
    return rows.latent and rows.layout.family.normal and normal and bool(size < _MOST_NUMBERS)


def _bridges(spans: Spans) -> Bridges:
    n = len(spans)
    m = spans.n_states
    jump = np.zeros((n, m, m))
    first = np.zeros((n, m))
    last = np.zeros((n, m))
    for rows, route in spans.routes:
        jump[np.ix_(rows, route.members, route.members)] = route.jump
        first[np.ix_(rows, route.members)] = route.first
        last[np.ix_(rows, route.members)] = route.last
    tables = [bridge(*row) for row in zip(jump, first, last, spans.events, strict=True)]
    back = np.concatenate([back[: len(cdf)] for back, cdf in tables])
    edges = np.cumsum([0, *(len(cdf) for _, cdf in tables)])
    cdf = np.concatenate([cdf for _, cdf in tables])
    return Bridges(
        jump=jump, first=first, back=back, cdf=cdf, edges=edges, duration=np.array(spans.duration)
    )


def _regression(rows: Rows, space: Space, whitening: Whitening) -> Regression:
    """Lay the model out for the kernel, with the coefficients in whitened coordinates."""
    layout = rows.layout
    priors = space.priors
    n, m = rows.sojourn_mean.shape
    beta = layout.beta
    noise = slice(beta.stop, None)
    centre = whitening.centre[beta]
    root = whitening.root[beta, beta]
    mean, sd = np.transpose([list(prior.parameters.values()) for prior in priors.each[beta]])
    whitened = root / sd[:, None]

    count = layout.sigma_count
    noise_design = np.empty((n, m, layout.size - beta.stop))
    noise_design[..., :count] = np.eye(m)[:, layout.live] if layout.noise_by_state else 1
    noise_design[..., count:] = rows.z[:, None]
    unit = np.append(np.ones(count), data_scales(rows).noise)
    reach = 2 * unit * np.sqrt(count / (2 * max(n - beta.stop, 1)))

    # The grid is fine where the prior has its mass, and reaches far from where the data have.
    shares = (1 - np.cos(np.linspace(1e-4, np.pi - 1e-4, _GRID)))[:, None] / 2
    theta = np.vstack([priors.quantile(shares), space.constrain(whitening.centre)[0]])
    logged = layout.positive[noise]
    with np.errstate(all="ignore"):
        known = np.where(logged, np.log(theta[:, noise]), theta[:, noise])
        wide = known[-1] + 0.1 * unit * np.sinh(np.linspace(-6.5, 6.5, _GRID))[:, None]
        grid = np.sort(np.vstack([np.maximum(known, wide[0]), wide]), axis=0)
        vectors = layout.constrain(np.pad(grid, ((0, 0), (beta.stop, 0))))
        log_prior = np.nan_to_num(priors.logpdf(vectors)[:, noise] + grid * logged, nan=-1e300)
    # A hidden death cuts a row's noise as in `Exact.density`, which is to scale up the rest.
    scale = np.ones(n) if rows.living is None else rows.living**-0.5
    at_centre = rows.full_drift(centre) * scale[:, None]
    slopes = layout.over_states(np.einsum("nk,kjp->npj", rows.x, root[layout.cells]))
    slopes = (slopes + (rows.seen_counts @ root[layout.lump])[..., None]) * scale[:, None, None]
    model = Regression(
        y=rows.y * scale,
        offset=at_centre,
        design=slopes.swapaxes(1, 2),
        precision=whitened.T @ whitened,
        pull=((mean - centre) / sd) @ whitened,
        noise_design=noise_design,
        noisy=1.0 * (layout.live | (not layout.noise_by_state)),
        grid=grid.T,
        log_prior=log_prior.T.clip(-1e300),
        reach=reach,
    )
    return Regression._make(np.array(part, order="C") for part in model)
