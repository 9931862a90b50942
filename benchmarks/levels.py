"""Levels: bias, coverage, the power of their check, and their cost.

python benchmarks/levels.py [DATA SETS [PART ...]], where the parts are tied, coverage, families,
exact, built and time. Robust posteriors are by the Laplace method, except in the times.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.results.fit import fitted_of

from common import in_parallel, show

sys.path.append(ROOT := str(Path(__file__).parents[1]))
from tests.support.panels import LEVELLED, SHOPS, shops

STATES = list(SHOPS.states)


def robust(formula, data, **options):
    with collect_warnings():
        model = mb.Model(formula, data, groups="id", **options)
        return model.fit("robust", method="laplace", seed=1, progressbar=False)


def warns(fit):
    return any(finding[:2] == ("levels", "warning") for finding in fitted_of(fit).findings)


def tied_trial(number):
    tied, alike = shops([number, 0], tie=1), shops([number, 1], spread=0)
    truth, found = np.diff(tied.attrs["effects"]).item(), {}
    for name, formula in (("pooled", "y ~ x"), ("with levels", LEVELLED)):
        fit = robust(formula, tied)
        found[f"bias, {name}"] = fit.effects(baseline="idle")["estimate"].item() - truth
        found[f"warns, {name}"] = warns(fit)
    return found | {"warns without levels in the data": warns(robust("y ~ x", alike))}


def covered(fit, data, spread):
    def inside(table, truth):
        return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))

    summary, levels = fit.summary(), data.groupby("id")["level"].first()
    return {
        "effects": inside(fit.effects().loc[STATES], data.attrs["effects"]),
        "levels": inside(fit.levels(), levels),
        "spread": inside(summary.loc["spread[id]"], spread),
        "its estimate": summary.loc["spread[id]", "estimate"],
        "sigma": fit.sigma or np.nan,
        "sampler warns": any(
            finding[:2] == ("sampler", "warning") for finding in fitted_of(fit).findings
        ),
    }


def coverage_trial(family, rows, number):
    spread = 2.0 if family == "gaussian" else 0.6
    data = shops([number, 2], rows=rows, family=family, spread=spread)
    fit = robust(LEVELLED, data, family=family, power=1.5 if family == "tweedie" else None)
    return {"family": family, "rows": rows} | covered(fit, data, spread)


def exact_trial(rows, number):
    data = shops([number, 3], 80 if rows == 3 else 20, rows)
    with collect_warnings():
        fit = mb.Model(LEVELLED, data).fit(draws=500, chains=2, seed=number, progressbar=False)
    return {"rows": rows, "divergences": fitted_of(fit).sample.divergences} | covered(
        fit, data, 2.0
    )


def built():
    """Sample the model of `build()` as a PyMC user would, with every default."""
    import pymc as pm

    found = {}
    for units, rows in ((100, 2), (10, 200)):
        with mb.Model(LEVELLED, shops(1, units, rows)).build():
            trace = pm.sample(nuts_sampler="nutpie", chains=4, random_seed=1, progressbar=False)
        found[f"{units} units of {rows} rows"] = int(trace["sample_stats"]["diverging"].sum())
    show("pm.sample on build()", pd.Series(found).to_frame("divergences"))


TIMED = """
import resource, sys, time, warnings
warnings.simplefilter("ignore")
sys.path.append({root!r})
from tests.support.panels import LEVELLED, mb, shops
data = shops(1, {units}, {rows})
began = time.perf_counter()
{code}
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""
PLAIN = """
import pymc as pm
with pm.Model():
    level = pm.Normal("level", 0, pm.HalfNormal("spread", 5), shape=40)
    beta, (x, t) = pm.Normal("beta", 0, 10, shape=2), data[["x", "duration"]].to_numpy().T
    mean = t * (beta[0] + beta[1] * x + level[data["id"].to_numpy()])
    pm.Normal("y", mean, pm.HalfNormal("sigma", 5) * t**0.5, observed=data["y"].to_numpy())
    pm.sample(nuts_sampler="nutpie", chains=4, random_seed=1, progressbar=False)
"""


def in_new_process(units, rows, code):
    """Run twice, so that the second run finds what the first has compiled."""
    command = [sys.executable, "-c", TIMED.format(root=ROOT, units=units, rows=rows, code=code)]
    runs = [subprocess.run(command, capture_output=True, text=True, check=True) for _ in range(2)]
    return dict(zip(["seconds", "MB"], map(float, runs[1].stdout.split()[-2:]), strict=True))


def times():
    fit = "mb.Model({}, data, groups='id').fit({!r}, seed=1, progressbar=False)"
    cases = {
        "robust, pooled, 10,000 units": (10_000, 10, fit.format("'y ~ x'", "robust")),
        "robust, 10,000 units": (10_000, 10, fit.format("LEVELLED", "robust")),
        "robust, 1,000 units": (1000, 10, fit.format("LEVELLED", "robust")),
        "exact, 40 units of 15 rows": (40, 15, fit.format("LEVELLED", "exact")),
        "plain PyMC on those": (40, 15, PLAIN),
    }
    found = {name: in_new_process(*case) for name, case in cases.items()}
    show("Each in a new process", pd.DataFrame(found).T)


if __name__ == "__main__":
    numbers = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    parts = sys.argv[2:] or ["tied", "coverage", "families", "exact", "built", "time"]
    if "time" in parts:  # First, since a new process inherits its parent's peak memory.
        times()
    if "tied" in parts:
        table = pd.DataFrame(in_parallel(tied_trial, [(k,) for k in numbers]))
        show("Levels tied to the states; being busy adds 3", table.mean().to_frame("mean"))
    logged = ["poisson", "negative_binomial", "gamma", "tweedie"]
    for part, families, some in (
        ("coverage", ["gaussian"], numbers),
        ("families", logged, numbers[::2]),
    ):
        if part in parts:
            cases = [(family, rows, k) for family in families for rows in (3, 30) for k in some]
            table = pd.DataFrame(in_parallel(coverage_trial, cases))
            show("Robust, 80 units", table.groupby(["family", "rows"]).mean())
    if "exact" in parts:
        table = pd.DataFrame([exact_trial(rows, k) for rows in (3, 30) for k in numbers[::4]])
        show("The exact posterior", table.groupby("rows").mean())
    if "built" in parts:
        built()
