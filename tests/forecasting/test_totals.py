"""Forecasts, against a peer's figures, an ODE solver and paths simulated stay by stay."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import mmlr_bayes as mb
from mmlr_bayes.chain.ahead import ChainDraws
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.forecasting.totals import totals
from mmlr_bayes.rates.rates_fit import estimate_of
from tests.support.assertions import assert_mean
from tests.support.forecasts import PATIENTS, transplants, trial_fit
from tests.support.helpers import TABLE, WEATHER, gls, laplace, quietly
from tests.support.marks import forecasts, slow, statistical
from tests.support.trial import SCENARIOS, STAGES, TRUE, Truth, follow, solved, trial_model

pytestmark = forecasts


def fitted_truth(fit):
    """Read a fit's estimates from its public members, as a truth to simulate from."""
    rates, beta = fit.rates_fit, fit.beta[STAGES].to_numpy()

    def table(**columns):
        return rates.at(**{"age": 65, "treated": 0} | columns).rates.to_numpy().clip(0)[:2]

    def log_ratio(**columns):
        return np.log((table(**columns) + 1e-300) / (table() + 1e-300))

    return Truth(
        table(), log_ratio(age=66), log_ratio(treated=1),
        lambda age, treated: np.column_stack([1 + 0 * age, treated, age - 65]) @ beta,
        fit.lumps()["estimate"].to_numpy(), estimate_of(rates).shapes,
    )  # fmt: skip


def estimates(future):
    time = future.time()["estimate"].unstack().loc[future.total().index, STAGES]
    return np.column_stack([future.total()["estimate"], time])


def test_msm_is_matched():
    fit, start = transplants(lumps=True), {"start": [1]}
    life = fit.forecast(start, np.inf).time()
    assert life["estimate"].to_numpy() == pytest.approx([8.81637, 2.22990, 1.74784, np.inf], 2e-5)
    future = fit.forecast(start, 10, discount=0.035)
    years, entries = [4.88522, 0.98300, 0.58220], [0.22128, 0.70074, 0.33677, 0.42555]
    assert future.time()["estimate"][:3].to_numpy() == pytest.approx(years, rel=2e-5)
    assert future.draws["entries"][0, 0, 0].to_numpy() == pytest.approx(entries, abs=1e-5)
    total = fit.beta.iloc[0] @ years + fit.lumps()["estimate"] @ entries
    assert future.total()["estimate"].item() == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("length", [1e-6, 0.3, 40, 1e4, 1e12, np.inf])
@pytest.mark.parametrize("discount", [0.0, 0.02])
def test_a_step_matches_the_matrix_exponential(length, discount):
    rates = np.array([[0, 30, 0.1, 1e-3], [20, 0, 0.5, 0], [0, 0.2, 0, 0.01], [0, 0, 0, 0]])
    generator = rates - np.diag(rates.sum(axis=1))
    chains, w = ChainDraws.of(Scheme(generator)), np.empty((3, 1, 0))
    first, killed = chains.first(np.arange(3), w[:, 0]), generator[:3, :3] - discount * np.eye(3)
    if np.isinf(length):
        found, expected = chains.run_forever(first, w, discount), np.linalg.inv(-killed)
    else:
        found = chains.run(first, w, np.full((3, 1), length), discount)
        block = np.block([[killed, np.eye(3)], [np.zeros((3, 6))]])
        expected = linalg.expm(block * min(length, 1e5))[:3, 3:]
        whole = -np.expm1(-discount * length) / discount if discount else length
        assert found.time.sum(axis=2) == pytest.approx(whole, rel=1e-8)
    assert found.time[:, 0, :3, 0] == pytest.approx(expected, rel=1e-7, abs=1e-12 * min(length, 1))


