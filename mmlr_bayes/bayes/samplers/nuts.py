"""Run NUTS on the PyMC model with the sojourns integrated out, and again if that goes badly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.bayes.compat import group_arrays
from mmlr_bayes.bayes.graph import PYTENSOR_LOCK, build_graph
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.bayes.samplers.engines import Effort, collect, run_nutpie, run_pymc
from mmlr_bayes.bayes.samplers.mode import many_rows, posterior_summit
from mmlr_bayes.bayes.samplers.patience import Patience, shortfall
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.bayes.samplers.whitened import compile_density, whitened_model
from mmlr_bayes.data.design import Design
from mmlr_bayes.estimators.mle import Peak
from mmlr_bayes.estimators.search import Frame
from mmlr_bayes.likelihood.protocol import Likelihood

# A mode this far ahead in log-density holds all the mass.
_SOLE_MODE = 15.0
# Up to this many parameters, three steps cross a whitened normal.
_SHORT_TRIPS = 16
_HEALTHY_STEPS = 15
# A chain whose region holds this much less log-mass than another's is stuck.
_NO_MASS = 8.0
# Chains with this R-hat are in separate modes. Another run could only hide one.
_APART = 1.3
_MOST_RUNS = 4
_STARTS = 256


class Nuts:
    """The sampler for one posterior."""

    def __init__(
        self,
        design: Design,
        priors: Priors,
        likelihood: Likelihood,
        settings: Settings,
        peak: Callable[[], Peak],
    ) -> None:
        likelihood.warn_if_slow(
            4 * settings.chains * (settings.draws + 400),
            "method='laplace' or likelihood='moments' is far quicker.",
        )
        rows, self._space, self._settings = design.rows, Space(priors), settings
        self._rough = self._space.frame(likelihood)
        self._fitted: Frame | None = None
        if many_rows(likelihood):
            mode, root, lead = posterior_summit(likelihood, self._space, self._rough, peak)
            if root is not None and lead > _SOLE_MODE:
                self._fitted = replace(self._rough, centre=mode.point, root=root)
        with PYTENSOR_LOCK:
            self._graph = build_graph(design, priors, likelihood, True)
            self._density = None if settings.sampler == "pymc" else compile_density(self._graph)
        # Few rows a parameter make a rough posterior, but also cheap gradients.
        few = likelihood.by_row and rows.latent and len(rows) < 10 * rows.layout.size
        effort = Effort(0.9 if few else 0.8, 300, 1, 6)
        if self._fitted:
            effort = Effort(0.8, 120, 1, 2 if rows.layout.size <= _SHORT_TRIPS else 6)
        self._effort = effort.overridden_by(settings)

    def first_run(self, rng: np.random.Generator, patience: Patience) -> Draws:
        """Sample once, and set the patience by the time that it takes."""
        began, frame = patience.spent, self._fitted or self._rough
        if self._fitted:
            starts = frame.centre + 1.5 * (frame.disperse(rng, _STARTS) - frame.centre)
        else:
            starts = frame.hot_starts(rng, _STARTS)
        draws = self._run(frame, starts, rng, np.inf)
        self._seconds = patience.spent - began
        patience.allow_for(self._seconds * min(_HEALTHY_STEPS / draws.stats["n_steps"].mean(), 1))
        return draws

    def improve(self, draws: Draws, rng: np.random.Generator, patience: Patience) -> Draws:
        """Answer divergences with shorter steps, and poor mixing with more, while there is time."""
        best = draws
        for _ in range(_MOST_RUNS - 1):
            if _fault(draws) == 0:
                break
            sound = self._without_stuck_chains(draws)
            if np.nan_to_num(sound.r_hat).max() > _APART:
                return draws
            before, self._effort = self._effort, _harder(self._effort, sound)
            if self._seconds * self._effort.thin / before.thin > patience.left:
                return patience.give_up(best)
            began = patience.spent
            try:
                draws = self._run(*self._resume(sound, rng), rng, patience.left)
            except TimeoutError:
                return patience.give_up(best)
            best, self._seconds = min(draws, best, key=_fault), patience.spent - began
        return best

    def _whiten(self, draws: Draws) -> Floats:
        free = self._space.unconstrain(draws.theta) - self._rough.centre
        return np.asarray(free @ np.linalg.inv(self._rough.root).T)

    def _without_stuck_chains(self, draws: Draws) -> Draws:
        """Leave out chains whose region, taken as normal, holds next to no mass."""
        volume = [np.log(np.diag(_spread(chain))).sum() for chain in self._whiten(draws)]
        log_mass = draws.stats["lp"].mean(axis=1) + volume
        return replace(draws, theta=draws.theta[log_mass > log_mass.max() - _NO_MASS])

    def _resume(self, draws: Draws, rng: np.random.Generator) -> tuple[Frame, Floats]:
        """Take coordinates and starts from a run."""
        rough, z = self._rough, np.concatenate(self._whiten(draws))
        free = rough.centre + z @ rough.root.T
        frame = replace(rough, centre=free.mean(axis=0), root=rough.root @ _spread(z))
        return frame, rng.choice(free, _STARTS)

    def _run(self, frame: Frame, starts: Floats, rng: np.random.Generator, seconds: float) -> Draws:
        settings, effort, fitted = self._settings, self._effort, frame is self._fitted
        starts = np.linalg.solve(frame.root, (starts - frame.centre).T).T
        if self._density is None:
            with PYTENSOR_LOCK:
                trace = run_pymc(
                    whitened_model(self._graph, frame), settings, effort, rng,
                    [{"z": start} for start in rng.choice(starts, settings.chains)], seconds,
                    init="adapt_diag" if fitted else "adapt_full",
                    target_accept=effort.target_accept,
                )  # fmt: skip
        else:
            trace = run_nutpie(
                self._density,
                frame,
                starts,
                settings,
                effort,
                rng,
                low_rank=not fitted,
                seconds=seconds,
            )
        z = group_arrays(trace, "posterior")["z"][:, :: effort.thin]
        theta = self._space.constrain(frame.centre + z @ frame.root.T)[0]
        return collect(theta, trace, effort, settings.sampler or "nutpie")


def _spread(z: Floats) -> Floats:
    """Return a root of the draws' covariance, even if they are few or did not move."""
    cov = np.atleast_2d(np.cov(z.T))
    return np.linalg.cholesky(cov + np.diag(1e-3 * np.diag(cov) + 1e-12))


def _fault(draws: Draws) -> float:
    """Rank runs: 0 is sound, and poor mixing is worse than a few divergences."""
    lacking = shortfall(draws)
    return lacking * (lacking > 1) + 100 * draws.stats["diverging"].mean()


def _harder(effort: Effort, draws: Draws) -> Effort:
    rejection = (1 - effort.target_accept) / (
        8 if draws.divergences > 2 else 4 if draws.divergences else 2
    )
    lacking = shortfall(draws)
    longer = int(np.clip(np.ceil(1.5 * lacking), 2, 4)) if lacking > 1 and effort.depth > 2 else 1
    return Effort(
        round(1 - max(rejection, 0.002), 4), max(effort.tune + 200, 300), effort.thin * longer, 8
    )
