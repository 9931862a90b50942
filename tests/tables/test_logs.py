import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mmlr_bayes as mb
from tests.support.helpers import said

LOG = pd.DataFrame(
    {
        "id": list("aaaabb"),
        "time": [0, 1, 4, 6, 2, 5],
        "state": ["on", "off", "off", "on", "off", "on"],
        "meter": [10, 12, 17, 18, 0, 7],
        "used": [np.nan, 2, 5, 1, np.nan, 7],
        "x": [1.0, 5, 2, 9, 0.1, 4],
    }
)


@pytest.mark.parametrize("response", [{"total": "meter"}, {"amount": "used"}])
@pytest.mark.parametrize("log", [LOG, LOG.iloc[[4, 2, 0, 5, 3, 1]], pl.from_pandas(LOG)])
def test_steps(log, response):
    rows = mb.intervals(log, unit="id", regressors=["x"], **response)
    assert rows.to_dict("list") == {
        "id": list("aaab"),
        "time": [0, 1, 4, 2],
        "y": [2, 5, 1, 7],
        "x": [1, 5, 2, 0.1],
        "duration": [1, 3, 2, 3],
        "start": ["on", "off", "off", "off"],
        "end": ["off", "off", "on", "on"],
    }


def test_windows_average_regressors_and_add_sojourns():
    rows = mb.intervals(
        LOG, unit="id", amount="meter", amount_covers="next", regressors="x", steps=2, sojourns=True
    )
    assert rows[["y", "x", "duration", "sojourn_off", "sojourn_on"]].to_numpy().tolist() == [
        [22, 4, 4, 3, 1],
        [17, 2, 2, 2, 0],
        [0, 0.1, 3, 3, 0],
    ]


def test_missing_values_stay_missing():
    log = LOG.assign(used=LOG["used"].mask(LOG.index == 2), state=LOG["state"].mask(LOG.index == 1))
    rows = mb.intervals(log, unit="id", amount="used")
    assert rows["y"].isna().tolist() == [False, True, False, False]
    assert rows["end"].isna().tolist() == [True, False, False, False]


