"""Units that are first seen as a stay begins."""

from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import mmlr_bayes as mb
from mmlr_bayes.chain.phases import split
from mmlr_bayes.rates.rates_fit import estimate_of
from tests.support.assertions import assert_mean, assert_usually
from tests.support.helpers import quietly
from tests.support.marks import statistical
from tests.support.panels import cost_from_new, newcomers
from tests.support.stays import lognormal, series

FEW = 200  # Enough units where the estimate need not be near the truth.
OPTIONS = {"phases": 2, "unit": "id", "time": "time", "allowed": [("first", "later")]}
NEW = {"start": ["first"], "duration": [3.0]}


@cache
def fitted(kind="machines", fresh_start=True, units=1500):
    rows = newcomers(1, kind, units)
    rates = quietly(mb.estimate_rates, rows, fresh_start=fresh_start, **OPTIONS)
    return quietly(quietly(mb.Model, "y ~ 1", rows, rates).fit_gls)


@statistical
@pytest.mark.parametrize("kind", ["machines", "patients"])
def test_a_forecast_from_new(kind):
    fit, truth = fitted(kind), cost_from_new(kind, 3)
    estimate, sd, *_ = fit.forecast(NEW, 3).total().iloc[0]
    assert abs(estimate - truth) < 4 * sd + 0.02 * truth
    assert not fit.rates_fit.problems
    assert fit.predict(NEW)["mean"].item() == pytest.approx(estimate, rel=1e-7)
    assert_mean(fit.predict_draws(NEW).to_numpy().ravel(), estimate, 6)
    assert "as a stay begins" in " ".join(str(fit.forecast(NEW, 3)).split())
    assert (
        abs(fit.forecast(NEW, 3, fresh_start=False).total()["estimate"].item() - truth)
        > 0.1 * truth
    )


def test_the_likelihood_is_that_of_the_first_phase():
    rates = fitted(units=FEW).rates_fit
    generator = split(estimate_of(rates).fitted.generator[None], estimate_of(rates).shapes)[0]
    survival = np.array([linalg.expm(generator * time)[0, [0, 2]].sum() for time in range(7)])
    years = (newcomers(1, "machines", FEW)["end"] == "first").to_numpy().reshape(-1, 6).sum(axis=1)
    chances = np.append(-np.diff(survival), survival[-1])[years]
    assert rates.log_likelihood == pytest.approx(np.log(chances).sum(), rel=1e-8)


@statistical
def test_the_plotted_shares_start_from_new():
    lines = fitted().rates_fit.plot().axes[0].lines
    assert lines
    for seen, expected in zip(lines[::2], lines[1::2], strict=True):
        assert (np.abs(seen.get_ydata() - expected.get_ydata()) < 0.06).all()


def test_only_a_units_first_row_is_fresh():
    fit = fitted(units=FEW)
    new = {"id": [0, 0, 1, -1, -1], "time": [0, 9, 9, 9, 20], "start": "first", "duration": 3.0}
    fresh, aged = (
        fit.forecast(NEW, 3, fresh_start=v).total()["estimate"].item() for v in (True, False)
    )
    assert_allclose(fit.predict(new)["mean"], [fresh, aged, aged, fresh, aged], rtol=1e-7)
    rows = newcomers(1, "machines", FEW)[:60]
    assert_allclose(
        fit.predict(rows, interval="mean")["mean"], fit.predict(interval="mean")["mean"][:60]
    )


@statistical
def test_the_estimate_warns_when_the_other_start_fits_better():
    assert "pass fresh_start=True" in fitted(fresh_start=False).rates_fit.problems[0]
    found = next(f for f in fitted(fresh_start=False).diagnose() if f.check == "rates")
    assert (found.status, found.remedy) == ("warning", {"fresh_start": True})

    def warns(seed, fresh_start):
        rows = series(seed, 700, 6, lognormal(1.5), lengths=(2, 2))
        options = {"phases": 2, "unit": "unit", "time": "time", "fresh_start": fresh_start}
        return "far better" in " ".join(quietly(mb.estimate_rates, rows, **options).problems)

    for fresh_start in (False, True):  # These units are first seen in the middle of a stay.
        assert_usually(partial(warns, fresh_start=fresh_start), fresh_start)


@statistical
def test_update_saving_and_held_out_rows(tmp_path):
    model = quietly(mb.Model, "y ~ 1", newcomers(1, "machines"), unit="id", time="time")
    fit = quietly(quietly(model.update, fresh_start=True, **OPTIONS).fit_gls)
    assert_allclose(fit.summary(), fitted().summary())
    fit.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    assert again.rates_fit.log_likelihood == pytest.approx(
        estimate_of(again.rates_fit)
        .fitted.evidence(estimate_of(again.rates_fit).fitted.scheme)
        .sum()
    )
    assert_allclose(again.predict(NEW), fit.predict(NEW))
    assert_allclose(again.forecast(NEW, 3).total(), fit.forecast(NEW, 3).total())
    held = again.validate(horizon=6, folds=2, progressbar=False)
    assert held.table.loc["model", "ratio"] == pytest.approx(1, abs=0.03)


def test_bad_input():
    rows = newcomers(1, "machines", 50)
    with pytest.raises(mb.InputError, match="needs to know the units"):
        mb.estimate_rates(rows.assign(time=rows.index), phases=2, time="time", fresh_start=True)
    with pytest.raises(mb.InputError, match="True or False"):
        mb.estimate_rates(rows, fresh_start="yes")
    with pytest.raises(mb.InputError, match="True, False or None"):
        fitted(units=FEW).forecast(NEW, 3, fresh_start="no")
    with pytest.raises(mb.InputError, match="needs to know the units"):
        quietly(mb.Model, "y ~ 1", rows.drop(columns="id"), fitted(units=FEW).rates_fit)
