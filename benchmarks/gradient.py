"""The exact kernel's time, and its answers, beside those of another checkout of the project.

python benchmarks/gradient.py FOLDER [CASE ...], with the cases named in CASES.

To leave out AVX-512, set NUMBA_CPU_NAME=haswell and an empty NUMBA_CPU_FEATURES. With the name
alone, numba still uses every feature of the processor.
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

CASES = {
    "paper": {},
    "paper, value alone": {"gradient": False},
    "paper, σ = 0.01": {"sigma": 0.01},
    "paper, σ = 20": {"sigma": 20.0},
    **{family: {"family": family, "sigma": 0.3} for family in ("poisson", "gamma")},
    **{
        f"{states} states, Λt = {events}, σ = {sigma}": {"even": (states, events), "sigma": sigma}
        for states in (2, 3, 5)
        for events in (1, 10, 100)
        for sigma in (1, 100)
    },
    "3 states, Λt = 1000": {"even": (3, 1000)},
    "10 states, Λt = 1": {"even": (10, 1)},
}
# Where a process happens to put its stack changes its speed, so each side has several.
PROCESSES = 5
ROUNDS = 4


def make_rows(sigma=1.0, gradient=True, family="gaussian", even=None):
    """Simulate the paper's design, or `even` rates for some (states, Λt)."""
    import mmlr_bayes as mb
    from mmlr_bayes.chain.environment import generator_of
    from mmlr_bayes.families import choose_family

    rng = np.random.default_rng(1)
    if even:
        states, events = even
        env = mb.Environment((1 - np.eye(states)) / (states - 1))
        beta = 10.0 * np.arange(states)[None]
        rows = mb.simulate(env, beta, sigma, n=max(16, 640 // events), duration=events, seed=rng)
        drift = beta.repeat(len(rows), axis=0)
    else:
        env = mb.datasets.paper_environment()
        beta = mb.datasets.paper_truth()["beta"].to_numpy()
        rows = mb.simulate(env, beta, sigma, mb.datasets.paper_design(600, rng), seed=rng)
        drift = np.column_stack([np.ones(len(rows)), rows[["x1", "x2"]]]) @ beta
    y = rows["y"].to_numpy() if family == "gaussian" else rows["y"].abs().to_numpy() // 1 + 1
    ends = [rows[name].to_numpy(int) for name in ("start", "end")]
    chain = generator_of(env), rows["duration"].to_numpy(float), *ends
    options = {"gradient": gradient, "code": choose_family(family).code}
    return chain, (y, drift, np.full(len(y), float(sigma))), options


def use(folder):
    # The cores of a shared machine differ in speed for seconds on end, so both sides get the same.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    sys.path.insert(0, str(folder))


def run(chain, arrays, options):
    """Return the least time of the calls that fit into a fiftieth of a second, and the result."""
    from mmlr_bayes.chain.spans import Spans
    from mmlr_bayes.likelihood.plan import exact_density, make_plan

    plan = make_plan(Spans.on_chain(*chain))
    times = []
    while sum(times) < 0.02:
        began = time.perf_counter()
        result = exact_density(plan, *arrays, **options)
        times.append(time.perf_counter() - began)
    return min(times) / len(result.logp), np.column_stack(result)


def compare(pools, case):
    """Take turns, so that a slow spell of the machine falls on both sides."""
    rows = make_rows(**CASES[case])
    rounds = [[pool.submit(run, *rows).result() for pool in pair] for pair in ROUNDS * pools]
    seconds = np.array([[side[0] for side in both] for both in rounds])
    ours, theirs = (side[1] for side in rounds[0])
    return {
        "µs a row": 1e6 * np.median(seconds[:, 0]),
        "theirs": 1e6 * np.median(seconds[:, 1]),
        "ratio": np.median(seconds[:, 0] / seconds[:, 1]),
        "largest difference": np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1)),
    }


if __name__ == "__main__":
    from common import hardware, show

    spawn = multiprocessing.get_context("spawn")
    folders = Path(__file__).parents[1], Path(sys.argv[1]).resolve()
    pools = [
        [ProcessPoolExecutor(1, spawn, use, (folder,)) for folder in folders]
        for _ in range(PROCESSES)
    ]
    table = pd.DataFrame({case: compare(pools, case) for case in sys.argv[2:] or CASES}).T
    show(f"{hardware()} (target: ratio 0.7 on the paper's design)", table)
