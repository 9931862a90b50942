"""What the benchmarks share."""

import os
import platform
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import mmlr_bayes as mb

FORMULA = "y ~ x1 + x2"
ENV = mb.datasets.paper_environment()
TRUTH = mb.datasets.paper_truth()
BETA = TRUTH["beta"].to_numpy()


def paper_model(n, seed):
    return mb.Model(FORMULA, mb.datasets.simulate_paper(n, seed), ENV)


def paper_study(*, env=ENV, sigma=1.0, **options):
    return mb.study(env, BETA, sigma, mb.datasets.paper_design, progressbar=False, **options)


def in_parallel(function, cases):
    """Map over tuples of arguments, with a process for each core."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


def scores(fit):
    """Return the coefficients' mean squared error, and whether each is covered."""
    table, truth = fit.summary()[:9], BETA.ravel()
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return ((table["estimate"] - truth) ** 2).mean(), covered.to_numpy()


def timed(function, repeats=1):
    """Return the median seconds of `repeats` calls, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2], result


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format=lambda value: f'{value:.3g}')}", flush=True)


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"