NOONS = pd.Series(pd.to_datetime(["2024-03-09 12:00", "2024-03-10 12:00", "2024-03-11 12:00"]))


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (NOONS.dt.tz_localize("America/New_York"), {}),
        (NOONS, {"timezone": "America/New_York"}),
        (NOONS.astype(str), {"timezone": "America/New_York"}),
        (["2024-03-09T12:00-05:00", "2024-03-10T12:00-04:00", "2024-03-11T16:00Z"], {}),
        (pd.to_timedelta([0, 23, 47], "h"), {}),
    ],
)
def test_daylight_saving(times, options):
    rows = mb.intervals({"time": times, "state": 0}, time_unit="hours", **options)
    assert rows["duration"].tolist() == [23, 24]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (NOONS, {"time_unit": None}, "time_unit="),
        (NOONS, {"time_unit": "moons"}, "not a fixed length"),
        (NOONS, {"time_unit": "m"}, "not a fixed length"),
        (NOONS, {"timezone": "Mars/Base"}, "not a zone"),
        (["2024-11-03 00:30", "2024-11-03 01:30"], {"timezone": "America/New_York"}, "daylight"),
        (["2024-01-01 10:00", "2024-01-01 12:00Z"], {}, "with and without"),
        (["01/02/2024", "02/02/2024"], {}, "not numbers or ISO dates"),
        ([1, np.nan], {}, "missing in column 'time'"),
        ([1, 1, 2], {}, "rows 0, 1.*duplicates="),
        ([1], {}, "two records"),
        ([1, 2], {"steps": 0}, "steps"),
    ],
)
def test_bad_logs(times, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.intervals({"time": times, "state": 0}, **{"time_unit": "h"} | options)


@pytest.mark.parametrize(("rule", "state"), [("first", "b"), ("last", "c")])
def test_duplicates_lose_no_amount(rule, state):
    log = {"time": [0, 1, 1, 2], "state": list("abcd"), "used": [0, 2, 3, 4]}
    rows = mb.intervals(log, amount="used", duplicates=rule)
    assert rows["y"].tolist() == [5, 4]
    assert rows["end"][0] == state


def test_gaps():
    log = {"time": [0, 1, 2, 3, 9, 10], "state": 0, "used": 1}
    with pytest.warns(mb.MMLRWarning, match="row 3.*max_gap=1"):
        mb.intervals(log, amount="used")
    rows = mb.intervals(log, amount="used", max_gap=1, steps=2)
    assert rows[["time", "duration", "y"]].to_numpy().tolist() == [[0, 2, 2], [2, 1, 1], [9, 1, 1]]


METER = pd.DataFrame(
    {
        "time": pd.date_range("2024-01-29", periods=6),
        "state": list("aabbab"),
        "kwh": 1000 + 2.0 * np.arange(6),
    }
)


def metered(log, **options):
    return mb.intervals(log, **{"total": "kwh", "time_unit": "hours"} | options)


@pytest.mark.parametrize(
    "log",
    [
        METER.set_index("time", drop=False),
        METER.set_index("time"),
        METER.convert_dtypes(dtype_backend="pyarrow"),
        METER.astype(object),
        METER.astype(str).astype({"kwh": float, "time": "category"}),
        METER.assign(time=(METER["time"] - METER["time"][0]).astype(str)),
        METER.assign(time=METER["time"].dt.date.astype("date32[pyarrow]")),
        METER.assign(time=METER["time"].dt.tz_localize("dateutil/Europe/Riga")),
    ],
)
def test_kinds_of_log(log):
    columns = ["y", "duration", "start", "end"]
    assert metered(log)[columns].to_dict() == metered(METER)[columns].to_dict()


def test_several_columns_name_a_unit():
    log = pd.concat([METER.assign(site=site, line=line) for site, line in ("a1", "a2", "b2")])
    rows = metered(log, unit=["site", "line"], steps=5)
    assert rows[["site", "line", "y"]].sum().tolist() == ["aab", "122", 30]


@pytest.mark.parametrize(
    "times",
    [
        45320.0 + np.arange(6),
        METER["time"].dt.strftime("%Y%m%d").astype(int),
        METER["time"].dt.strftime("%Y%m%d%H%M").astype(float),
        [202310, 202311, 202312, 202401, 202402, 202403],
        1_706_486_400 + 3600 * np.arange(6),
        1_706_486_400_000 + 3_600_000 * np.arange(6),
    ],
)
def test_numbers_that_look_like_dates(times):
    with pytest.warns(mb.MMLRWarning, match="look like dates.*not converted"):
        metered(METER.assign(time=times))


def test_dates_whose_differences_are_in_the_right_unit():
    assert set(metered(METER.assign(time=45320 + METER.index), time_unit="days")["duration"]) == {1}


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        ([1000, 1002, 1004, 0, 2, 4], r"row 3 \(from 1004 to 0\)"),
        ([1000, 1002, np.nan, 0, 2, 4], r"row 3 \(from 1002 to 0\)"),
        ([2, 4, 6, 1, 4, 6, 8, 1, 3], "rows 3, 7"),
    ],
)
def test_a_meter_that_resets(readings, message):
    log = {"time": range(len(readings)), "state": "a", "kwh": readings}
    with pytest.warns(mb.MMLRWarning, match=message):
        metered(log, steps=5)


def test_a_total_may_wander():
    walk = np.random.default_rng(1).normal(0.5, 1, 500).cumsum()
    assert (metered({"time": range(500), "state": "a", "kwh": walk})["y"] < 0).any()


COPIED = pd.DataFrame({"time": [0, 1, 1, 2], "state": "a", "used": [0, 5, 5, 7]})


