"""One run of nutpie or of PyMC's own sampler, and its draws."""

from __future__ import annotations

import logging
import multiprocessing
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
from nutpie.compiled_pyfunc import from_pyfunc

from mmlr_bayes._helpers.threads import core_count
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.compat import group_arrays, low_rank_option
from mmlr_bayes.bayes.samplers.sample import Sample, e_bfmi
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.estimators.search import Whitening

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


class Effort(NamedTuple):
    """How hard one run tries. A trajectory takes under 2^`depth` steps."""

    target_accept: float
    tune: int
    thin: int
    depth: int = 10

    def overridden_by(self, settings: Settings) -> Effort:
        """Apply the user's own choices."""
        given = {name: getattr(settings, name) for name in settings.fixed if name != "sampler"}
        return self._replace(**given, depth=self.depth if settings.automatic else 10)


class Meter:
    """Counts a run's gradients over all its chains.

    The seed fixes each chain's count, so whether the total passes the limit does not depend on
    how the chains are interleaved.
    """

    def __init__(self, limit: float = np.inf) -> None:
        self.count = 0
        self._limit = limit
        self._lock = threading.Lock()

    def add(self, gradients: int) -> None:
        """Count some, from any thread."""
        with self._lock:
            self.count += gradients

    def check(self) -> None:
        """Raise `OverdrawnError` if they are too many."""
        if self.count > self._limit:
            raise OverdrawnError


class OverdrawnError(Exception):
    """A run has taken more gradients than it was allowed."""


def run_nutpie(
    density: Callable[[Floats], tuple[Any, Floats]],
    whitening: Whitening,
    starts: Floats,
    settings: Settings,
    effort: Effort,
    rng: np.random.Generator,
    *,
    low_rank: bool,
    meter: Meter,
) -> Any:
    """Sample `z` of the whitening, from among the `starts`, for as long as the `meter` allows."""
    centre = whitening.centre
    root = whitening.root
    transposed = root.T

    def whitened(z: Floats) -> tuple[float, Floats]:
        meter.add(1)
        value, gradient = density(centre + root @ z)
        return float(value), transposed @ gradient

    model = from_pyfunc(
        len(centre),
        lambda: whitened,
        lambda *_: lambda z: {"z": z},
        [np.dtype(float)],
        [centre.shape],
        ["z"],
        make_initial_point_fn=lambda seed: starts[seed % len(starts)].copy(),
    )
    running = nutpie.sample(
        model,
        draws=settings.draws * effort.thin,
        tune=effort.tune,
        chains=settings.chains,
        cores=min(settings.chains, core_count()),
        seed=int(rng.integers(2**63)),
        target_accept=effort.target_accept,
        maxdepth=effort.depth,
        progress_bar=settings.progressbar,
        save_warmup=False,
        blocking=False,  # When it blocks, nutpie answers Ctrl-C with a partial trace.
        **(low_rank_option() if low_rank else {}),
    )
    try:
        trace = None
        while trace is None:
            meter.check()
            with suppress(TimeoutError):
                trace = running.wait(timeout=0.2)
    except (KeyboardInterrupt, OverdrawnError):
        running.cancel()
        raise
    meter.check()  # A quick machine must not keep a run that a slow one would have stopped.
    return trace


def run_pymc(
    model: pm.Model,
    settings: Settings,
    effort: Effort,
    rng: np.random.Generator,
    starts: list[dict[str, Any]],
    meter: Meter,
    **options: Any,
) -> Any:
    """Call PyMC's own sampler, for as long as the `meter` allows."""
    draws = settings.draws * effort.thin

    def watch(draw: Any, **_: Any) -> None:
        meter.add(sum(int(stats.get("n_steps", 0)) for stats in draw.stats))
        meter.check()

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
            callback=watch,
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
    threshold = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
            warnings.filterwarnings("ignore", r".*np\.dot\(\) is faster on contiguous")
            warnings.filterwarnings("ignore", "overflow encountered", RuntimeWarning)
            yield
    finally:
        logger.setLevel(threshold)


def collect(theta: Floats, trace: Any, effort: Effort, sampler: str) -> Sample:
    """Pair thinned draws with the sampler's statistics. No divergence is thinned away."""
    found = group_arrays(trace, "sample_stats")
    stats = {_STATS[name]: found[name][:, :: effort.thin] for name in _STATS if name in found}
    stats["diverging"] = found["diverging"].reshape(*theta.shape[:2], -1).any(axis=2)
    stats["e_bfmi"] = e_bfmi(found["energy"])
    info = {"method": "nuts", "marginalize": True, "sampler": sampler}
    info |= {"target_accept": effort.target_accept, "tune": effort.tune, "thin": effort.thin}
    return Sample(theta, stats, info | {"divergences": int(found["diverging"].sum())})


def process_count(chains: int) -> int:
    """Count PyMC's worker processes. A daemon, such as a Dask worker, may not have children."""
    return 1 if multiprocessing.current_process().daemon else min(chains, core_count())
