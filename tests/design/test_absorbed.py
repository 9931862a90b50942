import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.awkward import ALLOWED, P, cohort, going_on
from tests.support.helpers import design_of, laplace, quietly, said
from tests.support.schemes import DEAD, LIFE, RATES

YEARS = pd.DataFrame({"duration": [40], "start": "well", "age": 1})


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
    assert len(design_of(model).rows) == 300
    assert model.environment.rates.loc["dead"].any()
    assert "absorbing" not in text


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
