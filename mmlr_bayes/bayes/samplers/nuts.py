"""Run NUTS on the PyMC model, by either route."""

from __future__ import annotations

import dataclasses
import logging
import multiprocessing
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm

from mmlr_bayes._threads import core_count
from mmlr_bayes._types import Floats
from mmlr_bayes.bayes.compat import group_arrays, low_rank_option
from mmlr_bayes.bayes.graph import PYTENSOR_LOCK, build_graph
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.draws import MAX_RHAT, Draws
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.bayes.samplers.whitened import compile_whitened, whiten
from mmlr_bayes.data.design import Design
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.likelihood.protocol import Likelihood

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "tree_depth": "tree_depth",
    "logp": "lp",
    "lp": "lp",
    "moved": "moved",
}
# A harder run is tried only while it would take less than this on one core.
_RETRY_SECONDS = 300
_MOST_RUNS = 4
# Rows for each parameter.
_TINY = 3


class Effort(NamedTuple):
    """How hard one run tries."""

    target_accept: float
    tune: int
    thin: int

    def overridden_by(self, settings: Settings) -> Effort:
        """Apply the user's own choices."""
        return Effort(
            settings.target_accept or self.target_accept,
            settings.tune or self.tune,
            settings.thin or self.thin,
        )


def _first_effort(rows: Rows | None) -> Effort:
    """Few rows a parameter make a rough posterior, but also cheap gradients."""
    plenty = len(rows) / rows.layout.size if rows and rows.latent else np.inf
    return Effort(0.9 if plenty < 10 else 0.8, 300, 1)


def _next_effort(effort: Effort, draws: Draws, tiny: bool) -> Effort | None:
    """Answer divergences with shorter steps and poor mixing with more; None if all is well."""
    total = draws.theta[..., 0].size
    # In a short run R-hat is noisy, and the remedy is the user's: more draws.
    excess = (MAX_RHAT - 1) * max(1, 4000 / total)
    # With barely more rows than parameters the tail at σ → 0 diverges at any practical step.
    # That is reported, but only a gross failure is worth a much longer run.
    diverged = draws.divergences > (0.02 * total if tiny else 0)
    unmixed = draws.r_hat.max() > 1 + excess * (3 if tiny else 1)
    unmixed |= draws.ess.min() < total / (30 if tiny else 10)
    if not (diverged or unmixed):
        return None
    rejection = (1 - effort.target_accept) / (8 if draws.divergences > 2 else 4 if diverged else 2)
    longer = int(
        np.clip(np.ceil(total / 4 / np.nan_to_num(draws.ess.min(), nan=1)), 1 + unmixed, 5)
    )
    return Effort(round(1 - max(rejection, 0.002), 4), effort.tune + 200, effort.thin * longer)


def sample_marginal(
    design: Design,
    priors: Priors,
    likelihood: Likelihood,
    settings: Settings,
    rng: np.random.Generator,
) -> Draws:
    """Sample (β, σ), and try harder while the diagnostics fail and that is affordable."""
    rows, space = design.rows, Space(priors)
    likelihood.warn_if_slow(
        8 * settings.chains * (settings.draws + 400),
        "method='laplace' or likelihood='moments' is far quicker.",
    )
    frame = space.frame(likelihood)
    sampler = settings.sampler or "nutpie"
    with PYTENSOR_LOCK:
        model = whiten(build_graph(design, priors, likelihood, True), frame)
        compiled = compile_whitened(model) if sampler == "nutpie" else None
    effort = _first_effort(rows if likelihood.by_row else None).overridden_by(settings)
    runs = 1 if settings.target_accept or settings.tune or settings.thin else _MOST_RUNS
    # From a high σ, which smooths the posterior, a chain cools into the main mode.
    offset = np.zeros(len(frame.centre))
    offset[rows.layout.sigma] = 0.7 / np.diag(frame.root)[rows.layout.sigma]
    for _ in range(runs):
        if compiled is None:
            starts = offset + rng.standard_normal((settings.chains, len(offset)))
            with PYTENSOR_LOCK:
                trace = run_pymc(
                    model, settings, effort, rng, [{"z": start} for start in starts],
                    init="adapt_full", target_accept=effort.target_accept,
                )  # fmt: skip
        else:
            trace = _run_nutpie(compiled, settings, effort, rng, offset)
        z = group_arrays(trace, "posterior")["z"][:, :: effort.thin]
        draws = collect(space.constrain(frame.centre + z @ frame.root.T)[0], trace, effort, sampler)
        harder = _next_effort(effort, draws, len(rows) < _TINY * len(offset))
        seconds = draws.stats["n_steps"].sum() * (likelihood.seconds + 2e-5)
        if harder is None or 1.5 * seconds * harder.thin > _RETRY_SECONDS:
            break
        effort = harder
    return draws


def _run_nutpie(
    compiled: Any, settings: Settings, effort: Effort, rng: np.random.Generator, offset: Floats
) -> Any:
    def start(seed: int) -> Floats:
        return offset + np.random.default_rng(seed).standard_normal(len(offset))

    running = nutpie.sample(
        dataclasses.replace(compiled, initial_point_func=start),
        draws=settings.draws * effort.thin,
        tune=effort.tune,
        chains=settings.chains,
        cores=min(settings.chains, core_count()),
        seed=int(rng.integers(2**63)),
        target_accept=effort.target_accept,
        progress_bar=settings.progressbar,
        save_warmup=False,
        blocking=False,  # When it blocks, nutpie answers Ctrl-C with a partial trace.
        **low_rank_option(),
    )
    try:
        return running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise


def run_pymc(
    model: pm.Model,
    settings: Settings,
    effort: Effort,
    rng: np.random.Generator,
    starts: list[dict[str, Any]],
    **options: Any,
) -> Any:
    """Call PyMC's own sampler."""
    draws = settings.draws * effort.thin
    with model, _quiet_pymc():
        trace = pm.sample(
            draws,
            tune=effort.tune,
            chains=settings.chains,
            cores=process_count(settings.chains),
            random_seed=int(rng.integers(2**31)),
            initvals=starts,
            nuts_sampler="pymc",
            progressbar=settings.progressbar,
            compute_convergence_checks=False,
            **options,
        )
    sizes = trace["posterior"].sizes
    if (sizes["chain"], sizes["draw"]) != (settings.chains, draws):
        raise KeyboardInterrupt  # PyMC swallowed it, and returned what it had.
    return trace


@contextmanager
def _quiet_pymc() -> Iterator[None]:
    """Hold back PyMC's notes, which speak of the whitened model and of unthinned draws."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
            warnings.filterwarnings("ignore", r".*np\.dot\(\) is faster on contiguous")
            warnings.filterwarnings("ignore", "overflow encountered", RuntimeWarning)
            yield
    finally:
        logger.setLevel(level)


def collect(theta: Floats, trace: Any, effort: Effort, sampler: str) -> Draws:
    """Pair thinned draws with the sampler's statistics. No divergence is thinned away."""
    found = group_arrays(trace, "sample_stats")
    stats = {_STATS[name]: found[name][:, :: effort.thin] for name in _STATS if name in found}
    stats["diverging"] = found["diverging"].reshape(*theta.shape[:2], -1).any(axis=2)
    info = {"method": "nuts", "marginalize": True, "sampler": sampler, **effort._asdict()}
    return Draws(theta, stats, info | {"divergences": int(found["diverging"].sum())})


def process_count(chains: int) -> int:
    """Count PyMC's worker processes. A daemon, such as a Dask worker, may not have children."""
    return 1 if multiprocessing.current_process().daemon else min(chains, core_count())