def test_it_agrees_with_predict_and_known_rates_give_exact_times():
    fit, new = gls("y ~ x1 + g"), TABLE[["x1", "g", "start"]][:40].assign(duration=7.0)
    new.loc[:9, "start"] = None
    future = fit.forecast(new, 7)
    assert future.total()["estimate"].item() == pytest.approx(fit.predict(new)["mean"].mean())
    time = future.time()
    assert (time["sd"] == 0).all()
    assert time["lower"].equals(time["upper"])
    assert "25% of the rows have no start state" in repr(future)


@statistical
def test_its_limits_are_those_of_predict():
    fit, new = gls("y ~ x1 + g"), TABLE[["x1", "g", "start"]][10:11].assign(duration=7.0)
    one = fit.predict(new, interval="mean").iloc[0]
    found = fit.forecast(new, 7, draws=20_000).total().iloc[0]
    # A 2.5% point of 20,000 draws has a standard error of 0.02 sd.
    assert ((found - one)[["lower", "upper"]].abs() < 0.08 * found["sd"]).all()


@statistical
def test_estimated_rates_widen_it_as_they_widen_predict():
    fit, new = trial_fit(), PATIENTS[:1].assign(treated=1, duration=8.0)
    one = fit.predict(new, interval="mean").iloc[0]
    found = fit.forecast(new, 8).total().iloc[0]
    assert found["estimate"] == pytest.approx(one["mean"])
    assert ((found - one)[["lower", "upper"]].abs() < 0.4 * found["sd"]).all()


@pytest.mark.parametrize(
    ("horizon", "discount", "speed"),
    [(10, 0.03, 0), (np.inf, 0, 0), (10, 0.03, 1), (np.inf, 0.03, 1), (np.inf, 0, 1), (3000, 0, 1)],
)
def test_four_digits(horizon, discount, speed):
    fit = trial_fit()
    future = fit.forecast(
        PATIENTS, horizon, discount=discount, scenarios=SCENARIOS, advance={"age": speed}, draws=20
    )
    truth, end = fitted_truth(fit), min(horizon, 150 if speed else 1500)
    expected = [
        np.mean([solved(truth, a, treated, s, end, discount, speed) for a, s in PATIENTS.values], 0)
        for treated in (0, 1)
    ]
    assert estimates(future) == pytest.approx(np.array(expected), rel=3e-5)
    whole = -np.expm1(-discount * horizon) / discount if discount else horizon
    assert future.time().loc["new", "estimate"].sum() == pytest.approx(whole, rel=3e-5)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(age > 66.3)", lambda age: age > 66.3),
        ("np.maximum(age - 66.3, 0)", lambda age: np.maximum(age - 66.3, 0)),
        ("np.sin(2 * np.pi * age)", lambda age: np.sin(2 * np.pi * age)),
    ],
)
def test_four_digits_through_jumps_kinks_and_cycles(term, values):
    rows = trial_fit().data
    rows["cost"] += 8 * values(rows["age"]) * rows["duration"]
    options = {"lumps": [("mild", "severe"), "dead"]}
    fit = quietly(mb.Model(f"cost ~ 1 + {term}", rows, trial_fit().rates_fit, **options).fit_gls)
    beta = fit.beta.to_numpy()
    truth = fitted_truth(trial_fit())._replace(
        drifts=lambda age, _: beta[0] + np.outer(values(age), beta[1]),
        lumps=fit.lumps()["estimate"].to_numpy(),
    )
    for age, start in PATIENTS.values:
        new = {"age": [age], "start": [start], "treated": [0]}
        found = estimates(fit.forecast(new, 16, advance={"age": 1}, draws=20))[0]
        expected = solved(truth, age, 0, start, 16, 0, breaks=[66.3 - age])
        assert found == pytest.approx(expected, rel=5e-5)


