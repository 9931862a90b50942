"""A verdict for each use, and a next step that can be taken."""

import numpy as np
import pytest

import mmlr_bayes as mb
from mmlr_bayes.checks.diagnosis import Diagnosis
from mmlr_bayes.findings import FIRST, USES, note, ok, warning
from tests.support.assertions import assert_usually
from tests.support.helpers import laplace, one_line, quietly
from tests.support.marks import statistical
from tests.support.rooms import ROOMS, USE, daily, rooms


def warned(check, affects=USES, remedy=None, **parts):
    return warning(check, f"Of {check}.", "", "Do this.", remedy, affects=affects, **parts)


def test_each_use_has_its_own_verdict():
    diagnosis = Diagnosis(
        [warned("rates", ("forecasts",)), note("memory", "Unsure."), ok("mean", "Right.")]
    )
    assert [diagnosis.ok_for(use) for use in USES] == [True, True, False]
    assert not diagnosis.ok
    opening = [
        "Diagnosis: the effects are sound, as far as the checks can tell.",
        "Predictions are sound.",
        "Forecasts may mislead (rates).",
    ]
    assert str(diagnosis).splitlines()[:3] == opening
    for text in (diagnosis._repr_html_(), diagnosis.details()):
        places = [text.index(line) for line in [*opening, "Of rates."]]
        assert places == sorted(places)


def test_a_misspelt_use_is_refused():
    with pytest.raises(mb.InputError, match="Did you mean 'effects'"):
        Diagnosis([]).ok_for("effect")


def test_the_steps_come_by_recording_then_by_use_then_by_size():
    findings = [
        warned("mean", remedy={"period": 1}, size=FIRST),
        warned("rates", remedy={"covariates": "~ x"}, size=5),
        warned("levels", remedy={"formula": "y ~ (1 | id)"}, size=2),
        warned("calibration", ("predictions",), {"family": "gamma"}),
        warned("memory", ("forecasts",), {"phases": 2}),
    ]
    for k, expected in enumerate(findings):
        assert Diagnosis(findings[k:][::-1]).next_step is expected


def test_a_limit_is_stated_once_and_is_never_the_step():
    limit = warned("rates", size=9, limit=True)
    mendable = warned("calibration", ("predictions",), {"family": "gamma"})
    diagnosis = Diagnosis([limit, mendable])
    assert diagnosis.next_step is mendable
    assert "no remedy of their own:\n- rates: Of rates." in str(diagnosis)
    assert str(diagnosis).count("Of rates.") == 1
    assert Diagnosis([limit]).next_step is None
    assert "Next" not in str(Diagnosis([limit]))


def test_wrong_input_stops_the_advice():
    assert Diagnosis([warned("units"), warned("memory", remedy={"phases": 2})]).next_step is None
    noise = warned("calibration", ("predictions",), {"family": "gamma"})
    assert Diagnosis([warned("outliers"), noise]).next_step is None


def test_a_check_is_named_once_in_a_list():
    twice = [note("rates", "One."), note("rates", "Two."), ok("rates", "Three.")]
    assert str(Diagnosis(twice)).count("rates") == 1


def test_routine_notes_are_kept_for_programs_but_not_shown():
    diagnosis = laplace(mb.Model("y ~ 1", rooms(1, units=5)), likelihood="robust").diagnose()
    assert "balance" in {finding.check for finding in diagnosis}
    assert "The rates were estimated" in diagnosis.details()
    for shown in (str(diagnosis), diagnosis._repr_html_()):
        assert "balance" not in shown
        assert "The rates were estimated" not in shown


def about_rates(fit, words):
    return next((f for f in fit.diagnose() if f.check == "rates" and words in f.headline), None)


@statistical
def test_rates_that_bias_an_effect_give_its_size():
    def busier(hour, x):
        return 0.15 * np.exp(x), 0.3 * np.exp(-x)

    model = mb.Model("y ~ x", rooms(1, busier, units=100), groups="unit", **ROOMS)
    fit = quietly(model.fit_gls)
    finding = about_rates(fit, "depend on 'x'")
    assert "effects" in finding.affects
    state = finding.headline.split("'")[1]
    told = float(finding.headline.split("about ")[1].split(",")[0])
    estimate, sd = fit.effects().loc[state, ["estimate", "sd"]]
    assert abs(estimate - USE[state]) > 4 * sd
    assert abs(estimate - USE[state] - told) < 4 * sd
    mended = quietly(model.update(**finding.remedy).fit_gls)
    assert about_rates(mended, "seem to depend on 'x'") is None


@statistical
def test_rates_that_leave_the_effects_alone_are_a_matter_for_forecasts():
    def busier(hour, x):
        return 0.02 * np.exp(0.4 * x), 0.04

    def only_forecasts(seed):
        rows = rooms(seed, busier, units=100)
        fit = quietly(mb.Model("y ~ x", rows, **ROOMS).fit_gls)
        finding = about_rates(fit, "depend on 'x'")
        forecast = fit.forecast(rows[:1], 6, draws=20)
        return (
            finding is not None
            and finding.affects == ("forecasts",)
            and finding.headline in one_line(forecast)
            and finding.headline not in one_line(fit)
        )

    assert_usually(only_forecasts)


@statistical
def test_a_daily_cycle_is_named_and_its_remedy_mends_the_forecasts():
    rows = rooms(1, daily, units=60, rows=160, hours=1.5)
    model = mb.Model("y ~ 1", rows, groups="unit", **ROOMS)
    finding = about_rates(quietly(model.fit_gls), "the time of day")
    assert finding.remedy["covariates"] == "~ cycle(time, 'day')"
    # The cycle passes for memory, which phases would be the wrong cure for.
    assert not any("phases" in found.remedy for found in quietly(model.fit_gls).diagnose())
    mended = quietly(model.update(**finding.remedy).fit_gls)
    totals = sum(rows["y"].shift(-k) for k in range(4))
    for hour in (0, 6, 15):
        now = (rows["time"].dt.hour == hour) & (rows["time"].dt.minute == 0)
        forecast = mended.forecast(rows[now], 6, draws=200, seed=1).total().iloc[0]
        error = np.hypot(totals[now].sem(), forecast["sd"])
        assert abs(forecast["estimate"] - totals[now].mean()) < 4 * error


@statistical
def test_steady_rates_are_cleared_of_a_cycle():
    def cleared(seed):
        fit = quietly(mb.Model("y ~ 1", rooms(seed), **ROOMS).fit_gls)
        said = [f.message for f in fit.diagnose() if f[:2] == ("rates", "ok")]
        return "the time of day" in "".join(said) and fit.diagnose().ok_for("effects")

    assert_usually(cleared)
