"""Run NUTS on the PyMC model with the sojourns integrated out, and again if that goes badly."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mmlr_bayes.bayes.compat import group_arrays
from mmlr_bayes.bayes.graph import marginal_graph
from mmlr_bayes.bayes.pieces import PYTENSOR_LOCK
from mmlr_bayes.bayes.samplers.budget import Budget, fault, gradient_price, shortfall
from mmlr_bayes.bayes.samplers.engines import (
    Effort,
    Meter,
    OverdrawnError,
    collect,
    run_nutpie,
    run_pymc,
)
from mmlr_bayes.bayes.samplers.replacing import in_place_of
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.bayes.samplers.target import Target, many_rows, posterior_mode
from mmlr_bayes.bayes.samplers.whitened import compile_density, whitened_model
from mmlr_bayes.estimators.search import BestMode, Whitening
from mmlr_bayes.findings import ROWS_A_PARAMETER

# A mode this far ahead in log-density holds all the mass.
_SOLE_MODE = 15.0
# Up to this many parameters, three steps cross a whitened normal.
_SHORT_TRIPS = 16
_HEALTHY_STEPS = 12  # A whitened posterior takes trees of three or four doublings.
_MOST_RUNS = 4  # By then the target acceptance is at its limit of 0.998.
_STARTS = 256


class Nuts:
    """The sampler for one posterior. `best_mode` is its mode, if the rows are many."""

    def __init__(self, target: Target, settings: Settings) -> None:
        likelihood = target.likelihood
        rows = likelihood.rows
        quicker = "⟦method='laplace'⟧ or ⟦likelihood='moments'⟧"
        quicker = "⟦fit('robust')⟧" if rows.layout.varying else quicker
        likelihood.warn_if_slow(
            4 * settings.chains * (settings.draws + 400),
            f"{quicker} is far quicker.",
        )
        self._space = target.space
        self._rough = target.whitening
        self._settings = settings
        self._fitted: Whitening | None = None
        self._price = gradient_price(likelihood)
        self.best_mode: BestMode | None = None
        if many_rows(likelihood):
            best = posterior_mode(target)
            self.best_mode = best
            if best.root is not None and best.lead > _SOLE_MODE:
                self._fitted = replace(self._rough, centre=best.mode.point, root=best.root)
        with PYTENSOR_LOCK:
            self._graph = marginal_graph(target.design, target.space.priors, likelihood)
            self._density = None if settings.sampler == "pymc" else compile_density(self._graph)
        # Few rows for each parameter make a rough posterior, but also cheap gradients.
        few = likelihood.by_row and rows.latent and len(rows) < ROWS_A_PARAMETER * rows.layout.size
        effort = Effort(target_accept=0.9 if few else 0.8, tune=300, thin=1, depth=6)
        if self._fitted:
            effort = Effort(
                target_accept=0.8,
                tune=120,
                thin=1,
                depth=2 if rows.layout.size <= _SHORT_TRIPS else 6,
            )
        self._effort = effort.overridden_by(settings)

    def first_run(self, rng: np.random.Generator, budget: Budget) -> Sample:
        """Sample once, and set the budget by the gradients that it takes."""
        meter = Meter()
        draws = self._run(self._fitted, rng, meter)
        self._seconds = meter.count * self._price
        budget.spent = self._seconds
        budget.allow_for(self._seconds * min(_HEALTHY_STEPS / draws.stats["n_steps"].mean(), 1))
        return draws

    def improve(self, draws: Sample, rng: np.random.Generator, budget: Budget) -> Sample:
        """Answer divergences with shorter steps, and poor mixing with more, within the limit."""
        runs = [draws]
        stopped = False
        while fault(runs[-1]) and len(runs) < _MOST_RUNS and not stopped:
            try:
                runs.append(self._repeat(runs[-1], rng, budget))
            except OverdrawnError:
                stopped = True
        best = min(reversed(runs), key=fault)
        runs.remove(best)
        for other in runs:
            best = in_place_of(best, other, self._space)
        return budget.give_up(best) if stopped else best

    def _repeat(self, draws: Sample, rng: np.random.Generator, budget: Budget) -> Sample:
        before = self._effort
        self._effort = _harder(self._effort, draws)
        left = budget.left
        if self._seconds * self._effort.thin / before.thin > left:
            raise OverdrawnError
        meter = Meter(left / self._price)
        try:
            return self._run(None, rng, meter)
        finally:  # How far past the limit a stopped run got is a matter of chance.
            self._seconds = min(meter.count * self._price, left)
            budget.spent += self._seconds

    def _run(self, fitted: Whitening | None, rng: np.random.Generator, meter: Meter) -> Sample:
        whitening = fitted or self._rough
        settings = self._settings
        effort = self._effort
        starts = (whitening.disperse if fitted else whitening.hot_starts)(rng, _STARTS)
        starts = np.linalg.solve(whitening.root, (starts - whitening.centre).T).T
        starts *= 1.5 if fitted else 1
        size = len(whitening.centre)
        evidence = self._graph.evidence
        if evidence:
            count = len(evidence.info)
            whitening = _with_levels(whitening, count)
            starts = np.hstack([starts, rng.standard_normal((_STARTS, count))])
        if self._density is None:
            with PYTENSOR_LOCK:
                trace = run_pymc(
                    whitened_model(self._graph, whitening),
                    settings,
                    effort,
                    rng,
                    [{"z": start} for start in rng.choice(starts, settings.chains)],
                    meter,
                    init="adapt_diag" if fitted else "adapt_full",
                    target_accept=effort.target_accept,
                )
        else:
            trace = run_nutpie(
                self._density,
                whitening,
                starts,
                settings,
                effort,
                rng,
                low_rank=not fitted,
                meter=meter,
            )
        z = group_arrays(trace, "posterior")["z"][:, :: effort.thin]
        root = (fitted or self._rough).root
        theta = self._space.constrain(whitening.centre[:size] + z[..., :size] @ root.T)[0]
        draws = collect(theta, trace, effort, settings.sampler or "nutpie")
        layout = whitening.layout
        if evidence is None:
            return draws
        mean, sd = evidence.given(theta[..., layout.beta], theta[..., layout.spread])
        return replace(draws, levels=mean + sd * z[..., size:])


def _with_levels(whitening: Whitening, count: int) -> Whitening:
    """Add levels, which are standardised already. A sparse root keeps the cost linear in them."""
    root = sparse.block_diag([whitening.root, sparse.eye_array(count)], format="csr")
    return replace(whitening, centre=np.pad(whitening.centre, (0, count)), root=root)


def _harder(effort: Effort, draws: Sample) -> Effort:
    shrink = 8 if draws.divergences > 2 else 4 if draws.divergences else 1
    rejection = (1 - effort.target_accept) / shrink
    lacking = shortfall(draws)
    longer = int(np.clip(np.ceil(1.5 * lacking), 2, 4)) if lacking > 1 and effort.depth > 2 else 1
    accept = round(1 - max(rejection, 0.002), 4)
    return Effort(
        target_accept=accept, tune=max(effort.tune + 200, 300), thin=effort.thin * longer, depth=8
    )