@statistical
@pytest.mark.parametrize("phases", [1, 2])
@pytest.mark.parametrize(("horizon", "speed"), [(10, 0), (10, 1), (np.inf, 0), (np.inf, 1)])
def test_totals_match_simulated_paths(phases, horizon, speed):
    fit, count = trial_fit(phases), 30_000
    future = fit.forecast(
        PATIENTS.assign(treated=1), horizon, discount=0.03, advance={"age": speed}, draws=20
    )
    age, start = (np.resize(PATIENTS[name], count) for name in ("age", "start"))
    paths = follow(
        fitted_truth(fit), np.random.default_rng(1), age, 1 + 0 * age, 1 * (start == "severe"),
        min(horizon, 1e4), discount=0.03, speed=speed,
    )  # fmt: skip
    assert_mean(np.column_stack([paths.total, paths.time]), estimates(future)[0])


@pytest.mark.parametrize("phases", [1, pytest.param(2, marks=slow)])
def test_each_draw_is_the_forecast_of_its_own_parameters(phases):
    fit = trial_fit(phases)
    options = {"discount": 0.03, "advance": {"age": 1}, "scenarios": SCENARIOS}
    future = fit.forecast(PATIENTS, np.inf, draws=100, **options)
    for draw in (0, 70, 99):
        alone = totals(future._cohort, future._source.draws.take(np.array([draw])), np.inf)
        own = alone.total[future._cohort.lines[:, 0], 0]
        assert future.draws["total"][0, draw].to_numpy() == pytest.approx(own, 1e-4)


every_family = pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "negative_binomial", "gamma", "tweedie"]
)


def with_an_offset(family):
    formula = "y ~ x + offset(np.log(beds))" if family != "gaussian" else "y ~ x + offset(beds)"
    rng = np.random.default_rng(1)
    table = {"x": rng.normal(size=300), "beds": rng.uniform(1, 3, 300)}
    rows = mb.simulate(
        WEATHER, [[0.2, 1], [0.3, 0.1]], 0.5, table, formula=formula, family=family, seed=1
    )
    options = {"power": 1.5} if family == "tweedie" else {}
    new = rows[["x", "beds", "start"]].head().assign(duration=4.0)
    return mb.Model(formula, rows, family=family, **options), new


@every_family
def test_an_estimate_with_an_offset_forecasts_what_it_predicts(family):
    model, new = with_an_offset(family)
    for estimator in [model.fit_gls, model.fit_mle] if family == "poisson" else [model.fit_gls]:
        fit = quietly(estimator)
        found = fit.forecast(new, 4).total().iloc[0]
        assert found["estimate"] == pytest.approx(fit.predict(new)["mean"].mean(), 1e-8)


@statistical
@every_family
def test_a_posterior_with_an_offset_forecasts_what_it_predicts(family):
    model, new = with_an_offset(family)
    fit = laplace(model, likelihood="robust", draws=4000)
    found = fit.forecast(new, 4).total().iloc[0]
    # A prediction's mean is taken at the mean rates, and a forecast's over the draws of them.
    assert abs(found["estimate"] - fit.predict(new)["mean"].mean()) < 0.15 * found["sd"]


def test_measured_sojourns_need_rates_and_carry_their_error():
    sojourns = {state: f"sojourn_{state}" for state in WEATHER.states}
    with pytest.raises(mb.InputError, match="needs the rates"):
        mb.Model("y ~ 1", TABLE, sojourns=sojourns).fit_gls().forecast(None, 3)
    fit = mb.Model("y ~ 1", TABLE, mb.estimate_rates(TABLE), sojourns=sojourns).fit_gls()
    assert (fit.forecast({"start": ["dry"]}, 3).time()["sd"] > 0.01).all()


@statistical
def test_trials_find_their_true_saving():
    usual, new = (
        np.mean([solved(TRUE, age, treated, start, 10, 0.03)[0] for age, start in PATIENTS.values])
        for treated in (0, 1)
    )
    options = {"discount": 0.03, "scenarios": SCENARIOS, "advance": {"age": 1}, "draws": 200}
    fits = [quietly(trial_model(seed).fit_gls) for seed in range(1, 5)]
    gaps = pd.concat(fit.forecast(PATIENTS, 10, **options).total("usual") for fit in fits)
    assert abs(gaps["estimate"].mean() - (new - usual)) < 4 * gaps["sd"].mean() / np.sqrt(4)
