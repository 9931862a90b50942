import datetime

import numpy as np
import pandas as pd
import pytest

import mmlr_bayes as mb
from tests.support.forecasts import PATIENTS, transplants, trial_fit
from tests.support.helpers import TABLE, WEATHER, gls, laplace
from tests.support.marks import forecasts
from tests.support.trial import SCENARIOS

pytestmark = forecasts


def test_a_scenario_sets_the_start_and_leaves_the_rows_alone():
    rows = TABLE.rename(columns={"start": "from"})
    fit, new = gls("y ~ g", rows, start="from"), pd.DataFrame({"g": list("abb")})
    scenarios = {1: {"start": "wet"}, 2: {"from": "wet"}, 3: {"from": "wet", "g": "c"}}
    total = fit.forecast(new, 3, scenarios=scenarios).total()["estimate"]
    expected = fit.predict({"g": list("abbc"), "from": "wet", "duration": 3})["mean"]
    assert total.to_numpy() == pytest.approx([expected[:3].mean()] * 2 + [expected[3]])
    assert list(new) == ["g"]


def test_one_state_no_time_and_time_spans():
    fit = mb.Model("y ~ x1", TABLE, mb.Environment({}, states=["on"])).fit_gls()
    future = fit.forecast({"x1": [2.0]}, np.inf, discount=0.1, advance={"x1": 0.5})
    a, b = fit.beta["on"]
    assert future.total()["estimate"].item() == pytest.approx((a + 2 * b) / 0.1 + b * 50, 1e-4)
    assert (fit.forecast({"x1": [2.0]}, 0).total() == 0).all(axis=None)
    timed = gls("y ~ 1", time_unit="hours")
    assert timed.forecast(None, datetime.timedelta(days=1)).draws.equals(
        timed.forecast(None, 24).draws
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": -1}, "cannot be negative"),
        ({"horizon": "10"}, "one number"),
        ({"horizon": np.nan}, "one number"),
        ({"horizon": pd.Timedelta("3 days")}, "plain numbers"),
        ({"discount": 3}, r"Did you mean 3%\? Then write discount=0.03"),
        ({"discount": -0.03}, "zero or a positive"),
        ({"scenarios": {"a": {"treatd": 1}}}, "does not use.*Did you mean 'treated'"),
        ({"scenarios": {"a": {"duration": 1}}}, "horizon"),
        ({"scenarios": {"treated": 1}}, "must map each scenario"),
        ({"scenarios": {"a": {"treated": [1, 0]}}}, "scenario 'a'.*each of the 3 rows"),
        ({"scenarios": {"a": {"treated": pd.Series([1, 0, 1], [2, 1, 0])}}}, "own index"),
        ({"scenarios": {"a": {"treated": "yes"}}}, "must hold numbers"),
        ({"scenarios": {"a": {"treated": np.nan}}}, "missing"),
        ({"scenarios": {"a": {"treated": 0, "start": "mold"}}}, "Did you mean 'mild'"),
        ({"scenarios": {"a": {}}}, "no column 'treated'"),
        ({"advance": {"year": 1}}, "does not use"),
        ({"advance": ["age"]}, "must map each column"),
        ({"advance": {"age": -1}, "horizon": np.inf}, "does not converge"),
        ({"draws": 1}, "at least 2"),
        ({"new": PATIENTS[:0]}, "no rows"),
        ({"new": PATIENTS[["age"]]}, "needs the state in which each row starts"),
        ({"new": PATIENTS.assign(start=["mild", None, "mild"])}, "missing at row 1"),
        ({"new": PATIENTS.assign(age=1e5)}, "beyond all reason"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mb.InputError, match=message):
        trial_fit().forecast(**{"new": PATIENTS, "horizon": 5, "scenarios": SCENARIOS} | options)


def test_totals_that_do_not_converge():
    with pytest.raises(mb.InputError, match=r"does not converge.*'dry', 'wet'"):
        gls("y ~ 1").forecast(None, np.inf)
    future = transplants().forecast({"start": [1]}, np.inf)
    with pytest.raises(mb.InputError, match=r"does not converge.*time in 4"):
        future.total(values={1: 1, 2: 1, 3: 1, 4: 1})
    assert future.total(values={1: 1, 2: 1, 3: 1})["estimate"].item() == pytest.approx(12.794, 1e-4)
    rows = mb.simulate(WEATHER, [[0, 1], [0.5, 0.5]], 0.3, n=300, family="gamma", seed=1)
    growing = laplace(mb.Model("y ~ x1", rows, WEATHER, family="gamma"), likelihood="robust")
    new, options = {"x1": [0.0], "start": ["dry"]}, {"discount": 0.05, "draws": 50}
    assert (
        growing.forecast(new, np.inf, advance={"x1": 0.05}, **options)
        .total()
        .notna()
        .all(axis=None)
    )
    with pytest.raises(mb.InputError, match=r"does not converge.*larger discount"):
        growing.forecast(new, np.inf, advance={"x1": 0.15}, **options)


def test_other_refusals():
    future = trial_fit().forecast(PATIENTS, 5, scenarios=SCENARIOS)
    with pytest.raises(mb.InputError, match="Did you mean 'usual'"):
        future.total("usal")
    with pytest.raises(mb.InputError, match="no worth for 'severe'"):
        future.total(values={"mild": 1})
    with pytest.raises(mb.InputError, match="Did you mean 'severe'"):
        future.total(values={"mild": 1, "sever": 1})
    with pytest.raises(mb.InputError, match="labels"):
        gls("y ~ C(k)").forecast(None, 3, advance={"k": 1})
    with pytest.raises(mb.InputError, match="cannot follow 'k'"):
        gls("y ~ np.log(k)").forecast(None, 3, advance={"k": -1})
    with pytest.raises(mb.InputError, match="only for the noise"):
        gls("y ~ 1", noise="~ k").forecast(None, 3, scenarios={"a": {"k": 1}})
