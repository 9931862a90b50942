import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import ENV, FORMULA, TABLE, WEATHER, paper_model, simulated

DATA = simulated(60, 1).set_axis([f"r{k}" for k in range(60)])
PROGRESSIVE = mb.Environment({(0, 1): 1, (1, 2): 1})


def changed(name, value):
    return DATA.assign(**{name: DATA[name].astype(object).mask(DATA.index == "r3", value)})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed("duration", 0), "'duration' must be positive.*row 'r3'"),
        (changed("duration", np.inf), "'duration' must be positive"),
        (changed("duration", np.nan), "'duration' at row 'r3'.*dropna=True"),
        (changed("y", None), "'y' at row 'r3'.*dropna=True"),
        (changed("y", "n.a."), "'y' must hold numbers.*'n.a.'.*'r3'"),
        (changed("x1", pd.NA), "'x1' at row 'r3'"),
        (changed("x1", np.inf), "'x1' is infinite.*'r3'"),
        (changed("x1", "five"), r"'x1' must hold numbers.*C\(x1\)"),
        (DATA.assign(x1=DATA["x1"].map("({:.2f})".format)), "'x1' must hold numbers"),
        (DATA.assign(duration=["1:30:00"] * 59 + ["soon"]), "time spans.*'soon'.*'r59'"),
        (DATA.assign(duration="1:30"), "h:mm:ss"),
        (changed("end", "wet"), "'end' has states.*'wet'.*'r3'"),
        (DATA.assign(start=DATA["start"] + 1), "1-based"),
        (DATA.assign(start=DATA["start"].astype(str)), "text against number"),
        (DATA.assign(x2=2 * DATA["x1"]), "'x1', 'x2'.*collinear"),
        (DATA.assign(x2=7), "'Intercept', 'x2'.*collinear"),
        (DATA.assign(x1=pd.Timestamp("2020-01-01")), "'x1' must hold numbers"),
        (DATA.assign(duration=pd.Timedelta("1h")), "time_unit="),
        (DATA.rename(columns={"x1": "X1"}), "no column 'x1'.*Did you mean 'X1'"),
        (DATA.drop(columns="end"), "end=None"),
        (pd.concat([DATA, DATA["x1"]], axis=1), "several columns called 'x1'"),
        (DATA[:0], "no complete rows"),
        ("data.csv", "read_table"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(FORMULA, data, ENV)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "x1 + x2"}, "must have the form"),
        ({"formula": "y ~ (x1"}, "cannot be read"),
        ({"formula": "y ~ 0"}, "form|no terms"),
        ({"formula": "y + x1 ~ x2"}, "one numeric column"),
        ({"formula": "y ~ np.log(x1 - 5)"}, "undefined"),
        ({"formula": "y ~ C(end, levels=[0, 1])"}, "categories"),
        ({"environment": [[0, 1], [1, 0]]}, r"Environment\(rates\)"),
        ({"environment": PROGRESSIVE}, "impossible.*no path leads from"),
        ({"environment": None, "end": None}, "Give the rates"),
        ({"shared": ["x3"]}, "shared names 'x3'"),
        ({"noise": "~ 0 + x1"}, "intercept"),
        ({"noise": "y ~ x1"}, "must have the form"),
        ({"sojourns": {0: "sojourn_0"}}, "a column for each"),
        ({"sojourns": {0: "x1", 1: "x2", 2: "sojourn_2"}}, "sum to 'duration'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(**{"formula": FORMULA, "data": DATA, "environment": ENV} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "exat"},
        {"method": "vi"},
        {"draws": 1.5},
        {"chains": 0},
        {"seed": -1},
        {"target_accept": 90},
        {"sampler": "emcee"},
        {"max_memory": 0},
        {"marginalize": False, "sampler": "nutpie"},
        {"marginalize": False, "method": "laplace"},
        {"marginalize": False, "likelihood": "moments"},
    ],
)
def test_bad_fit_options(options):
    with pytest.raises(mb.InputError, match=next(iter(options))):
        paper_model().fit(**options)


