import numpy as np
import pytest

import mmlr_bayes as mb
from tests.support.forecasts import PATIENTS, trial_fit
from tests.support.helpers import quietly
from tests.support.marks import forecasts, statistical
from tests.support.stays import series
from tests.support.trial import SCENARIOS

pytestmark = forecasts


@statistical
def test_the_printed_forecast():
    def shown(horizon, fit=None, new=PATIENTS, **options):
        future = (fit or trial_fit()).forecast(
            new, horizon, scenarios=SCENARIOS, draws=50, **options
        )
        return " ".join(repr(future).split())

    sound = shown(8, advance={"age": 1}, discount=0.03)
    assert sound.startswith("Expected total of cost over a time of 8, discounted at 3% estimate")
    assert "The difference from 'usual'" in sound
    assert "Note" not in sound
    assert "Warning" not in sound
    far = shown(50, advance={"age": 1})
    assert "followed for longer than" in far
    assert "'age' advances to 121.2, far outside" in far
    assert "before it dies away" in shown(np.inf)
    assert "yearly rate" in shown(3650, discount=0.03)
    assert "33.3% of the rows start in 'dead'" in shown(5, new=PATIENTS.replace("severe", "dead"))
    rows = trial_fit().data
    lumpless = mb.Model("cost ~ treated", rows, trial_fit().rates_fit, groups="patient")
    assert "lumps=" in shown(5, quietly(lumpless.fit_gls)).partition("Warning")[2]


def printed(fit, horizon, new=None, **options):
    return " ".join(repr(fit.forecast(new, horizon, draws=20, **options)).split())


def test_a_yearly_discount_on_days_is_noticed_at_any_horizon():
    def fit(scale, **options):
        env = mb.Environment({("well", "dead"): 0.1 / scale})
        dead = {"exact_entry": ["dead"]}
        rows = mb.simulate(env, [[1]], 1, n=50, duration=scale, start="well", seed=1, **dead)
        return quietly(mb.Model("y ~ 1", rows, env, **dead, **options).fit_gls)

    days = fit(365.25, time_unit="days")
    for horizon in (90, 3650, np.inf):
        text = printed(days, horizon, discount=0.03)
        assert "discounted at 3% in each unit of time (days)" in text
        assert "pass discount=8.214e-05" in text
        assert "yearly rate" not in printed(days, horizon, discount=0.03 / 365.25)
    assert "over a time of 90 (days)" in printed(days, 90)
    assert days.forecast(None, 90, draws=20).plot().axes[0].get_xlabel().endswith("(days)")
    assert "yearly rate" in printed(fit(365.25), np.inf, discount=0.03)
    for years in (fit(1), fit(1, time_unit="years")):
        assert "yearly rate" not in printed(years, np.inf, discount=0.03)


@pytest.mark.parametrize(
    ("formula", "covariates", "column", "pace"),
    [
        ("y ~ x", "~ I(time >= 3)", "time", 1),
        ("y ~ time", None, "time", 1),
        ("y ~ months", None, "months", 12),
        ("y ~ x", None, None, None),
    ],
)
def test_a_clock_that_stands_still_is_noticed(formula, covariates, column, pace):
    rows = series(1, 30, 8)
    rows["time"] -= rows.groupby("unit")["time"].transform("min")
    rows["months"] = 12 * rows["time"] + 7 * rows["unit"]
    rates = quietly(mb.estimate_rates, rows, covariates=covariates, unit="unit", time="time")
    fit, new = quietly(mb.Model(formula, rows, rates).fit_gls), rows[:1]
    text = printed(fit, 10, new)
    assert text.count("stands still") == (column is not None)
    if column:
        assert f"advance={{{column!r}: {pace}}}" in text
        for growth in (pace, 0):
            assert "stands still" not in printed(fit, 10, new, advance={column: growth})
