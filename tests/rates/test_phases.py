"""Stays with two phases: their law, their estimate, and everything downstream of it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.chain.paths import sample_paths
from mmlr_bayes.chain.phases import stay_cv
from mmlr_bayes.chain.rate_law import with_values
from mmlr_bayes.chain.redrawn import mean_tallies, redrawn_tallies
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.rates.rates_fit import estimate_of
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_mean
from tests.support.helpers import design_of, flights, laplace, quietly
from tests.support.marks import slow, statistical
from tests.support.phases import FACTOR, MOVING, STAY
from tests.support.stays import DRIFTS, JUMPS, LINKS, MEANS, MORTAL, STATES, hide, lognormal, series

NO_MARKS = np.empty((0, 3, 3))


@pytest.fixture(scope="module")
def rates():
    table = series(3, 200, 25, STAY, lengths=(1, 4))
    return mb.estimate_rates(table, phases=2, **LINKS), table


@statistical
def test_the_rates_and_the_stays_are_recovered(rates):
    summary = rates[0].summary(0.9999)
    truth = mb.Environment(JUMPS / MEANS[:, None], STATES).rates.stack()[summary.index]
    assert ((summary["lower"] < truth) & (truth < summary["upper"])).all()
    stays = summary.groupby("from")[["mean_stay", "stay_cv"]].first().loc[STATES]
    assert_allclose(stays["mean_stay"], 1 / summary["estimate"].groupby("from").sum()[STATES])
    drawn = (
        estimate_of(rates[0])
        .solved.law.draw(np.random.default_rng(1), 1000)[:, 6:]
        .reshape(-1, 3, 2)
    )
    error = np.log(stay_cv(drawn.T)).std(axis=1)[[1, 2, 0]]
    miss = np.log(stays["stay_cv"] / stay_cv(np.log([MOVING, FACTOR])))
    assert (miss.abs() < 4 * error).all()
    assert (stays["stay_cv"] > 1.2).all()
    assert rates[0].environment.states == ("high", "low", "mid")
    assert "two phases" in str(rates[0])


@statistical
def test_phases_remove_the_bias_and_carry_their_error(rates):
    fitted, table = rates
    markov, phased = (mb.Model("y ~ 1", table, env).fit_gls() for env in (None, fitted))
    z = [
        (e["estimate"][STATES] - DRIFTS) / e["sd"][STATES]
        for e in (markov.effects(), phased.effects())
    ]
    assert z[0]["low"] - z[0]["high"] > 3  # Over data sets this is about 8, give or take 1.5.
    assert (z[1].abs() < 4).all()
    # The shapes are among the parameters that the estimate moves with.
    shapes = estimate_of(fitted).solved.law.cells[:, 0] < 0
    assert shapes.sum() == 6
    assert np.abs(fitted_of(phased).estimate.slopes[shapes, :3]).max() > 0.01


@statistical
def test_each_draw_has_its_own_phases(rates):
    fitted, _ = rates
    law, rng = estimate_of(fitted).solved.law, np.random.default_rng(1)
    codes = np.arange(3)
    lone = Spans.under(estimate_of(fitted).fitted.scheme, np.full(3, 10.0), codes, np.full(3, -1))
    drawn = law.draw(rng, 2)
    means = mean_tallies(lone, NO_MARKS, law, drawn)
    for values, mean in zip(drawn, means, strict=True):
        assert_allclose(mean, with_values(lone, law.cells, values).mean, atol=1e-8)
    assert_mean(redrawn_tallies(lone, NO_MARKS, law, drawn[:1].repeat(4000, axis=0), rng), means[0])
    linked = estimate_of(fitted).fitted.take(slice(5))
    assert_allclose(
        mean_tallies(linked, NO_MARKS, law, law.centre[None])[0], linked.mean, atol=1e-8
    )
    assert_mean(sample_paths(linked, rng, 4000)[0], linked.mean)


def test_the_flights_stay_near_the_effects_with_known_paths():
    data, formula = flights(), "y ~ scheduled + hour"
    known = {state: f"sojourn_{state}" for state in ("clear", "reduced", "wet")}
    fits = [
        quietly(mb.Model(formula, data, groups="day", **options).fit_gls).effects()["estimate"]
        for options in ({"phases": 2}, {"sojourns": known})
    ]
    assert_allclose(*fits, rtol=0.06)


@pytest.fixture(scope="module")
def patients():
    """Deaths, missing and censored visits, a covariate, groups and a shuffled table at once."""
    table = series(4, 70, 6, lognormal(1.2), jumps=MORTAL, lengths=(2, 6))
    table = hide(hide(table, 0.1, seed=1), 0.2, 2, "unwell", STATES[1:])
    table = table.assign(age=table["unit"] % 3, y=table["y"].clip(lower=1).round())
    table = table.sample(frac=1, random_state=1)
    fitted = mb.estimate_rates(
        table, phases=2, groups="unit", exact_entry=["dead"], censored={"unwell": STATES[1:]},
        covariates={("low", "mid"): "~ age"}, **LINKS,
    )  # fmt: skip
    return table, fitted


@slow
def test_phases_work_with_everything_else(patients, tmp_path):
    table, fitted = patients
    table = table.assign(y=table["y"].mask(table.index % 29 == 0))
    model = mb.Model("y ~ 1", table, fitted, groups="unit", family="gamma", dropna=True)
    post = laplace(model, likelihood="auto", draws=100)
    assert post.likelihood == "robust"
    assert design_of(model).rates == "estimated"
    assert list(fitted.rate_ratios().index) == [("age", "low", "mid")]
    tree = quietly(post.to_datatree, 20)["posterior"]
    assert list(tree["state"]) == ["dead", "high", "low", "mid"]
    assert tree["rates"].shape[-1] == 9
    assert_allclose(tree["sojourn"].sum("state")[0, 0], post.data["duration"])
    assert quietly(post.variance_split)["estimate"].gt(0).all()

    new = pd.DataFrame({"start": STATES, "duration": 5.0, "age": 1})
    post.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    for get in (
        lambda fit: fit.residuals,
        lambda fit: fit.predict(new),
        lambda fit: fit.predict(new, interval="mean"),
        lambda fit: fit.rates_fit.summary(),
        lambda fit: fit.rates_fit.counts,
    ):
        assert get(again).equals(get(post))


@statistical
def test_phases_recover_the_drifts_of_gamma_rows_with_deaths_and_gaps(patients):
    table, fitted = patients
    table = table.assign(y=table["y"].mask(table.index % 29 == 0))
    model = mb.Model("y ~ 1", table, fitted, groups="unit", family="gamma", dropna=True)
    effects = laplace(model, likelihood="robust").effects().loc[STATES]
    assert (np.abs(effects["estimate"] - DRIFTS) < 4 * effects["sd"]).all()


def test_new_rows_are_linked_as_the_fitted_ones_were(patients):
    table, fitted = patients
    fit = mb.Model("y ~ 1", table, fitted, groups="unit").fit_gls()
    some = table[table["unit"] < 3].sort_index()
    mean = (table["y"] - fit.residuals)[some.index]
    assert_allclose(fit.predict(some, interval="mean")["mean"], mean)


def test_what_is_not_built_is_refused(patients):
    table, fitted = patients
    model, env = mb.Model("y ~ 1", table, fitted), fitted.environment
    for call in (model.fit, model.fit_mle, model.build, lambda: model.fit(marginalize=False)):
        with pytest.raises(mb.InputError, match=r"not built for rates with two phases.*robust"):
            call()
    for given, phases in ((env, 2), (fitted, 1)):
        with pytest.raises(mb.InputError, match="estimated with them"):
            mb.Model("y ~ 1", table, given, phases=phases)
    with pytest.raises(mb.InputError, match="phases must be 1"):
        mb.estimate_rates(table, phases=3)
    with pytest.raises(mb.InputError, match="paths=True is not built"):
        mb.estimate_rates(table, phases=2, paths=True)


@statistical
def test_groups_leave_no_shape_less_certain_than_its_prior_does():
    """These rows have a flat ridge, on which a plain sandwich doubles the prior's sd of 1.5."""
    rows, spreads = series([28, 11], 50, 30, lognormal(1), lengths=(1, 6)), []
    for groups in (None, "unit"):
        law = estimate_of(
            quietly(mb.estimate_rates, rows, phases=2, groups=groups, **LINKS)
        ).solved.law
        spreads.append(law.draw(np.random.default_rng(1), 20_000)[:, law.cells[:, 0] < 0].std(0))
    alone, grouped = spreads
    # The t law of 50 groups adds 2%, and the Monte Carlo error is under 1%.
    assert (grouped < 1.06 * np.maximum(alone, 1.5)).all()


def test_rounding_in_the_durations_does_not_move_the_errors():
    rows = series(1, 20, 20, lognormal(1.2))
    first, second = (
        quietly(mb.estimate_rates, rows.assign(duration=length), phases=2, **LINKS).summary()
        for length in (rows["duration"], np.nextafter(rows["duration"], 9))
    )
    assert_allclose(first.iloc[:, :4], second.iloc[:, :4], rtol=5e-4)
