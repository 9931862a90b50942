"""The same values give the same results, however they are stored."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import TABLE, WEATHER, gls

FORMULA = "y ~ x1 + g + C(k // 4) + flag + I(k**2)"
DATA = TABLE.assign(
    x1=TABLE["x1"].mul(8).round() / 8,
    flag=np.arange(200) % 5 == 0,
    duration=pd.to_timedelta(TABLE["duration"].mul(3600).round() + 1, "s"),
    end=TABLE["end"].mask(TABLE.index % 9 == 0),
    k=TABLE["k"].astype("Int64").mask(TABLE.index == 5),
)
OPTIONS = {"time_unit": "hours", "dropna": True}
EXPECTED = gls(FORMULA, DATA, **OPTIONS)
PREDICTED = EXPECTED.predict(DATA[:4])
TEXT = [object, "string", "category", *map(pd.ArrowDtype, [pa.string(), pa.large_string()])]
TEXT.append(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())))
TYPES = {
    "y": [float, object, "Float64", "double[pyarrow]", "category", "Sparse[float]"],
    "x1": ["float16", "float32", "Float32", "float[pyarrow]", object],
    "k": ["Int8", "UInt64", "int16[pyarrow]", object],
    "flag": [bool, "boolean", "bool[pyarrow]", object],
    "duration": ["timedelta64[s]", "timedelta64[ns]", "duration[ms][pyarrow]", object, str],
    **dict.fromkeys(["g", "start", "end"], TEXT),
}
DAYS = pd.date_range("2024-03-01", periods=200, name="g")
INDEXES = [
    DATA.index,
    pd.Index([7] * 200, name="x1"),
    pd.Index([f"r{k}" for k in range(200)], dtype=TEXT[3]),
    pd.Index(range(200), dtype="UInt8"),
    DAYS.to_period(),
    DAYS.date,
    DAYS - DAYS[0],
    pd.interval_range(0, 200),
    pd.CategoricalIndex(TABLE["g"]),
    pd.Index([(k, "a") for k in range(200)], tupleize_cols=False),
    pd.Index([None, "a", 1, 2.5] * 50),
    pd.MultiIndex.from_arrays([TABLE["g"], DAYS.tz_localize("dateutil/Asia/Tokyo")]),
    *(DAYS.tz_localize(zone) for zone in ("dateutil/Europe/Riga", "dateutil/UTC", "-03:30")),
    DAYS.tz_localize("UTC").astype("timestamp[us, tz=Europe/Riga][pyarrow]"),
]


@given(
    st.fixed_dictionaries({name: st.sampled_from(types) for name, types in TYPES.items()}),
    st.sampled_from(range(len(INDEXES))),
)
def test_any_storage_gives_the_same_fit_and_reloads_equal(tmp_path_factory, types, index):
    data = DATA.astype(types).set_axis(INDEXES[index])
    fit, path = gls(FORMULA, data, **OPTIONS), tmp_path_factory.mktemp("fit") / "fit.nc"
    pd.testing.assert_frame_equal(fit.summary(), EXPECTED.summary())
    fit.save(path)
    again = mb.load(path)
    pd.testing.assert_frame_equal(again.data, fit.data, check_freq=False)
    for new in (data.iloc[:4], again.data.iloc[:4]):
        assert_allclose(again.predict(new), PREDICTED)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_converted_frames_and_their_parquet_files(backend, tmp_path):
    data = DATA.convert_dtypes(dtype_backend=backend)
    data.to_parquet(tmp_path / "a.parquet")
    polars = pl.from_pandas(DATA).with_columns(pl.col("g").cast(pl.Enum(list("abc"))))
    decimals = DATA.assign(x1=DATA["x1"].map(decimal.Decimal))
    for table in (data, mb.read_table(tmp_path / "a.parquet"), polars, decimals):
        assert_allclose(gls(FORMULA, table, **OPTIONS).summary(), EXPECTED.summary())
    rates = [mb.estimate_rates(table, time_unit="h").summary() for table in (data, DATA)]
    pd.testing.assert_frame_equal(*rates)
    simulated = [
        mb.simulate(WEATHER, np.ones((4, 2)), 1, table[["x1", "g"]], seed=1)["y"]
        for table in (data, DATA)
    ]
    assert_allclose(*simulated)


def test_a_column_may_be_the_index():
    assert_allclose(gls("y ~ x1", TABLE.set_index(["x1", "start"])).beta, gls("y ~ x1").beta)


def test_cells_that_hold_lists_are_refused():
    with pytest.raises(mb.InputError, match="'g' holds lists"):
        gls("y ~ g", TABLE.assign(g=[[1]] * 200))


def test_ordered_states_keep_their_order():
    order = pd.CategoricalDtype(["wet", "unused", "dry"], ordered=True)
    data = TABLE.astype({"start": order, "end": order})
    assert mb.Model("y ~ x1", data).environment.states == ("wet", "dry")
    log = {"time": range(200), "state": data["start"]}
    assert list(mb.intervals(log, sojourns=True))[-2:] == ["sojourn_wet", "sojourn_dry"]


def test_a_misspelt_optional_column_is_not_passed_over():
    fit = gls("y ~ x1")
    with pytest.raises(mb.InputError, match="Did you mean 'Start'"):
        fit.predict(TABLE.rename(columns={"start": "Start", "end": "End"}))
    with pytest.warns(mb.MMLRWarning, match="Did you mean 'end_state'"):
        fit.predict(TABLE[:5].rename(columns={"end": "end_state"}))
    measured = gls("y ~ x1", sojourns={state: f"sojourn_{state}" for state in WEATHER.states})
    with pytest.raises(mb.InputError, match="Did you mean 'SOJOURN_DRY'"):
        measured.predict(TABLE.rename(columns=lambda c: c.upper() if "_" in c else c))
    with pytest.raises(mb.InputError, match="Did you mean 'Duration'"):
        mb.simulate(WEATHER, [[1, 2]], 1, {"Duration": [1, 2]}, formula="y ~ 1")
    with pytest.raises(mb.InputError, match="no column 'duration'") as error:
        fit.predict(TABLE.drop(columns="duration"))
    assert "duration=" not in str(error.value)
