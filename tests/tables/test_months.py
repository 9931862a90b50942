"""Durations in calendar months and quarters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.marks import strict

pytestmark = strict
FIRSTS = pd.date_range("2023-01-01", periods=26, freq="MS")
MONTHLY = {
    "firsts": FIRSTS,
    "lasts": pd.date_range("2023-01-01", periods=26, freq="ME"),
    "the 28th": FIRSTS + pd.Timedelta(days=27),
    "the 30th": [pd.Timestamp("2023-01-30") + pd.DateOffset(months=k) for k in range(26)],
    "first working days": pd.date_range("2023-01-01", periods=26, freq="BMS"),
    "last working days": pd.date_range("2023-01-01", periods=26, freq="BME"),
    "a time zone": FIRSTS.tz_localize("Europe/Riga"),
    "periods": FIRSTS.to_period("M"),
    "text": FIRSTS.strftime("%Y-%m"),
}


def rows_of(times, unit="months", **options):
    log = pd.DataFrame({"time": times, "paid": 100.0})
    log["state"] = np.resize(list("aab"), len(log))
    return mb.intervals(log, amount="paid", amount_covers="next", time_unit=unit, **options)


@pytest.mark.parametrize("times", MONTHLY.values(), ids=list(MONTHLY))
def test_a_flat_charge_is_the_same_in_february(times):
    rows = rows_of(times)
    assert (rows["duration"] == 1).all()
    assert rows_of(times, "quarters", steps=3)["duration"].tolist() == [1] * 8 + [1 / 3]
    options = {"time_unit": "months", "time": "time", "period": 1, "discrete": True}
    model = mb.Model("y ~ 1", rows.assign(y=100 + 1e-6 * np.cos(rows.index)), **options)
    assert "24 linked rows" in str(model.fit_gls().diagnose().details())
    assert_allclose(model.fit_gls().predict(rows.drop(columns="end"))["mean"], 100, rtol=1e-6)


@pytest.mark.parametrize(
    "times", [pd.period_range("2023Q3", periods=4, freq="Q"), ["2023Q3", "2023 Q4", "2024-Q1"]]
)
def test_quarters(times):
    assert (rows_of(times, "quarters")["duration"] == 1).all()
    assert (rows_of(times, "Month")["duration"] == 3).all()
    assert rows_of(times, "days")["duration"][0] == 92


def test_other_dates_count_their_share_of_each_month():
    times = ["2023-01-31", "2023-02-01", "2023-02-15", "2023-04-16"]
    assert_allclose(rows_of(times, max_gap=9)["duration"], [1 / 31, 0.5, 2])
    weeks = pd.date_range("2023-01-10", periods=14, freq="28D")
    rows = rows_of(weeks, steps=13, sojourns=True)
    assert (rows_of(weeks)["duration"] == 1).sum() == 1  # That is from 7 February to 7 March.
    assert_allclose(rows["sojourn_a"] + rows["sojourn_b"], rows["duration"])


def test_a_time_span_is_no_number_of_months():
    rows = rows_of(FIRSTS)
    with pytest.raises(mb.InputError, match="month is not a fixed length"):
        mb.Model("y ~ 1", rows.assign(duration=pd.Timedelta(days=28)), time_unit="months")
    with pytest.raises(mb.InputError, match="month is not a fixed length"):
        rows_of(pd.to_timedelta([0, 31, 59], "D"))
    with pytest.raises(mb.InputError, match="max_gap is a positive number"):
        rows_of(FIRSTS, max_gap="31 days")
