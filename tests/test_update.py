"""`Model.update` gives what the same options give to a new model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from tests.support.helpers import TABLE, WEATHER, laplace, quietly
from tests.support.marks import slow
from tests.support.panels import shops
from tests.support.stays import lognormal, series

ROWS = TABLE.assign(amount=TABLE["y"].abs() + 0.1, day=np.arange(200) // 5)
PAIRS = [("dry", "wet"), ("wet", "dry")]


def assert_alike(first, second):
    assert repr(first) == repr(second)
    assert quietly(first.fit_gls).summary().equals(quietly(second.fit_gls).summary())


@pytest.mark.parametrize("environment", [WEATHER, None])
@pytest.mark.parametrize(
    "options",
    [
        {"data": ROWS[:120]},
        {"formula": "amount ~ g", "family": "gamma"},
        {"groups": "day", "lumps": ["wet"]},
        {"shared": ["x1"], "noise": "~ x1", "priors": {"sigma": mb.Prior("HalfNormal", sigma=3)}},
        {"data": ROWS.assign(x1=ROWS["x1"].where(ROWS["k"] > 1)), "dropna": True},
    ],
    ids=lambda options: "+".join(options),
)
def test_an_update_is_a_new_model_and_leaves_the_old_one(options, environment):
    first = {"formula": "y ~ x1", "data": ROWS, "environment": environment}
    model = mb.Model(**first)
    assert_alike(model.update(**options), mb.Model(**first | options))
    assert_alike(model, mb.Model(**first))


def test_own_rates_are_estimated_again_with_their_options():
    options = {"allowed": PAIRS, "covariates": "~ k", "priors": "weak"}
    model = mb.Model("y ~ x1", ROWS, mb.estimate_rates(ROWS, **options))
    half = ROWS[:100]
    assert_alike(
        model.update(data=half), mb.Model("y ~ x1", half, mb.estimate_rates(half, **options))
    )
    assert model.update("y ~ 1").rates_fit is model.rates_fit
    assert model.update(covariates=None).rates_fit.slopes.empty


def test_given_rates_and_those_of_other_rows_stay():
    for rates in (WEATHER, mb.estimate_rates(ROWS[100:])):
        model = mb.Model("y ~ x1", ROWS[:100], rates)
        assert model.update(data=ROWS[:60]).environment.rates.equals(model.environment.rates)
        with pytest.raises(mb.InputError, match=r"covariates= is for estimating.*environment=None"):
            model.update(covariates="~ k")
        assert_alike(model.update(environment=None), mb.Model("y ~ x1", ROWS[:100]))


def test_phases_come_and_go():
    rows = series(1, 20, 20, lognormal(1.2))
    model = mb.Model("y ~ 1", rows, unit="unit", time="time")
    phased = model.update(phases=2)
    assert_alike(phased, mb.Model("y ~ 1", rows, unit="unit", time="time", phases=2))
    assert_alike(phased.update(phases=1), model)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (". ~ . + g", "y ~ x1 + g"),
        ("~ g", "y ~ g"),
        ("amount ~ .", "amount ~ x1"),
        (". ~ . - 1", "y ~ x1 - 1"),
        (". ~ k + .", "y ~ k + x1"),
        (". ~ .:k + I(k * .5) + I(2. ** k)", "y ~ x1:k + I(k * .5) + I(2. ** k)"),
        ("np.abs(.) ~ (. + k)**2", "np.abs(y) ~ x1 * k"),
    ],
)
def test_dots_are_read_as_in_r(formula, expected):
    ours, theirs = (
        mb.Model("y ~ x1", ROWS, WEATHER).update(formula),
        mb.Model(expected, ROWS, WEATHER),
    )
    assert ours.fit_gls().beta.equals(theirs.fit_gls().beta)


def test_priors_go_to_the_part_that_they_name():
    tight, slow = mb.Prior("HalfNormal", sigma=3), mb.Prior("LogNormal", mu=-4, sigma=0.01)
    model = mb.Model("y ~ 1", ROWS).update(priors={"sigma": tight, ("dry", "wet"): slow})
    assert model.priors["sigma"] == tight
    assert model.environment.rates.loc["dry", "wet"] == pytest.approx(np.exp(-4), rel=0.05)
    assert model.update(priors="weak").priors["sigma"] == tight
    assert_alike(model.update(priors=None), mb.Model("y ~ 1", ROWS))


def test_later_edits_and_spent_iterators_do_not_reach_an_update():
    rows, shared = ROWS.copy(), ["x1"]
    model = mb.Model("y ~ x1", rows, WEATHER, shared=shared, lumps=iter(["wet"]))
    rows["y"] = 0
    shared.clear()
    assert_alike(model.update(), model)


def test_a_power_belongs_to_its_family():
    model = mb.Model("amount ~ 1", ROWS, WEATHER, family="tweedie", power=1.4)
    assert laplace(model.update(family="gamma"), likelihood="robust").power is None


def test_an_unknown_option_is_named():
    with pytest.raises(mb.InputError, match=r"no option 'group'. Did you mean 'groups'"):
        mb.Model("y ~ 1", ROWS).update(group="day")


def test_a_dot_keeps_the_old_terms_together_and_without_their_intercept():
    model = mb.Model("y ~ x1 + day - 1", ROWS, WEATHER, noise="~ x1")
    other = model.update(". ~ .:k", noise="~ k + .")
    assert list(other.priors)[-2:] == ["noise[k]", "noise[x1]"]
    assert list(other.fit_gls().beta.index) == ["x1:k", "day:k"]


PANEL = shops(1, 24, 6).assign(site=lambda rows: rows["id"] // 2, k=lambda rows: rows["id"] % 2)
PANEL["z"] = PANEL["x"].shift().where(PANEL.index % 3 > 0)
CHANGES = {
    "formula": ["y ~ x", "y ~ x + (1 | id)", "y ~ z"],
    "data": [PANEL, PANEL[:96]],
    "groups": [None, "site"],
    "unit": [None, "id"],
    "priors": [None, "weak"],
    "covariates": [None, "~ k"],
    "lumps": [None, ["busy"]],
}
A_CHANGE = st.sampled_from([(name, value) for name in CHANGES for value in CHANGES[name]])


@given(st.lists(A_CHANGE, min_size=2, max_size=5))
def test_any_chain_of_updates_is_the_model_that_is_built_directly(changes):
    model = mb.Model("y ~ x", PANEL, dropna=True)
    for name, value in changes:
        model = quietly(model.update, **{name: value})
    final = {name: values[0] for name, values in CHANGES.items()} | dict(changes)
    of_rates = {name: final.pop(name) for name in ("priors", "covariates")}
    rows = final["data"]
    if "z" in final["formula"] and not final["unit"]:  # Linked rows inform the rates regardless.
        rows = rows.dropna(subset="z")
    groups = final["groups"] or ("id" if "id" in final["formula"] else None)
    rates = quietly(mb.estimate_rates, rows, groups=groups, unit=final["unit"], **of_rates)
    direct = quietly(mb.Model, environment=rates, dropna=True, **final)
    assert model.rates_fit.summary().equals(rates.summary())
    assert quietly(model.fit_gls).summary().equals(quietly(direct.fit_gls).summary())


@slow
def test_the_command_estimates_the_rates_as_a_model_does():
    PANEL.to_csv("rows.csv", index=False)
    command = "fit rows.csv --formula y~z+(1|id) --dropna --priors weak --method gls --out out"
    assert main(command.split()) == 0
    model = mb.Model("y ~ z + (1 | id)", PANEL, dropna=True).update(priors="weak")
    found = mb.load("out/fit.nc").rates_fit
    assert found.counts["observed"].equals(model.rates_fit.counts["observed"])
    assert_allclose(found.summary()["sd"], model.rates_fit.summary()["sd"], rtol=1e-6)


@pytest.mark.parametrize("units", [15, 23])
def test_rates_that_took_in_other_rows_stay(units):
    rates, some = mb.estimate_rates(PANEL), PANEL[PANEL["id"] < units]
    model = mb.Model("y ~ x", some, rates)
    for change in ({"groups": "id"}, {"unit": "id", "time": "time"}, {"data": some[:80]}):
        assert model.update(**change).rates_fit is rates
    assert model.update(data=PANEL).update(data=some).rates_fit is rates
    with pytest.warns(mb.MMLRWarning, match="from the model's rows alone"):
        assert model.update(priors="weak").rates_fit.counts["observed"].sum(axis=None) == len(some)


def test_a_prior_leaves_the_rates_their_rows():
    for rows in (PANEL, PANEL.dropna()):
        model = mb.Model("y ~ z", PANEL, mb.estimate_rates(rows), dropna=True)
        after = model.update(priors="weak").rates_fit
        assert after.counts["observed"].equals(model.rates_fit.counts["observed"])


def test_a_model_owns_its_sets_its_arrays_and_its_tables_buffer():
    values, shared, lumps = PANEL[["y", "x"]].to_numpy(copy=True), {"x"}, np.array(["busy"])
    rows = pd.DataFrame(values, columns=["y", "x"], copy=False)
    for name in ("duration", "start", "end"):
        rows[name] = PANEL[name]
    fit = quietly(mb.Model("y ~ x", rows, shared=shared, lumps=lumps).fit_gls)
    same = quietly(mb.Model("y ~ x", PANEL, shared=["x"], lumps=["busy"]).fit_gls)
    values[:], lumps[0] = 1, "idle"
    shared.clear()
    assert fit.validate(folds=2).table.equals(same.validate(folds=2).table)
