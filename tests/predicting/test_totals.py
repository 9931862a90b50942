"""Rows that follow each other share a path, so their total is like one long row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from tests.support.helpers import quietly
from tests.support.marks import statistical
from tests.support.rooms import ROOMS, rooms
from tests.support.stays import LINKS, MORTAL, lognormal, patients, series

KINDS = {
    "plain": lambda: (series(1), {}),
    "a missing start": lambda: (series(1), {}),
    "a known end": lambda: (series(1), {"lumps": ["high"]}),
    "deaths": lambda: (patients(1), {"exact_entry": ["dead"], "lumps": ["dead"]}),
    "a known death": lambda: (patients(1), {"exact_entry": ["dead"], "lumps": ["dead"]}),
    "periods": lambda: (series(1, lengths=(1, 1)).assign(duration=1.0), {"period": 1}),
    "phases": lambda: (series(1, stay=lognormal(1.5)), {"phases": 2}),
    "levels": lambda: (
        series(1).eval("y = y + duration * (unit % 3)"),
        {"formula": "y ~ 1 + (1 | unit)"},
    ),
}
ENDS = {"a known end": "high", "a known death": "dead"}


def fit_and_rows(kind):
    """Return a fit, four rows of a new unit that follow each other, and one row that spans them."""
    rows, options = KINDS[kind]()
    model = quietly(mb.Model, **{"formula": "y ~ 1", "data": rows} | LINKS | options)
    start = None if kind == "a missing start" else "low"
    pieces = pd.DataFrame({"unit": -1, "time": [0, 1, 3, 4], "duration": [1, 2, 1, 2]})
    pieces["start"] = [start, None, None, None]
    pieces["end"] = [None, None, None, ENDS.get(kind)]
    return (
        quietly(model.fit_gls, "variance"),
        pieces,
        pieces[:1].assign(duration=6, end=ENDS.get(kind)),
    )


@pytest.mark.parametrize("kind", ["plain", "a known end", "deaths", "periods"])
def test_the_total_has_the_mean_of_one_long_row(kind):
    fit, pieces, whole = fit_and_rows(kind)
    expected = quietly(fit.predict, whole)["mean"].item()
    assert quietly(fit.predict, pieces[::-1], by="unit")["mean"].item() == pytest.approx(expected)
    assert quietly(fit.predict, pieces)["mean"].sum() == pytest.approx(expected)


@statistical
@pytest.mark.parametrize("kind", KINDS)
def test_the_total_is_distributed_as_one_long_row(kind):
    fit, pieces, whole = fit_and_rows(kind)
    one = quietly(fit.predict_draws, whole, seed=1).to_numpy().ravel()
    summed = quietly(fit.predict_draws, pieces, seed=2).sum("obs").to_numpy().ravel()
    assert stats.ks_2samp(one, summed).pvalue > 1e-4
    limits = quietly(fit.predict, pieces, 0.8, by="unit", seed=3).iloc[0]
    shares = [(one < limits[name]).mean() for name in ("lower", "upper")]
    assert_allclose(shares, [0.1, 0.9], atol=4 * 0.3 * np.sqrt(1 / len(one) + 1 / 2000))


@statistical
def test_a_subgroups_total_carries_the_error_of_the_parameters_and_levels():
    """So many rows leave little else, and they are drawn in many blocks."""
    fit, _, _ = fit_and_rows("levels")
    new = pd.DataFrame({"unit": np.arange(3000) % 2 - 2, "start": "low", "duration": 1, "all": 0})
    response, mean = (
        quietly(fit.predict, new, by="all", interval=interval, seed=1).iloc[0]
        for interval in ("response", "mean")
    )
    assert response["mean"] == pytest.approx(mean["mean"])
    widths = [each["upper"] - each["lower"] for each in (response, mean)]
    assert widths[0] == pytest.approx(widths[1], rel=0.12)


def test_a_later_start_is_the_end_before_it_only_on_one_path():
    fit, pieces, _ = fit_and_rows("plain")
    starts = pieces.assign(start=["low", "high", "mid", "low"])
    both = starts.assign(end=["high", "mid", "low", None])
    total = fit.predict(starts, by="unit")["mean"].item()
    assert total == pytest.approx(fit.predict(both)["mean"].sum())
    assert_allclose(fit.predict(starts)["mean"], fit.predict(starts.drop(columns="time"))["mean"])


def test_rows_with_a_gap_or_of_other_units_stand_alone():
    fit, pieces, _ = fit_and_rows("plain")
    alone = fit.predict(pieces[["start", "duration"]])["mean"]
    for apart in (pieces.assign(time=[0, 10, 20, 30]), pieces.assign(unit=range(4))):
        assert_allclose(fit.predict(apart)["mean"], alone)


def test_lines_by_several_columns_and_with_nothing_in_them():
    rows = series(1, 60, 5, jumps=MORTAL).assign(ward=lambda table: table["unit"] % 2)
    fit = quietly(mb.Model("y ~ 1", rows, exact_entry=["dead"], **LINKS).fit_gls)
    new = pd.DataFrame({"ward": [1, 0, 0], "sex": list("fmf"), "start": ["low", "dead", "mid"]})
    table = fit.predict(new.assign(duration=2), by=["ward", "sex"])
    assert table.index.tolist() == [(0, "f"), (0, "m"), (1, "f")]
    assert table.any(axis=1).tolist() == [True, False, True]
    own = fit.predict(by="ward", interval="mean")["mean"]
    assert_allclose(own, fit.predict()["mean"].groupby(rows["ward"]).sum())
    for by, words in (("nothing", "no column 'nothing'"), ([], "names no column")):
        with pytest.raises(mb.InputError, match=words):
            fit.predict(new.assign(duration=2), by=by)


def test_the_command_gives_the_same_totals():
    rows = rooms(1, units=3, rows=40)
    rows.to_csv("rows.csv", index=False)
    fit = quietly(mb.Model("y ~ 1", rows, autocorrelation=True, **ROOMS).fit_gls)
    fit.save("fit.nc")
    assert main(["predict", "fit.nc", "rows.csv", "--by", "unit", "--out", "totals.csv"]) == 0
    assert_allclose(pd.read_csv("totals.csv", index_col="unit"), fit.predict(rows, by="unit"))
