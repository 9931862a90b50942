import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import quietly
from tests.support.marks import forecasts
from tests.support.rooms import ROOMS, rooms

ROWS = rooms(1, units=3)
FORMULA = "y ~ cycle(time, 'day', 1)"


def fit_to(rows, formula=FORMULA, **options):
    return quietly(lambda: mb.Model(formula, rows, **options).fit_gls())


@pytest.mark.parametrize(
    "times",
    [ROWS["time"], ROWS["time"].astype(str), ROWS["time"].dt.tz_localize("Asia/Tokyo")],
    ids=["dates", "text", "zoned"],
)
def test_a_cycle_is_the_waves_of_the_local_clock(times, tmp_path):
    by_hand = ROWS.assign(angle=2 * np.pi * ROWS["time"].dt.hour / 24)
    expected = fit_to(by_hand, "y ~ np.sin(angle) + np.cos(angle)")
    rows = ROWS.assign(time=times)
    fit_to(rows).save(tmp_path / "fit.nc")
    fit = mb.load(tmp_path / "fit.nc")
    assert_allclose(fit.beta, expected.beta, atol=1e-8)
    assert_allclose(fit.predict(rows[:5])["mean"], expected.predict(by_hand[:5])["mean"], atol=0.5)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("cycle(x, 'day')", "needs a column of dates"),
        ("cycle(time, 'year')", "'day', 'week'"),
        ("cycle(time, 'day', 0)", "harmonics"),
        ("cycle(start, 'day')", "must hold dates"),
    ],
)
def test_bad_cycles_are_refused(term, words):
    with pytest.raises(mb.InputError, match=words):
        mb.Model(f"y ~ {term}", ROWS)


@forecasts
def test_a_forecast_moves_the_dates():
    """With one state the total is the integral of the wave, which a row's date stands for."""
    rows = ROWS.assign(start="on", end="on")
    fit = fit_to(rows, environment=mb.Environment([[0.0]], ["on"]), **ROOMS)
    level, sine, cosine = fit.beta["on"]
    angles = 2 * np.pi * (np.array([5, 12]) - 1.5) / 24
    wave = np.diff(cosine * np.sin(angles) - sine * np.cos(angles)).item() * 24 / (2 * np.pi)
    new = pd.DataFrame({"time": ["2024-03-01 05:00"]})
    total = fit.forecast(new, 7, draws=20).total()["estimate"].item()
    assert total == pytest.approx(7 * level + wave, rel=1e-4)


@forecasts
def test_a_forecast_needs_to_know_the_unit_of_time():
    with pytest.raises(mb.InputError, match="time_unit="):
        fit_to(ROWS).forecast(ROWS[:1], 6, draws=20)
