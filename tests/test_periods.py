"""States that hold for a whole period, held against a brute-force discrete chain."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import ACCOUNTS, accounts, discrete_paths
from scipy import linalg, special, stats

import mmlr_bayes as mb
from mmlr_bayes.chain.environment import generator_of
from mmlr_bayes.chain.jumps import ANY, jump_marks
from mmlr_bayes.chain.phases import split, time_shares
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.tallies import sample_tallies, tally_cov, tally_mean
from mmlr_bayes.cli import main

from helpers import ENV, alarms, assert_mean, assert_recovers, assert_usually, laplace, quietly

Q = generator_of(ENV)
MARKS = jump_marks([(0, 1), (ANY, 2)], 3)
MORTAL = mb.Environment({("well", "ill"): 0.3, ("ill", "well"): 0.2, ("ill", "dead"): 0.25})
LUMPS = {("well", "ill"): 4, "dead": 9}


def tallies_of(path, period):
    time = period * (path[:, :-1, None] == np.arange(3)).sum(axis=1)
    return np.hstack([time, MARKS[:, path[:, :-1], path[:, 1:]].sum(axis=2).T])


@pytest.mark.parametrize("phased", [False, True])
@pytest.mark.parametrize(
    ("count", "period", "end"), [(1, 2, 1), (1, 2, -1), (3, 1.5, 2), (7, 9, -1)]
)
def test_moments_counts_and_draws(count, period, end, phased):
    rng, shapes = np.random.default_rng(1), np.array([[0, 1, -1], [-2, 1, 0.5]]) if phased else None
    start, generator = np.zeros(200_000, dtype=int), Q
    if phased:
        generator, start = (
            split(Q[None], shapes)[0],
            3 * (rng.random(200_000) > time_shares(shapes)[0]),
        )
    path = discrete_paths(linalg.expm(generator * period), start, count, rng) % 3
    brute = tallies_of(path if end < 0 else path[path[:, -1] == end], period)
    scheme = Scheme(Q, shapes=shapes, period=period)
    spans = Spans.under(
        scheme, np.array([count * period], float), np.zeros(1, int), np.array([end])
    )
    mean, cov = tally_mean(spans, MARKS)[0], tally_cov(spans, MARKS)[0]
    for samples in (brute, sample_tallies(spans, MARKS, rng, 50_000)[0][:, 0]):
        assert_mean(samples, mean)
        gaps = samples - mean
        assert_mean(gaps[:, :, None] * gaps[:, None] + 1e-4, cov + 1e-4)
    assert_allclose(
        spans.log_prob, replace(spans, scheme=replace(scheme, period=None)).log_prob, atol=1e-12
    )


@cache
def patients(family="gaussian"):
    """A fit with a death, two lumps, an age that matters, and rows of half a year or more."""
    rng, beta = np.random.default_rng(1), np.array([[1, 2], [0.1, 0.3]])
    data = {"age": rng.standard_normal(3000), "start": rng.choice(["well", "ill"], 3000)}
    options = {"period": 0.5, "inactive": ["dead"], "family": family}
    duration = rng.integers(1, 5, 3000) / 2
    rows = mb.simulate(MORTAL, beta, 0.3, data, duration=duration, lumps=LUMPS, seed=rng, **options)
    model = quietly(mb.Model, "y ~ age", rows, MORTAL, lumps=list(LUMPS), **options)
    fit = (
        quietly(model.fit_gls, "variance")
        if family == "gaussian"
        else laplace(model, likelihood="auto")
    )
    return rows, fit


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson", "negative_binomial", "tweedie"])
def test_every_family_with_deaths_and_lumps(family):
    rows, fit = patients(family)
    table = pd.concat([fit.summary()[:4], fit.lumps()])
    assert (abs(table["estimate"] - [1, 2, 0.1, 0.3, 4, 9]) < 4.5 * table["sd"]).all()
    assert (rows.filter(like="sojourn_") % 0.5 == 0).all(axis=None)
    assert not any("not be run" in found.message for found in fit.diagnose())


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


@pytest.mark.parametrize("periods", [1, 3])
def test_the_check_names_the_period_and_that_mends_the_effects(periods):
    def verdict(seed):
        model = mb.Model("y ~ 1", accounts(seed, periods))
        found = next(f for f in quietly(model.fit_gls).diagnose() if f.check == "mean")
        return found.status, found.remedy

    assert_usually(verdict, ("warning", {"period": 1}))
    model = mb.Model("y ~ 1", accounts(1, periods), period=1)
    assert_recovers(laplace(model, likelihood="auto"), [10, 1, 1], 4.5)
    assert_usually(lambda seed: alarms(model.update(data=accounts(seed, periods)).fit_gls()), set())


@pytest.mark.parametrize(
    ("made", "fitted", "remedy"),
    [
        ({}, {}, {}),
        ({"lumps": {"low": 15}}, {}, {"lumps": [("high", "low")]}),
        ({}, {"period": 1}, {"period": None}),
    ],
)
def test_the_check_on_continuous_paths_with_whole_durations(made, fitted, remedy):
    def verdict(seed):
        duration = np.resize([1, 2, 3], 3000)
        rows = mb.simulate(ACCOUNTS, [[1, 10]], 1, n=3000, duration=duration, seed=seed, **made)
        fit = quietly(mb.Model("y ~ 1", rows, **fitted).fit_gls)
        return next(found.remedy for found in fit.diagnose() if found.check == "mean")

    assert_usually(verdict, remedy)


@pytest.mark.parametrize("lengths", [[1, 2, 3], [1, 2.37, 3.11]])
def test_a_negative_lump_points_to_a_period_only_if_the_durations_allow_one(lengths):
    def advised(seed):
        made = {"duration": np.resize(lengths, 3000), "lumps": {"low": -40}}
        rows = mb.simulate(ACCOUNTS, [[1, 10]], 1, n=3000, seed=seed, **made)
        found = next(
            f for f in quietly(mb.Model("y ~ 1", rows).fit_gls).diagnose() if f.check == "mean"
        )
        return "seldom real" in found.advice, "pass period=1." in found.advice

    assert_usually(advised, (True, lengths[1] == 2))


@pytest.mark.parametrize("period", [30, 30.44, 31, pd.Timedelta(days=30)])
def test_months_of_unequal_length(period):
    days = np.resize([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], 1200)
    rows = accounts(1, 1).assign(
        duration=pd.to_timedelta(days, unit="D"), y=lambda d: d["y"] * days
    )
    model = mb.Model("y ~ 1", rows, period=period, time_unit="days")
    fit = quietly(model.fit_gls)
    own = rows.groupby("start")["y"].sum() / pd.Series(days).groupby(rows["start"]).sum()
    assert_allclose(fit.effects()["estimate"], own)
    assert fit.forecast(None, 365).time()["estimate"].sum() == pytest.approx(365)
    found = next(
        f for f in quietly(model.update(period=None).fit_gls).diagnose() if f.check == "mean"
    )
    assert found.remedy == {"period": 30.42}


def test_sojourn_draws():
    model = mb.Model("y ~ 1", accounts(1, 3, 30), ACCOUNTS, period=1)
    fit = laplace(model, likelihood="robust")
    rows, high = fit.data, fit.idata["posterior"]["sojourn"].sel(state="high").to_numpy()[0]
    assert set(np.unique(high)) == {0, 1, 2, 3}
    # Given its start and its end, a row has four paths.
    moves, hidden = linalg.expm(generator_of(ACCOUNTS)), np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
    start, end = ((rows[name] == "high").to_numpy(int)[:, None] for name in ("start", "end"))
    time = start + hidden.sum(axis=0)
    low, top, sigma = (v[:, None, None] for v in fit._paired.flat.theta.T)
    chance = moves[start, hidden[0]] * moves[hidden[0], hidden[1]] * moves[hidden[1], end]
    logs = stats.norm.logpdf(rows[["y"]].to_numpy(), 3 * low + (top - low) * time, sigma * 3**0.5)
    expected = (special.softmax(np.log(chance) + logs, axis=2) * time).sum(axis=2)
    assert np.abs((high - expected).mean(axis=0)).max() < 0.12
    assert fit.plot_sojourns(0).axes
    assert np.isfinite(fit.loo().elpd)


@pytest.mark.parametrize(
    "options", [{"phases": 2}, {"covariates": "~ x"}, {"formula": "y ~ (1|id)"}]
)
def test_with_other_options_and_saved(options, tmp_path):
    rows = accounts(1, 3).assign(x=np.random.default_rng(1).standard_normal(1200))
    model = mb.Model("y ~ 1", rows, period=1, unit="id", time="time", groups="id")
    fit = laplace(quietly(model.update, **options), likelihood="robust")
    effects = fit.effects()
    assert (abs(effects["estimate"] - [10, 1]) < 4.5 * effects["sd"]).all()
    new = rows[:1].drop(columns="end").assign(duration=12.0)
    total = fit.forecast(new, 12).total()["estimate"].item()
    assert_mean(fit.predict_draws(new).to_numpy().ravel(), total)
    fit.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    assert_allclose(again.predict(rows[:20]), fit.predict(rows[:20]))
    held = again.validate("time", 9, progressbar=False).table
    assert held.loc["model", "coverage"] == pytest.approx(0.9, abs=0.1)


MODEL = mb.Model("y ~ 1", accounts(1, 1, 20), ACCOUNTS, period=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: MODEL.update(period=2),
            "whole number of periods, but the duration is 1.0 at rows 0, 1",
        ),
        (lambda: MODEL.update(period=1e-5), "So short a period"),
        (lambda: MODEL.update(period="month"), "positive number"),
        (lambda: MODEL.update(period=0), "positive number"),
        (lambda: MODEL.update(period=True), "positive number"),
        (lambda: MODEL.update(exact_entry=["high"]), "not built for exact_entry"),
        (lambda: MODEL.fit(), r"not built for period=\. Use fit\('robust'\)"),
        (lambda: MODEL.fit_mle("moments"), "not built for period="),
        (lambda: MODEL.fit(marginalize=False), "not built for period="),
        (lambda: MODEL.fit_gls().predict({"duration": [0, 2, 2.5]}), "2.5 at row 2"),
        (lambda: MODEL.fit_gls().forecast(None, 10.5), "such as 10"),
        (lambda: MODEL.fit_gls().validate(horizon=2.5), "whole number of periods"),
        (lambda: mb.simulate(ACCOUNTS, [[1, 2]], 1, duration=1.5, period=1), "1.5 at rows"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mb.InputError, match=message):
        call()


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not main(
        ["simulate", "--rows", "50", "--seed", "1", "--out", "made.csv", "--period", "1"]
    )
    assert not (mb.read_table("made.csv")["sojourn_0"] % 1).any()
    accounts(1, 1).to_csv("rows.csv", index=False)
    fit = ["fit", "rows.csv", "--formula", "y ~ 1", "--method", "gls"]
    assert not main(fit)
    assert "\n    --period 1" in capsys.readouterr().out
    assert not main([*fit, "--period", "1", "--out", "out"])
    assert "periods of 1" in capsys.readouterr().out
    assert "not drawn" not in (tmp_path / "out/report.html").read_text()
