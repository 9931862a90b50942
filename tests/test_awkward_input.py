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
    assert rates.summary().equals(expected.summary())
    assert rates.counts.equals(expected.counts)
    assert not rates.environment.rates.loc["dead"].any()
    assert f"start there ({DEATHS} of {240 + DEATHS})" in text
    assert ("No row is seen to leave 'dead'" in text) == ("allowed" not in options)
    assert f"{DEATHS} in an absorbing state left out" in repr(rates)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "gamma"])
@pytest.mark.parametrize("source", ["none", "fit", "given"])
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


def test_an_exactly_entered_state_that_is_left_keeps_its_rows():
    env = mb.Environment(RATES | {("dead", "well"): 3.0})
    options = {"n": 300, "start": list(env.states) * 100, "seed": 1, **DEAD}
    data = mb.simulate(env, [[1, 3, 0]], 1, duration=[2, 2, 4] * 100, **options)
    model, text = said(mb.Model, "y ~ 1", data, **DEAD)
    assert len(model._design.rows) == 300
    assert model.environment.rates.loc["dead"].any()
    assert "absorbing" not in text


def test_a_log_that_goes_on_after_death_on_the_command_line(capsys):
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


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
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
