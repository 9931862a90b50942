"""Ordinary input that is easy to get wrong: logs past a death, look-alike ids, slips and money."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.awkward import TWO, D, run
from tests.support.helpers import design_of, quietly, said


def read(text, **options):
    Path("table.csv").write_text(text, encoding="utf-8")
    return said(mb.read_table, "table.csv", **options)


def log_of(ids):
    lines = [
        f"{name};{3 * k + time};{'ab'[time % 2]};{time * (k + 2)}"
        for k, name in enumerate(ids)
        for time in range(3)
    ]
    return "\n".join(["id;time;state;used", *lines])


@pytest.mark.parametrize(
    "ids",
    [
        ("1.1", "1.10", "1.2"),
        ("1,1", "1,10", "2,0"),
        ("7", "007", "8"),
        ("1e3", "1000", "5"),
        ("1.12345678901234567891", "1.12345678901234567892", "3"),
        ("12345678901234567891", "12345678901234567892", "3"),
    ],
)
def test_ids_that_are_one_number_stay_apart(ids, capsys):
    log, _ = read(log_of(ids))
    rows = mb.intervals(log, unit="id", total="used")
    assert rows["id"].value_counts().to_dict() == dict.fromkeys(ids, 2)
    assert run(capsys, "intervals table.csv --unit id --total used --out rows.csv")[0] == 0
    assert quietly(mb.read_table, "rows.csv")["id"].tolist() == rows["id"].tolist()


@pytest.mark.parametrize(
    "ids",
    [("1.1", "1.10", "1.05"), ("1", "1.0", "2"), ("+371", "371", "2"), ("1.2.10", "01.02.10")],
)
def test_cells_never_become_equal_unannounced(ids):
    log, text = read(log_of(ids))
    assert log["id"].nunique() == len(ids) - 1
    assert f"{ids[0]!r} and {ids[1]!r} are read as one value" in text
    log, text = read(log_of([f"p{name}" for name in ids]))
    assert (log["id"].nunique(), text) == (len(ids), "")


def test_a_state_saved_as_a_float_is_the_same_state():
    table, text = read("start,end,y\n1,2.0,1\n2,1.0,2\n2,,3\n1,1.0,4\n")
    assert (table["end"].dropna().tolist(), text) == ([2, 1, 1], "")


def test_labels_that_differ_in_spacing_or_in_a_workbook():
    assert "'a b' and 'a  b' are read as one" in read(log_of(["a b", "a  b"]))[1]
    book = openpyxl.Workbook()
    for row in (["id", "y"], [1.1, 1], ["1.10", 2], [None, 3], ["1.2", 4]):
        book.active.append(row)
    book.save("log.xlsx")
    table, text = said(mb.read_table, "log.xlsx")
    assert table["id"].dropna().tolist() == ["1.1", "1.10", "1.2"]
    assert "kept as text" in text


def test_numbers_that_were_kept_as_text_still_serve_as_numbers():
    spelt = np.resize(["1.1", "1.10", "2.5", "1.20", "3.75"], len(D))
    data = D.assign(cost=spelt, dose=np.roll(spelt, 1), duration=np.sort(spelt), site=spelt)
    table, _ = read(data.to_csv(index=False))
    plain = data.astype({"cost": float, "dose": float, "duration": float})
    fits = [
        quietly(mb.Model("cost ~ np.log(dose)", rows, TWO, groups="site").fit_gls)
        for rows in (table, plain)
    ]
    assert "5 groups" in repr(fits[0])
    assert fits[0].summary().equals(fits[1].summary())
    fits[0].save("fit.nc")
    assert mb.load("fit.nc").predict(table[:3]).equals(fits[1].predict(plain[:3]))
    log = table.assign(time=table.index, state=table["start"])
    rows = mb.intervals(log, amount="cost", regressors=["dose"], keep=["site"], steps=2)
    assert_allclose(rows.loc[0, ["y", "dose"]].astype(float), [3.6, (3.75 + 1.1) / 2])
    assert design_of(quietly(mb.Model, "y ~ site", rows, TWO)).layout.terms == ("Intercept", "site")


def test_lookalike_categories_and_states():
    names = {"a": "1.1", "b": "1.10"}
    data = D.assign(site=np.resize(["1.1", "1.10", "1.20"], len(D))).replace(names)
    table, _ = read(data.to_csv(index=False))
    fit = quietly(mb.Model("y ~ C(site)", table).fit_gls)
    assert fit.beta.equals(quietly(mb.Model("y ~ C(site)", data).fit_gls).beta)
    expected = fit.predict(pd.DataFrame({"site": ["1.20"], "duration": 1}))
    assert fit.predict(read("site,duration\n1.20,1\n")[0]).equals(expected)
    for new in ("site,duration\n1.10,1\n", "site,duration,start\n1.20,1,1.10\n"):
        with pytest.raises(mb.InputError, match=r"1.1 may be any of '1.1', '1.10'"):
            fit.predict(read(new)[0])
    assert read("start,end,y\n1.1,1.10,1\n" + "1.2,1.2,2\n" * 3)[0]["end"][0] == "1.10"
    rates, _ = read("from,1.1,1.10\n1.1,0,0.3\n1.10,0.5,0\n")
    assert mb.Environment(rates).states == ("1.1", "1.10")


@pytest.mark.parametrize(
    "cells",
    [
        ("$512.40", "$1,234.50", "-$5", "$0"),
        ("$ 512.4", "1234.5", "($5.00)", "$ -"),
        ("US$512.40", "US$1,234.50", "US$-5", "0"),
        ("512,40 €", "1.234,50 €", "-5,00 €", "- €"),
        ("512,40€", "1\u00a0234,50\u00a0€", "(5,00 €)", "0 €"),
        ("£512.40", "£1,234.50", "£(5.00)", "£0.00"),
        ("CHF 512.40", "CHF 1'234.50", "CHF −5", "CHF 0"),
    ],
)
def test_amounts_in_one_currency(cells):
    table, text = read("n;cost\n" + "".join(f"1;{cell}\n" for cell in (*cells, "")))
    assert_allclose(table["cost"], [512.4, 1234.5, -5, 0, np.nan])
    assert not text


def test_amounts_that_cannot_be_read_are_explained():
    def fit(*cells, formula="cost ~ 1"):
        costs = [*cells, *(f"${k}.50" for k in range(len(D) - len(cells)))]
        return mb.Model(formula, read(D.assign(cost=costs).to_csv(index=False))[0], TWO)

    for formula in ("cost ~ 1", "y ~ cost", "y ~ np.log(cost)"):
        with pytest.raises(mb.InputError, match=r"mixes currencies.*'\$1', '2 EUR' \(rows 0, 1"):
            fit("$1", "2 EUR", formula=formula)
    with pytest.raises(mb.InputError, match=r"has 'waived' \(row 1\)"):
        fit("$1", "waived")
    with pytest.raises(mb.InputError, match="same decimal mark"):
        fit("$1,5")
    table, text = read("n,cost\n1,1.234 €\n2,5 €\n")
    assert (table["cost"][0], "decimal=" in text) == ("1.234 €", True)
    assert read("n,cost\n1,1.234 €\n2,5 €\n", decimal=",")[0]["cost"][0] == 1234


@pytest.mark.parametrize("option", [{"total": "v"}, {"amount": "v"}, {"regressors": ["v"]}])
def test_an_infinite_value_in_a_log_names_its_record(option):
    log = pd.DataFrame({"id": "p", "time": [0, 5, 7], "state": "a", "v": [1, np.inf, 3]})
    with pytest.raises(mb.InputError, match=r"'v' is infinite at row 1.*id 'p' and time 5"):
        mb.intervals(log, unit="id", **option)


def test_a_stray_cell_among_numeric_times_is_blamed_alone():
    log, _ = read("time,state\n0,a\n#DIV/0!,a\n2,b\n3,a\n")
    with pytest.raises(mb.InputError, match=r"has '#DIV/0!' \(row 1\)"):
        mb.intervals(log)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("dose", ("1.5", "1.50", "2.5")),
        ("Dose (mg)", ("1.1", "1.10", "2.5")),
        ("x", ("1,5", "1,50", "2,5")),
        ("x", ("0.1", "0.10", "0.25")),
    ],
)
def test_quantities_in_two_spellings_are_numbers(name, cells):
    table, text = read(f"n;{name}\n" + "".join(f"1;{cell}\n" for cell in cells))
    assert table[name].tolist() == [float(cell.replace(",", ".")) for cell in cells]
    assert f"{cells[0]!r} and {cells[1]!r} are read as one value" in text


@pytest.mark.parametrize(
    ("name", "cells"),
    [("PatientID", ("1.5", "1.50")), ("dose_code", ("2.2", "2.20")), ("who", ("3.1", "3.10"))],
)
def test_a_heading_or_a_numbering_shows_ids(name, cells):
    table, text = read(f"n;{name}\n" + "".join(f"1;{cell}\n" for cell in cells))
    assert (tuple(table[name]), "kept as text" in text) == (cells, True)


@pytest.mark.parametrize(
    "terms", ["site", "I(site * 2)", "I(site + site)", "I(site == 1.1)", "np.log(site)", "C(site)"]
)
def test_a_merge_changes_no_meaning(terms):
    table, _ = read(D.assign(site=np.resize(["1.1", "1.10", "2.5"], len(D))).to_csv(index=False))
    merged = table.merge(pd.DataFrame({"grade": range(4), "ward": list("abcd")}), how="left")
    assert not merged.attrs
    model, text = said(mb.Model, f"y ~ {terms}", merged, TWO)
    assert ("are one value" in text) == (terms != "C(site)")
    assert_allclose(design_of(model).rows.x, design_of(mb.Model(f"y ~ {terms}", table, TWO)).rows.x)


def test_text_that_a_term_takes_as_text_stays_so():
    data = D.assign(a=["1.1", "1.10"] * 200, b="1.1")
    assert design_of(mb.Model("y ~ I(a == b)", data, TWO)).rows.x[:, 1].sum() == 200
    assert design_of(mb.Model("y ~ C(a + b)", data, TWO)).rows.x[:, 1].sum() == 200


@pytest.mark.parametrize("units", ["EUR,h,,", "[EUR],(1/h),-,-", ",days,,"])
def test_a_row_of_units_is_named(units):
    header, body = D[["y", "duration", "start", "end"]].to_csv(index=False).split("\n", 1)
    table, text = read(f"{header}\n{units}\n{body}")
    assert "Line 2 seems to hold units" in text
    with pytest.raises(mb.InputError, match=r"holds? units"):
        mb.Model("y ~ 1", table, TWO)
    log, _ = read("id,time,state\n,h,\np,0,a\np,1,b\n")
    with pytest.raises(mb.InputError, match="units and not data: 'h' in 'time'"):
        mb.intervals(log, unit="id")
