"""Forecasts: the coverage of a total and of a saving, and the cost in time and memory.

python benchmarks/forecasts.py [DATA SETS [PART ...]], where the parts are coverage and time.
Posteriors are by the Laplace method.
"""

import resource
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm

from mmlr_bayes.errors import collect_warnings

from common import in_parallel, show, timed

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.trial import QUALITY, SCENARIOS, STAGES, TRUE, solved, trial_model

PATIENTS = pd.DataFrame({"age": [55, 60, 65, 70, 75], "start": ["mild"] * 4 + ["severe"]})
HORIZONS = {"10 years": 10, "for life": np.inf}
OPTIONS = {"discount": 0.03, "scenarios": SCENARIOS, "progressbar": False}


def true_figures(horizon):
    usual, new = (
        np.mean(
            [solved(TRUE, age, treated, start, horizon, 0.03) for age, start in PATIENTS.values], 0
        )
        for treated in (0, 1)
    )
    return [usual[0], new[0] - usual[0], (new - usual)[1:] @ [QUALITY[stage] for stage in STAGES]]


def coverage_trial(number):
    with collect_warnings():
        model = trial_model([number, 0], family="gamma")
        robust = model.fit("robust", method="laplace", seed=number, progressbar=False)
        fits = {"GLS": model.fit_gls(), "robust gamma": robust}
    found = {}
    for name, fit in fits.items():
        for label, horizon in HORIZONS.items():
            future = fit.forecast(PATIENTS, horizon, advance={"age": 1}, draws=1000, **OPTIONS)
            parts = future.total()[:1], future.total("usual"), future.total("usual", QUALITY)
            found[name, label] = pd.concat(parts).set_axis(["total", "difference", "years gained"])
    return pd.concat(found, names=["fit", "horizon", "of"])


def coverage(count):
    truth = np.tile(np.ravel([true_figures(min(h, 150)) for h in HORIZONS.values()]), 2 * count)
    table = pd.concat(in_parallel(coverage_trial, [(k,) for k in range(count)])).assign(truth=truth)
    table["cover"] = (table["lower"] <= truth) & (truth <= table["upper"])
    groups = table.groupby(table.index.names, sort=False)
    summary = groups[["truth", "estimate", "sd", "cover"]].mean()
    show(f"{count} trials of 600 patients", summary.assign(spread=groups["estimate"].std()))


def speed():
    rng, found = np.random.default_rng(1), {}
    new = pd.DataFrame({"age": rng.uniform(50, 80, 1000), "start": rng.choice(STAGES, 1000)})
    for phases in (1, 2):
        with collect_warnings():
            model = trial_model(1, "cost ~ treated + age", phases=phases, family="gamma")
            fit = model.fit("robust", method="laplace", seed=1, progressbar=False)
        fit.forecast(new[:2], 1e4, **OPTIONS)  # Loads the kernels.
        for label, horizon in HORIZONS.items():
            for advance in (None, {"age": 1}):
                found[phases, label, bool(advance)] = timed(
                    lambda f=fit, h=horizon, a=advance: f.forecast(new, h, advance=a, **OPTIONS)
                )[0]
    table = pd.Series(found).rename_axis(["phases", "horizon", "ageing"]).unstack()
    show("Seconds for 1,000 rows, two scenarios and 1,000 draws (targets 5 and 30)", table)
    blocks = rng.random((20_000, 4, 4))
    print(
        f"scipy's expm of one 4 x 4 matrix for each: {100 * timed(lambda: expm(blocks))[0]:.0f} s."
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"The process's peak memory, with the fits: {peak:.0f} MB (target 500).")


if __name__ == "__main__":
    parts = sys.argv[2:] or ["time", "coverage"]
    if "time" in parts:
        speed()
    if "coverage" in parts:
        coverage(int(sys.argv[1]) if sys.argv[1:] else 200)