@pytest.mark.parametrize("rule", ["first", "last"])
def test_a_copied_amount_is_not_added_silently(rule):
    with pytest.warns(mb.MMLRWarning, match="row 2.*5 in all.*drop_repeats=True"):
        assert mb.intervals(COPIED, amount="used", duplicates=rule)["y"].tolist() == [10, 7]
    corrected = COPIED.assign(state=list("aaba"))
    with pytest.warns(mb.MMLRWarning, match="5 in all.*remove them from the log"):
        mb.intervals(corrected, amount="used", duplicates=rule, drop_repeats=True)


def test_copied_records_can_be_dropped():
    with pytest.raises(mb.InputError, match=r"\(1\), pass drop_repeats=True.*sum of their amounts"):
        mb.intervals(COPIED, amount="used")
    numbered = COPIED.assign(line=range(4))
    assert mb.intervals(numbered, amount="used", drop_repeats=True)["y"].tolist() == [5, 7]
    log = pd.concat([COPIED, COPIED[1:2].assign(used=2)])
    with pytest.raises(mb.InputError, match=r"^(?!.*drop_repeats).*duplicates='first'"):
        mb.intervals(log, amount="used", drop_repeats=True)
    rows = mb.intervals(log, amount="used", drop_repeats=True, duplicates="last")
    assert rows["y"].tolist() == [7, 7]


@pytest.mark.parametrize(
    ("row", "options"),
    [
        (0, {"amount": "x"}),
        (4, {"amount": "x"}),
        (3, {"amount": "x", "amount_covers": "next"}),
        (2, {"amount": "x", "max_gap": 2}),
        (3, {"regressors": ["x"]}),
        (1, {"total": "x", "steps": 2}),
    ],
)
def test_an_infinite_value_that_no_row_uses(row, options):
    log = LOG.assign(x=np.arange(6.0))
    odd = log.assign(x=log["x"].mask(log.index == row, np.inf))
    assert mb.intervals(odd, unit="id", **options).equals(mb.intervals(log, unit="id", **options))


def monthly_log(kept):
    months = pd.date_range("2020-01-01", periods=200, freq="MS")
    return pd.DataFrame({"time": months, "state": "a", "paid": 1.0})[kept]


@pytest.mark.parametrize(
    "kept", [np.arange(200) % 20 > 0, np.isin(np.arange(200) % 10, [0, 1, 3, 6, 7])]
)
def test_gaps_among_calendar_months_are_noticed_however_common(kept):
    options = {"amount": "paid", "time_unit": "days"}
    with pytest.warns(mb.MMLRWarning, match="pass max_gap=31 to"):
        mb.intervals(monthly_log(kept), **options)
    rows = mb.intervals(monthly_log(kept), max_gap=31, **options)
    assert len(rows) == np.sum(kept[1:] & kept[:-1])


def test_whole_months_and_irregular_visits_have_no_gaps():
    assert not said(mb.intervals, monthly_log(np.full(200, True)), amount="paid", time_unit="days")[
        1
    ]
    for steps in (np.linspace(1, 4, 200), np.geomspace(0.01, 9, 200), np.arange(200) % 30 + 1):
        log = {"time": np.cumsum(steps), "state": "a", "paid": 1.0}
        assert not said(mb.intervals, log, amount="paid")[1]


def test_a_gap_may_be_a_length_of_time_and_the_advised_one_keeps_the_usual_steps():
    times = pd.date_range("2024-01-01", periods=30, freq="5min").delete(9)
    log, options = pd.DataFrame({"time": times, "state": "a", "paid": 1.0}), {"time_unit": "hours"}
    advised = re.search(r"max_gap=([\d.]+)", said(mb.intervals, log, amount="paid", **options)[1])
    for gap in ("5min", pd.Timedelta("5min"), np.timedelta64(5, "m"), float(advised[1])):
        assert len(mb.intervals(log, max_gap=gap, **options)) == 27
    for gap, given in (("5", options), ("a month", options), ("5min", {})):
        with pytest.raises(mb.InputError, match="max_gap is a positive number"):
            mb.intervals(log, max_gap=gap, **given)
