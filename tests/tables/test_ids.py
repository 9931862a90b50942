"""Levels, fresh starts and links agree on which labels name one unit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from tests.support.helpers import quietly, said
from tests.support.levels import NAMED, NEW, ROWS, weighted
from tests.support.panels import LEVELLED, SHOPS, newcomers

DAYS = pd.date_range("2024-01-01", periods=400)
WAYS = {
    "dates as text": DAYS.strftime("%Y-%m-%d"),
    "times as text": (DAYS + pd.Timedelta("90min")).strftime("%Y-%m-%dT%H:%M:%S"),
    "date objects": pd.Index(DAYS.date),
    "padded": pd.Index([f"{k:04}" for k in range(400)]),
}


def through_a_file(rows):
    rows.to_csv("new.csv", index=False)
    return mb.read_table("new.csv")


@pytest.mark.parametrize("way", WAYS)
def test_levels_survive_a_trip_through_a_file(way):
    rows = ROWS.assign(id=WAYS[way][ROWS["id"]])
    fit = weighted(rows)
    assert_allclose(fit.predict(through_a_file(rows))["mean"], fit.predict(rows)["mean"])


def test_ids_of_another_type_get_a_warning():
    fit = weighted(ROWS.assign(id=DAYS.strftime("%d/%m/%Y")[ROWS["id"]]))
    with pytest.warns(mb.MMLRWarning, match="differ in type.*are dates.*were text"):
        fit.predict(NEW | {"id": DAYS[:1]})
    assert not said(fit.predict, NEW | {"id": ["another"]})[1]
    with pytest.warns(mb.MMLRWarning, match="misspelt"):
        weighted(ROWS.assign(id=WAYS["dates as text"][ROWS["id"]])).predict(NEW | {"id": DAYS[:1]})


@cache
def from_new():
    rows = newcomers(1, "machines", 200)
    rows["id"] = WAYS["dates as text"][rows["id"]]
    options = {"unit": "id", "time": "time", "allowed": [("first", "later")]}
    rates = quietly(mb.estimate_rates, rows, phases=2, fresh_start=True, **options)
    return quietly(quietly(mb.Model, "y ~ 1", rows, rates).fit_gls)


@pytest.mark.parametrize("with_time", [True, False])
def test_a_fitted_unit_does_not_start_afresh(with_time):
    fit = from_new()
    new = pd.DataFrame({"id": ["2024-01-01", "2030-01-01"], "start": "first", "duration": 3.0})
    new = new.assign(time=9.0) if with_time else new
    expected = [
        fit.forecast(new[:1], 3, fresh_start=fresh, draws=2).total()["estimate"].item()
        for fresh in (False, True)
    ]
    for rows in (new, through_a_file(new)):
        assert_allclose(fit.predict(rows)["mean"], expected, rtol=1e-7)
    with pytest.warns(mb.MMLRWarning, match="misspelt"):
        fit.predict(new.assign(id=pd.to_datetime(new["id"])))


@pytest.mark.parametrize("twin", ["shop 0 ", "Shop 0"])
@pytest.mark.parametrize(
    "use",
    [
        lambda rows: mb.Model(LEVELLED, rows, SHOPS),
        lambda rows: mb.Model("y ~ 1", rows, SHOPS, groups="id"),
        lambda rows: mb.Model("y ~ 1", rows, unit="id", time="time"),
        lambda rows: mb.estimate_rates(rows, unit="id", time="time"),
        lambda rows: mb.intervals(rows, unit="id", state="start"),
    ],
)
def test_one_id_that_is_written_in_two_ways(use, twin):
    rows = NAMED.assign(id=NAMED["id"].mask(NAMED.index.isin([3, 4]), twin))
    assert said(use, rows)[1].count(f"'shop 0' and {twin!r}") == 1
    assert "two ways" not in said(use, NAMED)[1]


NESTED = ROWS.assign(region=np.array(list("nsw"))[ROWS["id"] // 10], no=ROWS["id"] % 10)


def test_levels_by_part_of_a_units_name_get_a_warning():
    with pytest.warns(mb.MMLRWarning, match=r"10 levels to the 30 units.*\(1 \| region:no\)"):
        mb.Model("y ~ x + (1 | no)", NESTED, SHOPS, unit=["region", "no"])
    assert not said(mb.Model, LEVELLED, NESTED, SHOPS, unit=["region", "id"])[1]


def test_levels_by_two_columns():
    options = {"env": None, "unit": ["region", "no"], "time": "time"}
    fit = weighted(NESTED, "y ~ x + (1 | region:no)", **options)
    plain = weighted(NESTED, **options)
    assert_allclose(fit.summary(), plain.summary())
    assert fit.levels().index[11] == "s:1"
    assert fit.to_arviz(draws=5)["posterior"]["level"].shape[-1] == 30
    fit.save("fit.nc")
    new = through_a_file(NESTED[::50].assign(no=NESTED["no"].astype(float)))
    for same in (fit, mb.load("fit.nc")):
        assert_allclose(same.predict(new)["mean"], plain.predict(new)["mean"])
        ours, theirs = (f.forecast(new, 2, draws=2).total()["estimate"] for f in (same, plain))
        assert_allclose(ours, theirs)
        assert_allclose(same.validate("time").table, plain.validate("time").table)


def test_joined_labels_do_not_merge():
    rows = ROWS[:24].assign(a=np.repeat(["p:q", "p"], 12), b=np.repeat(["r", "q:r"], 12))
    assert len(weighted(rows, "y ~ 1 + (1 | a:b)").levels()) == 2


def test_the_command_writes_ids_as_they_were_written(capsys):
    rows = ROWS.assign(id=WAYS["padded"][ROWS["id"]], ward=["a\x1b[2Jb", "c"] * 180)
    rows.to_csv("rows.csv", index=False)
    assert not main(["fit", "rows.csv", "--formula", LEVELLED, "--method", "gls", "--out", "out"])
    commands = {
        "out/levels.csv": None,
        "p.csv": "predict out/fit.nc rows.csv",
        "f.csv": "forecast out/fit.nc rows.csv --horizon 2 --draws 9 --by id",
        "i.csv": "intervals rows.csv --unit id --state start",
    }
    for path, command in commands.items():
        assert not (command and main([*command.split(), "--out", path]))
        assert set(pd.read_csv(path, dtype=str)["id"]) == set(rows["id"])
    assert " 0007 " in capsys.readouterr().out
    assert not main(["forecast", "out/fit.nc", "rows.csv", "--horizon", "2", "--by", "ward"])
    printed = capsys.readouterr().out
    assert ("\x1b" in printed, r"a\x1b[2Jb" in printed) == (False, True)


@pytest.mark.parametrize("term", ["C(code.astype(str))", "code.astype('str')", "C(code.map(str))"])
def test_codes_that_are_made_text_stay_apart(term):
    rows = ROWS.assign(code=np.resize(["1.1", "1.10", "1.2"], len(ROWS)))
    for table in (rows, quietly(through_a_file, rows)):
        assert len(weighted(table, f"y ~ {term}").beta) == 3
