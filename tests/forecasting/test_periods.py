import numpy as np
import pytest
from scipy import linalg

import mmlr_bayes as mb
from mmlr_bayes.chain.environment import generator_of
from tests.support.assertions import assert_mean
from tests.support.helpers import quietly
from tests.support.marks import statistical
from tests.support.panels import ACCOUNTS, accounts, discrete_paths
from tests.support.periods import MARKS, MORTAL, patients


@statistical
@pytest.mark.parametrize("advance", [None, {"age": 0.2}])
@pytest.mark.parametrize(
    ("horizon", "discount"), [(0.5, 0), (6.5, 0.1), (np.inf, 0), (np.inf, 0.1)]
)
def test_forecasts(horizon, discount, advance):
    fit, count = patients()[1], 260 if np.isinf(horizon) else round(2 * horizon)
    moves = linalg.expm(generator_of(MORTAL) / 2)
    path = discrete_paths(moves, np.zeros(20_000, int), count, np.random.default_rng(1))
    begins = np.arange(count) / 2
    time = np.exp(-discount * begins) * (-np.expm1(-discount / 2) / discount if discount else 0.5)
    ages = 1 + begins * (0.2 if advance else 0)
    drifts = np.pad(
        fit.beta.to_numpy()[0] + np.outer(ages, fit.beta.to_numpy()[1]), ((0, 0), (0, 1))
    )
    prices = np.tensordot(fit.lumps()["estimate"].to_numpy(), MARKS, 1)
    lumps = prices[path[:, :-1], path[:, 1:]] @ np.exp(-discount * (begins + 0.5))
    new = {"age": [1], "start": ["well"]}
    future = fit.forecast(new, horizon, discount=discount, advance=advance, draws=20)
    assert_mean(
        drifts[np.arange(count), path[:, :-1]] @ time + lumps, future.total()["estimate"].item()
    )
    shown = 2 if np.isinf(horizon) and not discount else 3
    expected = future.time()["estimate"].to_numpy()[:shown]
    assert_mean((path[:, None, :-1] == np.arange(shown)[:, None]) @ time, expected)
    assert "Expected total" in str(future)
    assert future.plot().axes


@statistical
def test_predictions_and_held_out_paths_agree_with_the_forecast():
    rows, fit = patients()
    new = {"age": [0.0], "start": ["well"], "duration": [3.0]}
    mean = fit.predict(new)["mean"].item()
    assert fit.forecast(new, 3).total()["estimate"].item() == pytest.approx(mean, rel=1e-8)
    assert_mean(fit.predict_draws(new).to_numpy().ravel(), mean)
    held = fit.validate(folds=2, progressbar=False)
    expected = fit.predict(rows.drop(columns="end"))["mean"]
    assert held.rows["mean"].mean() == pytest.approx(expected.mean(), rel=0.03)
    assert held.table.loc["model", "coverage"] == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("horizon", [1e15, 1e19])
def test_a_horizon_of_too_many_periods_is_refused(horizon):
    fit = quietly(mb.Model("y ~ 1", accounts(1, 1, 20), ACCOUNTS, period=1).fit_gls)
    with pytest.raises(mb.InputError, match="at most 1,000,000 periods"):
        fit.forecast(None, horizon)
    longest = fit.forecast(None, 1e6, draws=2).total()["estimate"].item()
    assert longest / 1e6 == pytest.approx(fit.beta.loc["Intercept"] @ [2 / 3, 1 / 3], rel=1e-5)
