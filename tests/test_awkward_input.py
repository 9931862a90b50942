"""Ordinary input that is easy to get wrong: logs past a death, look-alike ids, slips and money."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.observed import Columns
from mmlr_bayes.rates.states import infer_states

from helpers import laplace, quietly

RATES = {("well", "ill"): 0.4, ("ill", "well"): 0.3, ("well", "dead"): 0.1, ("ill", "dead"): 0.5}
LIFE, ALLOWED = mb.Environment(RATES), list(RATES)
DEAD, UNSURE = {"exact_entry": ["dead"]}, {"censored": {"alive": ["well", "ill"]}}
TWO = mb.Environment({("a", "b"): 0.3, ("b", "a"): 0.5})
D = mb.simulate(TWO, [[1, 5], [0.5, 2]], 1, n=400, seed=1)
D = D.assign(id=D.index // 8, day=D.index % 8, grade=D.index % 4)


def cohort(family="gaussian", options=DEAD):
    start, age = ["well", "ill"] * 120, np.arange(240) % 3
    given = {"n": 240, "duration": 2, "start": start, "family": family, "seed": 1}
    return mb.simulate(LIFE, [[1, 2]], 0.5, **given, **options).assign(age=age, id=np.arange(240))


def going_on(data, y=0):
    """Follow each death by a row in which the patient stays dead."""
    after = data[data["end"] == "dead"].assign(start="dead", y=y, duration=2.0, age=9)
    return pd.concat([data, after.set_axis(after.index + 1000)]).sort_values("id", kind="stable")


P = cohort()
DEATHS = (P["end"] == "dead").sum()
YEARS = pd.DataFrame({"duration": [40], "start": "well", "age": 1})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def said(function, *args, **options):
    with collect_warnings() as messages:
        return function(*args, **options), " ".join(messages)


def run(capsys, command):
    status = main(command.split())
    return status, capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {},
        DEAD,
        DEAD | {"allowed": ALLOWED},
        DEAD | {"paths": True},
        DEAD | {"covariates": "~ age"},
        DEAD | UNSURE,
    ],
)
def test_rows_after_a_death_leave_the_rates_as_they_are(options):
    data = P
    if "censored" in options:
        data = P.assign(end=P["end"].mask((P.index % 5 == 0) & (P["end"] != "dead"), "alive"))
    rates, text = said(mb.estimate_rates, going_on(data), **options)
    expected = quietly(mb.estimate_rates, data, **options)
    exits = [] if "exact_entry" in options else [("dead", "ill"), ("dead", "well")]
    assert rates.summary().drop(exits).equals(expected.summary())
    assert (rates.summary().loc[exits, "status"] == "at zero").all()
    assert rates.counts.equals(expected.counts)
    assert not rates.environment.rates.loc["dead"].any()
    assert f"start there ({DEATHS} of {240 + DEATHS})" in text
    assert ("No row is seen to leave 'dead'" in text) == ("allowed" not in options)
    assert f"{DEATHS} in an absorbing state left out" in repr(rates)


@pytest.mark.parametrize(
    ("family", "source"),
    [("gaussian", "none"), ("poisson", "given"), ("negative_binomial", "given"), ("gamma", "fit")],
)
@pytest.mark.parametrize("options", [DEAD, {"inactive": ["dead"]}])
def test_a_model_sets_aside_the_rows_after_a_death(family, source, options):
    def fit(data):
        env = {"none": None, "given": LIFE}.get(source)
        if source == "fit":
            env = mb.estimate_rates(data, allowed=ALLOWED, exact_entry=options.get("exact_entry"))
        return mb.Model("y ~ 1", data, env, family=family, groups="id", **options).fit_gls()

    data = cohort(family, options)
    (result, text), expected = said(fit, going_on(data)), quietly(fit, data)
    assert repr(result) == repr(expected)
    assert result.data.equals(expected.data)
    assert f"accumulates: {(data['end'] == 'dead').sum()} of" in text
    assert "not zero" not in text


def test_the_rows_after_a_death_teach_the_formulas_nothing():
    def fit(data):
        rates = mb.estimate_rates(data, covariates="~ age", **DEAD)
        return mb.Model("y ~ scale(age) + C(age > 1)", data, rates, shared="C(age > 1)").fit_gls()

    quietly(fit, going_on(P)).save("fit.nc")
    again, expected = mb.load("fit.nc"), quietly(fit, P)
    assert again.predict(YEARS, interval="mean").equals(expected.predict(YEARS, interval="mean"))
    table = again.predict(going_on(P))
    assert not table[table.index >= 1000].any().any()
    assert_allclose(table["mean"][P.index], expected.predict()["mean"])


def test_what_is_set_aside_is_never_lost_silently():
    data = going_on(P)
    last = data.index.max()
    data.loc[last, ["y", "end"]] = 250, None
    model, text = said(mb.Model, "y ~ 1", data, LIFE, **DEAD)
    assert f"not zero in 1 of them (row {last}), and adds up to 250" in text
    assert model.n_dropped == 0
    assert "pass inactive=['dead']" in said(mb.Model, "y ~ 1", going_on(P))[1]
    with pytest.raises(mb.InputError, match="no path leads from 'dead' to 'well'"):
        quietly(mb.Model, "y ~ 1", data.fillna({"end": "well"}), LIFE, **DEAD)
    with pytest.raises(mb.InputError, match="Every row starts in 'dead'"):
        mb.Model("y ~ 1", data[data.index >= 1000], LIFE, **DEAD)


def test_rows_after_a_death_with_measured_sojourns_or_a_logged_response():
    data, sojourns = going_on(P), {state: f"sojourn_{state}" for state in LIFE.states}
    data.loc[data.index >= 1000, list(sojourns.values())] = 0, 0, 2
    fit = quietly(quietly(mb.Model, "y ~ 1", data, LIFE, sojourns=sojourns, **DEAD).fit_gls)
    assert len(fit.data) == 240
    assert not fit.predict(data[data.index >= 1000][:1]).any().any()
    with pytest.warns(mb.MMLRWarning, match="All the time is in 'dead'.*Remove those rows"):
        mb.Model("y ~ 1", data, sojourns=sojourns, inactive=["dead"])
    text = said(mb.Model, "np.log(y) ~ 1", going_on(cohort("gamma")), LIFE, **DEAD)[1]
    assert ("sets aside" in text, "not zero" in text) == (True, False)


def test_an_exactly_entered_state_that_is_left_keeps_its_rows():
    env = mb.Environment(RATES | {("dead", "well"): 3.0})
    options = {"n": 300, "start": list(env.states) * 100, "seed": 1, **DEAD}
    data = mb.simulate(env, [[1, 3, 0]], 1, duration=[2, 2, 4] * 100, **options)
    model, text = said(mb.Model, "y ~ 1", data, **DEAD)
    assert len(model._design.rows) == 300
    assert model.environment.rates.loc["dead"].any()
    assert "absorbing" not in text


def test_a_log_that_goes_on_after_death_on_the_command_line(capsys, monkeypatch):
    monkeypatch.setattr("mmlr_bayes.cli.commands.render_report", lambda *parts: str(parts[3]))
    data = P.assign(y=P["y"].abs())
    visits = [
        data.assign(time=0, state=data["start"], y=0),
        data.assign(time=data["duration"], state=data["end"]),
        data[data["end"] == "dead"].assign(time=5, state="dead"),
    ]
    pd.concat(visits)[["id", "time", "state", "y"]].to_csv("log.csv", index=False)
    assert run(capsys, "intervals log.csv --unit id --total y --out rows.csv") == (0, "")
    command = "fit rows.csv --formula y~1 --method gls --exact-entry dead --out out"
    status, text = run(capsys, command)
    assert (status, "--allowed overrides" in text, "sets aside" in text) == (0, True, True)
    assert "sets aside" in Path("out/report.html").read_text(encoding="utf-8")
    assert_allclose(
        mb.load("out/fit.nc").beta, quietly(mb.Model("y ~ 1", data, **DEAD).fit_gls).beta
    )
    assert run(capsys, "predict out/fit.nc rows.csv --out new.csv") == (0, "")
    assert not pd.read_csv("new.csv").query("start == 'dead'")["upper"].any()
    Path("odd.csv").write_text("duration,start\n1,wel\n")
    assert run(capsys, "predict out/fit.nc odd.csv")[1].endswith("'well'? Correct the data.\n")


@pytest.mark.parametrize("env", [None, LIFE])
@pytest.mark.parametrize("end", ["dead", "well", None])
def test_a_missing_start_is_blamed_rightly(env, end):
    data = P.copy()
    data.loc[5, ["start", "end"]] = None, end
    with pytest.raises(mb.InputError, match=r"missing at row 5.*only in 'dead'.*Give the start"):
        mb.Model("y ~ 1", data, env, **DEAD)


def test_a_missing_start_is_not_silently_taken_for_dead():
    data = P.copy()
    data.loc[5, ["start", "end"]] = None, "dead"
    with pytest.warns(mb.MMLRWarning, match="missing at row 5.*all their time is put there"):
        mb.Model("y ~ 1", data, LIFE)


UNCERTAIN = P.assign(end=P["end"].mask((P.index % 5 == 0) & (P["end"] != "dead"), "alive"))


@pytest.mark.parametrize(
    ("options", "meant"),
    [
        ({"censored": {"alive": ["well", "Ill"]}, "allowed": ALLOWED}, "ill"),
        ({"censored": {"alive": ["wel", "ill"]}, "allowed": ALLOWED}, "well"),
        ({"censored": {"alive": ["well", "ill "]}}, "ill"),
        ({"censored": {"Alive": ["well", "ill"]}}, "alive"),
        ({"allowed": [*ALLOWED[:3], ("Ill", "dead")]}, "ill"),
        ({"allowed": [("wel", "ill")], "states": LIFE.states}, "well"),
        ({"states": ["well", "Ill", "dead"]}, "Ill"),
        ({"exact_entry": ["daed"]}, "dead"),
    ],
)
def test_a_misspelt_state_is_refused(options, meant):
    with pytest.raises(mb.InputError, match=f"Did you mean '{meant}'"):
        mb.estimate_rates(UNCERTAIN, **DEAD | UNSURE | options)


def test_a_state_that_no_row_has_is_doubted_unless_it_can_be_hidden():
    visits, snapshots = P.assign(duration=2), D.assign(duration=1)
    _, text = said(mb.estimate_rates, visits, allowed=[*ALLOWED[:3], ("il", "dead")])
    assert "names 'il', but no row starts or ends there" in text
    assert "Did you mean 'ill'?" in text
    assert "'well'?" in said(mb.estimate_rates, visits, censored={"alive": ["wlel", "ill"]})[1]
    hidden = [("a", "latent"), ("latent", "b"), ("b", "a")]
    rates, text = said(mb.estimate_rates, snapshots, allowed=hidden)
    assert rates.environment.states == ("a", "b", "latent")
    assert "no row starts" not in text
    alike = [("a", "A"), ("A", "b"), ("b", "a")]
    assert "mean" not in said(mb.estimate_rates, snapshots, allowed=alike, states=[*"aAb"])[1]


def test_a_misspelt_state_in_other_options():
    with pytest.raises(mb.InputError, match="Did you mean 'dead'"):
        mb.Model("y ~ 1", P, LIFE, inactive=["Dead"])
    for slip in ("Ill", "il"):
        rates = dict(zip([*ALLOWED[:3], (slip, "dead")], RATES.values(), strict=True))
        with pytest.warns(mb.MMLRWarning, match=f"both 'ill' and '{slip}'"):
            mb.Environment(rates)
        mb.Environment(rates, states=["well", "ill", slip, "dead"])
    for ends in (("stage1", "stage2"), ("cause A", "cause B"), ("-1", "1"), ("ab", "ac")):
        mb.Environment({("well", end): 1 for end in ends})


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_nothing_accumulates_in_no_time(family):
    model = mb.Model("y ~ 1", cohort(family), family=family, **DEAD)
    new = pd.DataFrame({"duration": [0, 3, 0], "start": "well"}, index=[*"abc"])
    for fit in (quietly(model.fit_gls), laplace(model, likelihood="robust", draws=100)):
        for interval in ("response", "mean"):
            table = fit.predict(new, interval=interval)
            assert not table.loc[["a", "c"]].any().any()
            assert table[1:2].equals(fit.predict(new[1:2], interval=interval))
            assert fit.predict(new[:1], interval=interval).to_numpy().tolist() == [[0, 0, 0]]
        draws = fit.predict_draws(new)
        assert draws.any(("chain", "draw")).to_series().to_dict() == {"a": 0, "b": 1, "c": 0}
        assert not fit.predict_draws(new[:1]).any()
        assert_allclose(fit.effects(new), fit.effects(new[1:2]))
    with pytest.raises(mb.InputError, match="zero or positive"):
        fit.predict(new.assign(duration=-1))
    with pytest.raises(mb.InputError, match="must be positive"):
        mb.Model("y ~ 1", P.assign(duration=P["duration"].mask(P.index == 3, 0)), LIFE, **DEAD)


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
    assert quietly(mb.Model, "y ~ site", rows, TWO)._design.layout.terms == ("Intercept", "site")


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
    "times", [45320 + np.arange(4), 1_706_486_400 + 86_400 * np.arange(4), 20240130 + np.arange(2)]
)
def test_advice_on_date_numbers_can_be_followed(times, capsys):
    command, log = "intervals log.csv --out rows.csv --time-unit", pd.DataFrame({"time": times})
    log.assign(state="a").to_csv("log.csv", index=False)
    _, text = run(capsys, f"{command} hours")
    assert not re.search(r"pandas|Python|--unit|=", text)
    if accepted := re.search(r"To accept that, pass --time-unit '(\w+)'", text):
        assert run(capsys, f"{command} {accepted[1]}") == (0, "")
    example = re.search(r"as dates, such as ([\d :-]+)", text)[1]
    Path("log.csv").write_text(f"time,state\n{example},a\n{example.replace('31', '30')},a\n")
    assert run(capsys, f"{command} hours") == (0, "")
    assert pd.read_csv("rows.csv")["duration"].tolist() == [24]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--exact-entry Dead", "error: --exact-entry names 'Dead'"),
        ("--inactive end=3", "--inactive names 'end=3'"),
        ("--allowed well:Ill,ill:dead", "Did you mean 'ill'? If it is a state of its own, list"),
        ("--states well,ill", "lacks: 'dead'"),
        ("--rates short.csv", "Mend the line."),
        ("--rates steps.csv", "leave out --rates"),
    ],
)
def test_errors_are_in_the_commands_words(flags, message, capsys):
    P.to_csv("data.csv", index=False)
    Path("short.csv").write_text("from,a,b\na,0,1\nb,1\n")
    Path("steps.csv").write_text("0.9,0.1\n0.2,0.8\n")
    status, text = run(capsys, f"fit data.csv --formula y~1 --method gls {flags}")
    assert (status, message in text) == (2, True), text


@pytest.mark.parametrize(
    ("term", "size", "inside", "outside"),
    [
        ("I(k == 2)", 4, 2, 3),
        ("I(k == 17)", 60, 17, 18),
        ("I(k % 2)", 30, 21, 22),
        ("k.isin([101, 102, 103])", 134, 102, 104),
    ],
)
def test_a_plot_shows_the_values_that_a_term_picks_out(term, size, inside, outside):
    data = D.assign(k=D.index % size)
    fit = quietly(mb.Model(f"y ~ I({term})", data, TWO).fit_gls)
    drawn = fit.plot_effects("k").axes[0].lines[0].get_xydata()
    drawn = {round(x): y for x, y in drawn}
    for k in (inside, outside):
        assert_allclose(drawn[k], fit.effects(data.assign(k=k)).loc["a", "estimate"])
    assert drawn[inside] != pytest.approx(drawn[outside])


@pytest.mark.parametrize("name", ["Bayes (robust, negative_binomial)", "a long name " * 14])
def test_a_legend_is_whole(name):
    fit = mb.Model("y ~ 1", D, TWO).fit_gls()
    figure = mb.compare(*[fit] * 4, names=[f"{name} {k}" for k in range(4)]).plot()
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert all(panel.get_tightbbox().y0 >= box.y1 for panel in figure.axes)
    assert min(panel.bbox.height for panel in figure.axes) > figure.dpi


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
    assert_allclose(model._design.rows.x, mb.Model(f"y ~ {terms}", table, TWO)._design.rows.x)


def test_text_that_a_term_takes_as_text_stays_so():
    data = D.assign(a=["1.1", "1.10"] * 200, b="1.1")
    assert mb.Model("y ~ I(a == b)", data, TWO)._design.rows.x[:, 1].sum() == 200
    assert mb.Model("y ~ C(a + b)", data, TWO)._design.rows.x[:, 1].sum() == 200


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


@pytest.mark.parametrize("typo", ["well.", "Well", "well ", "wel", "wlel", "'well'", "well?"])
@pytest.mark.parametrize("name", ["start", "end"])
def test_a_typo_in_the_rows_is_doubted(typo, name):
    data, row = P.copy(), P.index[P[name] == "well"][0]
    data.loc[row, name] = typo
    with collect_warnings() as messages:
        states = infer_states(data, Columns("duration", "start", "end"), None, {})
    assert typo in states
    assert (
        f"{typo!r} at row {row} is taken as a state of its own. Did you mean 'well'" in messages[0]
    )


@pytest.mark.parametrize("pair", [("AA", "AA+"), ("stage 1", "stage 2"), ("1", "-1"), ("a", "b")])
def test_a_rare_state_is_no_typo(pair):
    rows = pd.DataFrame({"start": pair[0], "end": [pair[0]] * 50 + [pair[1]]})
    assert set(infer_states(rows, Columns("duration", "start", "end"), None, {})) == set(pair)


def test_a_model_doubts_a_typo_unless_the_states_are_listed():
    data = P.assign(start=P["start"].mask(P.index == 0, "well."))
    assert "Did you mean 'well'?" in said(mb.Model, "y ~ 1", data, **DEAD)[1]
    states = [*LIFE.states, "well."]
    assert "Did you mean" not in said(mb.estimate_rates, data, states=states, **DEAD)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allowed": [*ALLOWED, ("well", "Ill"), ("Ill", "dead")]}, "Did you mean 'ill'?"),
        ({"allowed": [*ALLOWED, ("ill", "Ill")]}, "Did you mean 'ill'?"),
        ({"allowed": ALLOWED, "censored": {"alive": ["well", "ill", "cured"]}}, "no allowed"),
    ],
)
def test_a_hidden_state_that_may_be_meant_is_accepted(options, message):
    rates, text = said(mb.estimate_rates, UNCERTAIN, **DEAD | UNSURE | options)
    assert len(rates.environment.states) == 4
    assert message in text
