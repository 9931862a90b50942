"""`Model.update` gives what the same options give to a new model."""

import numpy as np
import pytest

import mmlr_bayes as mb
from tests.support.helpers import TABLE, WEATHER, laplace, quietly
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
    given = {"formula": "y ~ x1", "data": ROWS, "environment": environment}
    model = mb.Model(**given)
    assert_alike(model.update(**options), mb.Model(**given | options))
    assert_alike(model, mb.Model(**given))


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
