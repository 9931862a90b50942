"""Forecasts by group, with weights, and under multiplied rates."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from tests.support.helpers import laplace, quietly
from tests.support.marks import slow, statistical
from tests.support.panels import LEVELLED, shops
from tests.support.stays import patients

RATES = {("well", "ill"): 0.3, ("ill", "well"): 0.2, ("ill", "dead"): 0.25}
NEW = pd.DataFrame(
    {"x": [0.0, 1, 1, -1, 0], "start": ["low", "mid", "mid", "high", "low"], "ward": list("babac")}
).assign(n=[1, 3, 2, 0, 1], id=[5, 4, 3, 2, 1])
SCENARIOS = {"usual": {}, "older": {"x": 2}, "safer": {("mid", "high"): 0.5}}


@cache
def fitted():
    rows = patients(1, 300)
    rates = quietly(mb.estimate_rates, rows, exact_entry=["dead"], covariates="~ x", priors="weak")
    return quietly(mb.Model("y ~ x", rows, rates, lumps=["dead"]).fit_gls)


@pytest.mark.parametrize(
    ("horizon", "advance"), [(5, None), (np.inf, None), pytest.param(5, {"x": 0.1}, marks=slow)]
)
def test_each_group_is_a_forecast_of_its_own_rows(horizon, advance):
    options = {"scenarios": SCENARIOS, "draws": 50, "advance": advance}
    whole = fitted().forecast(NEW, horizon, by="ward", weights="n", **options)
    assert whole.total().index.names == ["scenario", "ward"]
    assert whole.time("usual").index.names == ["scenario", "ward", "state"]
    assert whole.draws["time"].dims == ("chain", "draw", "scenario", "ward", "state")
    repeated = NEW.loc[NEW.index.repeat(NEW["n"])]
    for ward, rows in repeated.groupby("ward"):
        own = fitted().forecast(rows, horizon, **options)
        for table in (lambda f: f.total(), lambda f: f.total("usual"), lambda f: f.time()):
            assert_allclose(table(whole).xs(ward, level="ward"), table(own), rtol=2e-4, atol=1e-3)
        assert_allclose(whole.draws["entries"].sel(ward=ward), own.draws["entries"], rtol=2e-4)
    average = fitted().forecast(repeated, horizon, **options)
    assert_allclose(
        fitted().forecast(NEW, horizon, weights="n", **options).total(), average.total()
    )
    curves = (future.plot().axes[0].lines[0].get_ydata() for future in (whole, average))
    assert_allclose(*curves, rtol=1e-3)


@pytest.mark.parametrize("kind", ["lumps and covariates", "levels under a log link"])
def test_the_plot_passes_through_the_forecasts_of_shorter_horizons(kind):
    if kind == "lumps and covariates":
        fit, new, options = fitted(), NEW, {"scenarios": SCENARIOS, "weights": "n"}
    else:
        rows = shops(1, 12, 8, family="poisson", spread=0.6)
        model = quietly(mb.Model, LEVELLED, rows, family="poisson")
        fit = quietly(model.fit, "robust", method="laplace", seed=1)
        new, options = rows, {}
    forecast = partial(fit.forecast, new, draws=20, discount=0.05, seed=1, **options)
    curves = forecast(5).plot().axes[0].lines
    for step in (7, -1):
        expected = forecast(curves[0].get_xdata()[step]).total()["estimate"]
        assert_allclose([curve.get_ydata()[step] for curve in curves], expected, rtol=1e-7)


def test_many_units_print_briefly():
    new = NEW.sample(500, replace=True, random_state=1).assign(id=range(500))
    future = fitted().forecast(new, 5, by="id", draws=20)
    assert len(future.total()) == 500
    assert len(str(future).splitlines()) < 100
    assert "first of 2,000 lines" in str(future)


@pytest.mark.parametrize("period", [None, 1])
@pytest.mark.parametrize(("factor", "horizon"), [(0.5, 7), (3, np.inf), (0, 7)])
def test_a_multiplied_rate_is_an_environment_with_that_rate(factor, horizon, period):
    env, lumps = mb.Environment(RATES), {("well", "ill"): 4}
    options = {"inactive": ["dead"], "period": period}
    data = {"start": ["well", "ill"] * 300}
    rows = mb.simulate(env, [[1, 3]], 1, data, duration=2, lumps=lumps, seed=1, **options)
    fit = quietly(mb.Model("y ~ 1", rows, env, lumps=list(lumps), **options).fit_gls)
    scenarios = {"usual": {}, "new": {("ill", "dead"): factor}}
    ours = fit.forecast({"start": ["well"]}, horizon, scenarios=scenarios)
    # The other fit lends only its chain.
    other = mb.Environment(RATES | {("ill", "dead"): 0.25 * factor}, env.states)
    rows = rows[rows["end"] != "dead"]
    theirs = quietly(mb.Model("y ~ 1", rows, other, **options).fit_gls) if factor else None
    if theirs is None:
        assert ours.time().loc[("new", "dead"), "estimate"] == 0
        return
    theirs = theirs.forecast({"start": ["well"]}, horizon)
    time, entries = (
        theirs.time()["estimate"].to_numpy(),
        theirs.draws["entries"][0, 0, 0].to_numpy(),
    )
    assert_allclose(ours.time().loc["new", "estimate"], time, rtol=1e-8)
    total = time[:2] @ fit.beta.to_numpy()[0] + entries[1] * fit.lumps()["estimate"].item()
    assert ours.total().loc["new", "estimate"] == pytest.approx(total, rel=1e-8)


def test_scenarios_share_their_draws():
    scenarios = {"usual": {}, "same": {("mid", "high"): 1}, "slight": {("mid", "high"): 0.99}}
    future = fitted().forecast(NEW, 5, scenarios=scenarios, draws=200)
    assert not future.total("usual").loc["same"].any()
    assert 0 < future.total("usual").loc["slight", "sd"] < 0.02 * future.total().loc["usual", "sd"]
    closed = {(state, "dead"): 0 for state in ("low", "mid", "high")}
    with pytest.raises(mb.InputError, match="does not converge"):
        fitted().forecast(NEW, np.inf, scenarios={"usual": {}, "immortal": closed})


@statistical
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_by_unit_and_weights_with_levels(family):
    data = shops(1, 40, 10, family=family, spread=0.5)
    fit = laplace(mb.Model(LEVELLED, data, family=family), likelihood="robust", draws=1000)
    now = pd.DataFrame({"id": range(40), "x": 0.0, "start": "idle"})
    totals = fit.forecast(now, 5, by="id").total()["estimate"]
    assert np.corrcoef(totals, fit.levels()["estimate"])[0, 1] > 0.9
    one = now[:1].drop(columns="id").assign(n=30)
    weighted, repeated = fit.forecast(one, 5, weights="n"), fit.forecast(one.loc[[0] * 30], 5)
    assert_allclose(weighted.total(), repeated.total(), rtol=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "wards"}, "no column 'wards'.*Did you mean 'ward'"),
        ({"by": ["ward", "id"]}, "the name of a column"),
        ({"by": "gap"}, "missing in column 'gap'"),
        ({"weights": "x"}, "0 or more, and are not at row 3"),
        ({"weights": "ward"}, "must hold numbers"),
        ({"weights": [1, 1, 1, 1, 1]}, "the name of a column"),
        ({"weights": "n", "by": "id"}, "all 0 at row 3"),
        ({"scenarios": {"a": {("dead", "low"): 2}}}, "none of the rates"),
        ({"scenarios": {"a": {("low", "mdi"): 2}}}, "Did you mean 'mid'"),
        ({"scenarios": {"a": {("low", "mid"): -1}}}, "one number of 0 or more"),
        ({"scenarios": {"a": {("low", "mid"): "half"}}}, "one number of 0 or more"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mb.InputError, match=message):
        fitted().forecast(NEW.assign(gap=[1, 1, None, 2, 2]), 5, **options)


def test_the_command_line():
    fitted().save("fit.nc")
    NEW.to_csv("new.csv", index=False)
    flags = "--horizon 5 --by ward --weights n --scenario usual --scenario safer:mid:high=0.5"
    assert not main(["forecast", "fit.nc", "new.csv", *flags.split(), "--out", "out.csv"])
    written = pd.read_csv("out.csv").query("quantity == 'total' and baseline == 'usual'")
    scenarios = {name: SCENARIOS[name] for name in ("usual", "safer")}
    ours = fitted().forecast(NEW, 5, by="ward", weights="n", scenarios=scenarios).total("usual")
    assert list(written["ward"]) == list("abc")
    assert_allclose(written["estimate"], ours["estimate"])
