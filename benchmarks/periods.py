"""Periods, fresh starts, and forecasts for each unit.

python benchmarks/periods.py [DATA SETS [PART ...]], where the parts are periods, fresh and by.
"""

import resource
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.results.fit import fitted_of

from common import in_parallel, show, timed

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.panels import ACCOUNTS, accounts, cost_from_new, newcomers
from tests.support.stays import patients


def names_period(data):
    (finding,) = run_named(fitted_of(mb.Model("y ~ 1", data).fit_gls()).case(), "mean")
    return "period" in finding.remedy


def period_trial(periods, number):
    data, truth, found = accounts([number, periods], periods), np.array([1, 10]), []
    flowing = mb.simulate(ACCOUNTS, [truth], 1, n=len(data), duration=periods, seed=number)
    with collect_warnings():
        model = mb.Model("y ~ 1", data, period=1)
        fits = {
            "GLS, without the option": model.update(period=None).fit_gls(),
            "GLS": model.fit_gls(),
            "robust": model.fit("robust", method="laplace", seed=number, progressbar=False),
        }
        checks = {"named": names_period(data), "named wrongly": names_period(flowing)}
    for name, fit in fits.items():
        table = fit.effects().loc[list(ACCOUNTS.states)]
        cover = np.mean((table["lower"] <= truth) & (truth <= table["upper"]))
        bias = (table["estimate"] - truth).add_prefix("bias, ")
        found.append({"periods": periods, "fit": name, **bias, "cover": cover})
    return pd.DataFrame(found).assign(**checks)


def fresh_trial(kind, fresh_start, number):
    data, allowed = newcomers(number, kind), [("first", "later")]
    with collect_warnings():
        model = mb.Model("y ~ 1", data, unit="id", time="time")
        fit = model.update(phases=2, fresh_start=fresh_start, allowed=allowed).fit_gls()
    total = fit.forecast({"start": ["first"]}, 3, draws=2).total()["estimate"].item()
    return {
        "units": kind,
        "fresh_start": fresh_start,
        "error %": 100 * (total / cost_from_new(kind, 3) - 1),
        "mean stay": fit.rates_fit.summary()["mean_stay"].item(),
        "warns": "far better" in " ".join(fit.rates_fit.problems),
    }


def by_unit():
    rows, found = patients(1), {}
    with collect_warnings():
        model = mb.Model("y ~ x", rows, exact_entry=["dead"], lumps=["dead"])
        fits = {"constant": model.fit_gls(), "varying": model.update(covariates="~ x").fit_gls()}
    new, scenarios = rows[:1000].assign(id=range(1000)), {"a": {}, "b": {("mid", "high"): 0.5}}
    for name, fit in fits.items():
        for by in (None, "id"):

            def run(fit=fit, by=by):
                return fit.forecast(new, 10, scenarios=scenarios, by=by, progressbar=False).total()

            found[f"{name} rates", by or "average"] = timed(run, 5)[0]
    table = pd.Series(found).unstack()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    title = f"Seconds for 1,000 units (target ratio 2); the process peaked at {peak:.0f} MB"
    show(title, table.assign(ratio=table["id"] / table["average"]))


if __name__ == "__main__":
    numbers = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    parts = sys.argv[2:] or ["by", "periods", "fresh"]
    if "by" in parts:
        by_unit()
    if "periods" in parts:
        table = pd.concat(in_parallel(period_trial, [(n, k) for n in (1, 3) for k in numbers]))
        show("The drifts are 1 and 10", table.groupby(["periods", "fit"], sort=False).mean())
    if "fresh" in parts:
        kinds = ("machines", "patients")
        cases = [(kind, f, k) for kind in kinds for f in (False, True) for k in numbers[::10]]
        table = pd.DataFrame(in_parallel(fresh_trial, cases))
        show("Three-year forecasts from new", table.groupby(["units", "fresh_start"]).mean())
