"""Forecasts and predictions of a chain of probabilities, held against matrix powers."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.assertions import assert_mean
from tests.support.helpers import quietly
from tests.support.marks import forecasts, statistical
from tests.support.steps import SURGERY, step_rows, tilted, visits

pytestmark = forecasts
STATES = list(SURGERY)
WELL = {"start": ["well"], "x": [1.0]}


@cache
def fitted(chain, period=1):
    rows = step_rows(SURGERY, 1, slopes=0.5 * np.eye(4, k=1))
    rows["duration"] *= period
    env = mb.Environment.from_probabilities(SURGERY, period)
    model = mb.Model("y ~ 1", rows, env, inactive=["dead"], lumps=["dead"])
    if chain == "sloped":
        model = quietly(model.update, environment=None, covariates="~ x", states=STATES)
    return quietly(model.fit_gls)


def times(fit, horizon, **options):
    return fit.forecast(WELL, horizon, draws=2, **options).time()["estimate"].to_numpy()


@pytest.mark.parametrize(("period", "horizon", "discount"), [(1, 24, 0), (30.44, 365, 0.001)])
def test_given_probabilities_give_matrix_powers(period, horizon, discount):
    fit = fitted("given", period)
    count = round(horizon / period)
    length = horizon / count
    counts = visits(SURGERY, count, discount * length)[0]
    time = counts * (-np.expm1(-discount * length) / discount if discount else length)
    deaths = counts[:3] @ SURGERY["dead"][:3] * np.exp(-discount * length)
    total = time[:3] @ fit.effects()["estimate"][:3] + deaths * fit.lumps()["estimate"].item()
    future = fit.forecast(WELL, horizon, discount=discount, draws=2)
    assert_allclose(future.time()["estimate"], time, rtol=1e-10)
    assert_allclose(future.total()["estimate"], total, rtol=1e-10)


def test_for_life():
    life = np.linalg.inv(np.eye(3) - SURGERY.to_numpy()[:3, :3])[0]
    assert_allclose(times(fitted("given"), np.inf), [*life, np.inf], rtol=1e-10)


def halved(matrix):
    matrix = np.array(matrix)
    matrix[0, :2] += matrix[0, 1] * np.array([0.5, -0.5])
    return matrix


def test_a_scenario_multiplies_a_probability_after_the_covariates():
    scenario = {"scenarios": {"half": {("well", "surgery"): 0.5}}}
    found = times(fitted("given"), 12, **scenario)
    assert_allclose(found, visits(halved(SURGERY), 12)[0], rtol=1e-10)

    fit = fitted("sloped")
    chances = np.eye(4)[0]
    expected = np.zeros(4)
    for period in range(6):
        expected += chances
        chances = chances @ halved(fit.rates_fit.at(x=1 + period / 5).transition_matrix(1))
    assert_allclose(times(fit, 6, advance={"x": 0.2}, **scenario), expected, rtol=1e-10)


def test_a_probability_past_one_is_refused():
    with pytest.raises(mb.InputError, match=r"leaving 'surgery' in one period to 1\.15"):
        times(fitted("given"), 3, scenarios={"worse": {("surgery", "dead"): 2}})
    traded = {("surgery", "dead"): 2, ("surgery", "after"): 0.7 / 0.85}
    assert times(fitted("given"), 3, scenarios={"worse": traded}).sum() == pytest.approx(3)
    more = {"scenarios": {"more": {("well", "surgery"): 3}}}
    assert times(fitted("sloped"), 12, **more).sum() == pytest.approx(12)
    with pytest.raises(mb.InputError, match="leaving 'well'"):
        times(fitted("sloped"), 12, advance={"x": 1}, **more)


def test_a_new_row_may_make_a_move_that_no_fitted_row_made():
    rows = step_rows(SURGERY, 1, lengths=(1,))
    fit = quietly(mb.Model, "y ~ 1", rows, period=1, discrete=True, inactive=["dead"]).fit_gls()
    new = pd.DataFrame({"duration": 1, "start": "surgery", "end": ["well", "after"]})
    assert_allclose(fit.predict(new)["mean"], fit.effects().loc["surgery", "estimate"])
    with pytest.raises(mb.InputError, match="cannot produce row 0"):
        fitted("given").predict(new)


@statistical
@pytest.mark.parametrize("chain", ["given", "sloped"])
def test_a_path_through_several_rows_has_the_forecasts_mean(chain):
    rows = step_rows(SURGERY, 1, units=3000, slopes=0.5 * np.eye(4, k=1) * (chain == "sloped"))
    options = {"unit": "id", "time": "time", "inactive": ["dead"]}
    model = mb.Model("y ~ 1", rows, mb.Environment.from_probabilities(SURGERY), **options)
    if chain == "sloped":
        model = quietly(model.update, environment=None, covariates="~ x")
    fit = quietly(model.fit_gls)
    new = pd.DataFrame({"id": -1, "time": [0, 3, 6], "x": 1, "duration": 3})
    totals = fit.predict_draws(new.assign(start=["well", None, None]), seed=1)
    totals = totals.sum("obs").to_numpy().ravel()
    assert_mean(totals, fit.forecast(WELL, 9, seed=1).draws["total"].mean().item())
    matrix = tilted(SURGERY, 0.5 * np.eye(4, k=1) * (chain == "sloped"), 1)
    truth = visits(matrix, 9)[0] @ [1, 20, 4, 0]
    table = fit.forecast(WELL, 9, seed=1).total()
    assert abs(table["estimate"].item() - truth) < 4 * table["sd"].item()
