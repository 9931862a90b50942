import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import mmlr_bayes as mb
from mmlr_bayes.chain.environment import generator_of
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_intervals_hold, assert_mean
from tests.support.helpers import laplace, quietly
from tests.support.marks import statistical
from tests.support.panels import ACCOUNTS, accounts
from tests.support.periods import patients


@statistical
@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson", "negative_binomial", "tweedie"])
def test_every_family_with_deaths_and_lumps(family):
    rows, fit = patients(family)
    table = pd.concat([fit.summary()[:4], fit.lumps()])
    assert (abs(table["estimate"] - [1, 2, 0.1, 0.3, 4, 9]) < 4.5 * table["sd"]).all()
    assert (rows.filter(like="sojourn_") % 0.5 == 0).all(axis=None)
    assert not any("not be run" in found.message for found in fit.diagnose())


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


@statistical
def test_sojourn_draws():
    model = mb.Model("y ~ 1", accounts(1, 3, 30), ACCOUNTS, period=1)
    fit = laplace(model, likelihood="robust")
    rows, high = fit.data, fit.idata["posterior"]["sojourn"].sel(state="high").to_numpy()[0]
    assert set(np.unique(high)) == {0, 1, 2, 3}
    # Given its start and its end, a row has four paths.
    moves, hidden = linalg.expm(generator_of(ACCOUNTS)), np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
    start, end = ((rows[name] == "high").to_numpy(int)[:, None] for name in ("start", "end"))
    time = start + hidden.sum(axis=0)
    low, top, sigma = (v[:, None, None] for v in fitted_of(fit).paired.flat.theta.T)
    chance = moves[start, hidden[0]] * moves[hidden[0], hidden[1]] * moves[hidden[1], end]
    logs = stats.norm.logpdf(rows[["y"]].to_numpy(), 3 * low + (top - low) * time, sigma * 3**0.5)
    expected = (special.softmax(np.log(chance) + logs, axis=2) * time).sum(axis=2)
    assert np.abs((high - expected).mean(axis=0)).max() < 0.12
    assert fit.plot_sojourns(0).axes
    assert np.isfinite(fit.loo().elpd)


@statistical
@pytest.mark.parametrize(
    "options", [{"phases": 2}, {"covariates": "~ x"}, {"formula": "y ~ (1|id)"}]
)
def test_with_other_options_and_saved(options, tmp_path):
    rows = accounts(1, 3, 200).assign(x=np.random.default_rng(1).standard_normal(2400))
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
    held = again.validate("time", 9, progressbar=False)
    if "phases" in options:
        # Rows this long say little of the phases, whose uncertainty brings the coverage to 95%.
        assert 0.87 < held.table.loc["model", "coverage"] < 0.985
    else:
        assert_intervals_hold(held.rows, "unit")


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


def yearly_counts():
    rows = accounts(1, 1, 40, 8)
    counts = np.random.default_rng(1).poisson(3, len(rows))
    return rows.assign(y=counts * (rows["start"] == "high"))


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 1 + (1 | id)"])
def test_rows_of_one_period_in_an_inactive_state_change_nothing(formula):
    rows, options = yearly_counts(), {"period": 1, "inactive": ["low"], "family": "poisson"}
    whole, active = (
        laplace(mb.Model(formula, part, ACCOUNTS, **options), likelihood="robust", draws=100)
        for part in (rows, rows[rows["start"] == "high"])
    )
    ours, theirs = (fitted_of(fit).likelihood.weighted for fit in (whole, active))
    assert_allclose(ours.linear.coefficients, theirs.linear.coefficients, atol=0.01)
    assert not whole.predict()[rows["start"] == "low"].any(axis=None)
    assert np.isfinite(whole.loo().elpd)
    assert "not be run" not in whole.diagnose().details()


def test_a_count_in_such_a_row_is_refused():
    with pytest.raises(mb.InputError, match=r"not zero at rows.*inactive"):
        mb.Model("y ~ 1", yearly_counts().assign(y=1), period=1, inactive=["low"], family="poisson")
