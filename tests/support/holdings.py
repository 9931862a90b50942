"""Describe what results hold. Run as a script under any release, this prints it as JSON."""

import json
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import mmlr_bayes as mb

WEATHER = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
LIFE = mb.Environment({("well", "ill"): 0.4, ("well", "dead"): 0.2, ("ill", "dead"): 0.6})
NEW = {"x1": [0.0, 1.0], "duration": [1.0, 2.0], "start": ["dry", "wet"]}
SHORT = {"draws": 50, "chains": 2, "tune": 100, "seed": 1, "progressbar": False}
LAPLACE = {"method": "laplace", "draws": 100, "seed": 1}
# Simulated rows differ between releases, so long tables are described by their length.
_LISTED = 20


def contents(result):
    """List a result's groups, variables with their dimensions, columns, rows or fields."""
    if isinstance(result, xr.DataTree):
        inner = (f"{group}/{x}" for group in result for x in contents(result[group].to_dataset()))
        return [*inner, *(f"attribute {name}" for name in result.attrs)]
    if hasattr(result, "to_datatree") and hasattr(result, "groups"):  # ArviZ 0's InferenceData.
        return contents(result.to_datatree())
    if isinstance(result, xr.Dataset):
        return [f"{name}({', '.join(values.dims)})" for name, values in result.items()]
    if isinstance(result, xr.DataArray):
        return contents(result.to_dataset(name="values"))
    if isinstance(result, pd.DataFrame | pd.Series):
        columns = [f"column {name}" for name in pd.DataFrame(result)]
        rows = [f"row {label}" for label in result.index]
        index = f"index {list(result.index.names)}"
        return [*columns, index, *(rows if len(rows) <= _LISTED else [f"{len(rows)} rows"])]
    if hasattr(result, "_fields"):
        return [f"fields {', '.join(result._fields)}"]
    return [f"key {key}" for key in result]


def _cohort():
    """A log that goes on after the deaths."""
    rows = mb.simulate(LIFE, [[1, 3, 0]], 1, n=200, start="well", inactive=["dead"], seed=1)
    rows.loc[170:, ["start", "end", "y"]] = "dead", "dead", 0
    return mb.Model("y ~ 1", rows, LIFE, inactive=["dead"]).fit_gls()


def _shops():
    """Twelve shops, each with a level of its own."""
    table = {"id": np.arange(120) // 10, "x1": np.linspace(-1, 1, 120)}
    formula = "y ~ x1 + (1 | id)"
    rows = mb.simulate(WEATHER, [[1, 6], [0.5, 2]], 1, table, formula=formula, spread=2, seed=1)
    return mb.Model(formula, rows, WEATHER)


def _results():
    """Name the results, and give for each a function that makes it and the parts to describe."""
    rows = mb.simulate(WEATHER, [[1, 6], [0.5, 2]], 1, n=200, seed=1)
    model = mb.Model("y ~ x1", rows, WEATHER)
    tables = ["summary()", "beta", "cov", "data", "residuals", "effects()", "variance_split()"]
    tables += ["predict()", "predict(NEW)", "predict_draws(NEW)", "to_datatree(draws=20)"]
    tables += ["diagnose().table[:0]", "diagnose().__iter__().__next__()", "lumps()", "to_arviz()"]
    drawn = ["idata", "to_datatree(draws=20)"]
    posterior = [*tables, "idata", "priors", "prior_sensitivity()", "loo().pareto_k"]
    counted = pd.DataFrame(np.repeat([[0, 0], [0, 1], [1, 1]], [50, 10, 30], axis=0))
    counted = counted.set_axis(["start", "end"], axis=1).assign(duration=1.0)
    rates = ["summary()", "counts", "environment.rates"]
    study = {"sizes": [30], "estimators": ["gls"], "replicates": 2, "progressbar": False}
    log = pd.DataFrame({"time": [0, 1, 3], "state": ["dry", "wet", "dry"], "y": [0, 2, 9]})
    levels = ["summary()", "levels()", "cov", "variance_split()", "to_arviz()"]
    held_out = ["table", "rows", "shares"]
    wards = NEW | {"ward": ["a", "b"]}
    return {
        "simulate": (lambda: rows, ["copy()"]),
        "intervals": (lambda: mb.intervals(log, total="y"), ["copy()"]),
        "gls": (model.fit_gls, tables),
        "mle": (model.fit_mle, [*tables, "agreement"]),
        "laplace": (lambda: model.fit(**LAPLACE), posterior),
        "robust": (lambda: model.fit("robust", **LAPLACE), posterior),
        "large": (lambda: model.fit(**LAPLACE, max_memory=0.1), drawn),
        "estimated": (lambda: mb.Model("y ~ x1", rows).fit("robust", **LAPLACE), drawn),
        "nuts": (lambda: model.fit(**SHORT, thin=2), ["summary()", *drawn]),
        "few rows": (lambda: mb.Model("y ~ x1", rows[:20], WEATHER).fit(**SHORT), drawn),
        "explicit": (lambda: model.fit(**SHORT, marginalize=False), drawn),
        "deaths": (_cohort, ["summary()", "effects()", "residuals", "predict()"]),
        "compare": (lambda: mb.compare(model.fit_gls(), model.fit(**LAPLACE)), ["table", "loo()"]),
        "rates": (lambda: mb.estimate_rates(rows), rates),
        "absorbing rates": (lambda: mb.estimate_rates(counted), rates),
        "forecast": (
            lambda: model.fit_gls().forecast(NEW, 5, draws=20),
            ["total()", "time()", "draws"],
        ),
        "forecast by": (
            lambda: model.fit_gls().forecast(wards, 5, by="ward", draws=20),
            ["total()", "time()", "draws"],
        ),
        "model": (lambda: model, ["priors", "prior_predictive(20)"]),
        "gls with levels": (lambda: _shops().fit_gls("variance"), [*levels, "to_datatree(20)"]),
        "robust with levels": (lambda: _shops().fit("robust", **LAPLACE), [*levels, *drawn]),
        "validate": (lambda: model.fit_gls().validate(folds=2), held_out),
        "validate several": (
            lambda: mb.compare(model.fit_gls(), model.fit_gls("variance")).validate(folds=2),
            held_out,
        ),
        "study": (
            lambda: mb.study(WEATHER, [[0, 5]], 1, **study),
            ["table", "runs", "estimates", "by_parameter"],
        ),
    }


def holdings(lacking=()):
    """Describe them all. The errors in `lacking` mean that a release has no such thing."""
    found = {}
    for name, (make, parts) in _results().items():
        try:
            names = {"result": make(), "NEW": NEW}
        except lacking:
            continue
        for part in parts:
            try:
                found[f"{name}.{part}"] = contents(eval(f"result.{part}", names))
            except lacking:
                continue
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(holdings((AttributeError, TypeError, mb.InputError))))
