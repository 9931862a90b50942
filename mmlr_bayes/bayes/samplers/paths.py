"""Sample the paths with `PathStep`, which is the quick and sure way when the rows are few."""

import copy
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mmlr_bayes._helpers.progress import progress
from mmlr_bayes._helpers.threads import thread_map
from mmlr_bayes.bayes.latent import latent_graph
from mmlr_bayes.bayes.path_step import PathStep
from mmlr_bayes.bayes.pieces import PYTENSOR_LOCK
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.budget import Budget, shortfall, sweep_price
from mmlr_bayes.bayes.samplers.sample import Replaced, Sample
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.bayes.samplers.target import Target
from mmlr_bayes.chain.paths import check_path_length
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import warn

_TUNE = 200
# Rows visited for one draw, within these numbers of sweeps.
_VISITS = 900
_SWEEPS = (12, 60)
# While runs are this cheap, they aim well above the least ESS that passes.
_CHEAP_ROWS = 100
_CHEAP_SHARE = 0.3
_VERY_MANY_EVENTS = 7e10  # Half an hour of one core, at 25 ns an event.


class _Chain:
    """One chain's step and point. Threads drive it, so a script needs no ``__main__`` guard."""

    def __init__(self, step: PathStep, point: dict[str, Any]) -> None:
        self.step = step
        self.point = point
        self.records = list[dict[str, Any]]()

    def run(self, count: int, thin: int, keep_paths: bool, tick: Callable[[], None]) -> None:
        for _ in range(count):
            for _ in range(thin):
                self.point, (stats,) = self.step.step(self.point)
                tick()
            paths = {"sojourn": self.point["sojourn"]} if keep_paths else {}
            self.records.append({"free": self.step.vector_at(self.point), **stats, **paths})


def check_work(rows: Rows, paths: int, advice: str) -> None:
    """Refuse or warn, before so many paths of each row are drawn."""
    check_path_length(rows.spans, paths)
    if paths * (rows.spans.events + 8).sum() > _VERY_MANY_EVENTS:
        warn(f"This fit will take very long. {advice}")


def ess_share(rows: Rows) -> float:
    """Return the share of the draws that a run's ESS should reach."""
    return _CHEAP_SHARE if len(rows) <= _CHEAP_ROWS else 0.1


def sample_gibbs(
    target: Target, settings: Settings, rng: np.random.Generator, budget: Budget, rescuable: bool
) -> Sample:
    """Sample, and double the chains' length while they mix poorly and the budget lasts.

    A `rescuable` run is left to the caller, still poor, if doubling once does not do.
    """
    rows = target.design.rows
    space = target.space
    count = settings.draws
    sweeps = int(np.clip(_VISITS / len(rows), *_SWEEPS))
    tune = settings.tune or _TUNE
    thin = settings.thin or 1
    paths = 4 * sweeps * settings.chains * (tune + count * thin)
    check_work(rows, paths, "marginalize=True with sampler='nutpie' is quicker.")
    size = 8e-6 * settings.chains * count * rows.sojourn_mean.size
    keep = not settings.marginalize and size <= settings.max_memory
    whitening = target.whitening
    with PYTENSOR_LOCK:
        graph = latent_graph(target.design, space.priors)
        model = graph.model
        step = PathStep(model.free_RVs, graph, rows, space, whitening, sweeps, model=model)
    chains = []
    starts = whitening.hot_starts(rng, settings.chains)
    for free, stream in zip(starts, rng.spawn(settings.chains), strict=True):
        point = step.point_at(free, rows.sample_sojourns(stream, 1)[0])
        chains.append(_Chain(copy.copy(step), point))
        chains[-1].step.set_rng(stream)

    price = settings.chains * sweeps * sweep_price(rows)

    def extend(warm_up: int, draws: int) -> Sample:
        _advance(chains, warm_up, draws, thin, keep)
        budget.spent += (warm_up + draws * thin) * price
        return _collect(chains, space, settings, tune, thin)

    draws = extend(tune, count)
    budget.allow_for(budget.spent)
    while settings.automatic and (lacking := shortfall(draws, ess_share(rows))) > 1:
        if rescuable and lacking * thin > 2:
            break
        if price * thin * count > budget.left:
            return budget.give_up(draws)
        for chain in chains:
            chain.records = chain.records[1::2]
        thin *= 2
        # The longer chains hold the shorter ones, and so cover them.
        replaced = *draws.replaced, Replaced(draws.worst_r_hat, True)
        draws = replace(extend(0, count - count // 2), replaced=replaced)
    return draws


def _advance(chains: list[_Chain], warm_up: int, draws: int, thin: int, keep: bool) -> None:
    stop = threading.Event()
    with progress("Sampling paths", len(chains) * (warm_up + draws * thin)) as tick:

        def tick_or_stop() -> None:
            if stop.is_set():
                raise KeyboardInterrupt
            tick()

        def work(chain: _Chain) -> None:
            if warm_up:
                chain.run(1, warm_up, False, tick_or_stop)
                chain.records.clear()
            chain.run(draws, thin, keep, tick_or_stop)

        thread_map(work, chains, interrupted=stop.set)


def _collect(
    chains: list[_Chain], space: Space, settings: Settings, tune: int, thin: int
) -> Sample:
    found = {
        name: np.array([[record[name] for record in chain.records] for chain in chains])
        for name in chains[0].records[0]
    }
    lp = found["log_likelihood"] + space.log_prior(found["free"]).sum(axis=2)
    step = chains[0].step
    stats = {"lp": lp} | ({} if settings.marginalize else {"moved": found["moved"]})
    info = {"method": "gibbs", "marginalize": settings.marginalize, "sampler": step.name}
    info |= {"target_accept": np.nan, "tune": tune, "thin": thin, "divergences": 0}
    return Sample(
        theta=space.constrain(found["free"])[0],
        stats=stats,
        info=info,
        sojourns=found.get("sojourn"),
    )