def test_an_end_reached_by_way_of_another_state_is_fine():
    fit = mb.Model(
        "y ~ 1", DATA.assign(start=0, end=2), PROGRESSIVE, shared=["Intercept"]
    ).fit_gls()
    assert_allclose(fit.beta, DATA["y"].sum() / DATA["duration"].sum())


def test_what_gls_cannot_fit_is_named():
    with pytest.raises(mb.InputError, match=r"No row can visit the state 0.*'x1'"):
        mb.Model(FORMULA, DATA.assign(start=1, end=2), PROGRESSIVE)
    with pytest.raises(mb.InputError, match=r"at least 11 rows.*'x1'"):
        mb.Model(FORMULA, DATA[:10], ENV).fit_gls()
    with pytest.raises(mb.InputError, match=r"cannot tell 'beta\[Intercept, 0\]'"):
        mb.Model(FORMULA, DATA, ENV, start=None, end=None).fit_gls()


def test_exact_refuses_what_it_cannot_do():
    fast = mb.Model(FORMULA, DATA, mb.Environment(ENV.rates * 1000))
    for call in (fast.fit, fast.fit_mle, fast.build):
        with pytest.raises(mb.InputError, match=r"1,200.*likelihood='moments'"):
            call()
    with pytest.raises(mb.InputError, match=r"likelihood='moments'.*marginalize=False"):
        paper_model(noise_by_state=True).fit()


def test_dropna_counts_and_keeps_rows_without_states():
    data = changed("x1", None).assign(unused=np.nan, end=DATA["end"].mask(DATA.index == "r5"))
    model = mb.Model(FORMULA, data, ENV, dropna=True)
    assert model.n_dropped == 1
    assert "59 rows" in repr(model)
    assert "1 without an end" in repr(model)
    assert "1 rows with missing values dropped" in repr(model.fit_gls())


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (pl.from_pandas(DATA), {}),
        (pl.from_pandas(DATA).lazy(), {}),
        (DATA.convert_dtypes(), {}),
        (DATA.astype(object), {}),
        (DATA.astype({"start": "category", "end": float}), {}),
        (DATA.set_axis([0] * 60), {}),
        (DATA.assign(duration=pd.to_timedelta(DATA["duration"], "D")), {"time_unit": "days"}),
        (
            pl.from_pandas(DATA.assign(duration=pd.to_timedelta(DATA["duration"], "h"))),
            {"time_unit": "h"},
        ),
        (DATA.rename(columns={"duration": 7}), {"duration": 7}),
    ],
)
def test_kinds_of_table(data, options):
    fit, expected = (
        mb.Model(FORMULA, data, ENV, **options).fit_gls(),
        mb.Model(FORMULA, DATA, ENV).fit_gls(),
    )
    assert_allclose(fit.beta, expected.beta, rtol=1e-6)
    assert_allclose(fit.predict(data)["mean"], expected.predict(DATA)["mean"], rtol=1e-6)


def test_calls_change_neither_arguments_nor_global_state():
    data, state = DATA.copy(), copy.deepcopy(np.random.get_state())  # noqa: NPY002
    model = mb.Model(FORMULA, data, ENV)
    before = model.fit_gls().predict(data)
    pd.testing.assert_frame_equal(data, DATA)
    assert (np.random.get_state()[1] == state[1]).all()  # noqa: NPY002
    data.loc[:, ["y", "x1", "duration"]] = 1.0
    pd.testing.assert_frame_equal(model.fit_gls().predict(DATA), before)


def test_a_mode_is_found_once(monkeypatch):
    model, calls = mb.Model("y ~ x1", TABLE, WEATHER), []
    find = mb.fitting.search_modes
    monkeypatch.setattr(
        mb.fitting, "search_modes", lambda given: calls.append(given) or find(given)
    )
    assert model.fit_mle().agreement == model.fit(method="laplace", seed=1).agreement
    assert len(calls) == 1
