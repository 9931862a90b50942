"""Held-out scores."""

import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.held_out.scores import score_draws
from mmlr_bayes.held_out.split import planned
from mmlr_bayes.refitting import Origin
from mmlr_bayes.results.fit import fitted_of
from mmlr_bayes.storage import container
from tests.support.assertions import assert_mean, assert_usually
from tests.support.helpers import DATA, TABLE, WEATHER, gls, laplace, one_line, quietly
from tests.support.marks import nuts, slow, statistical
from tests.support.stays import JUMPS, LINKS, lognormal, series, two_phases

MORTAL = np.column_stack([0.85 * JUMPS, np.full(3, 0.15)])


def fitted(rows, formula="y ~ 1", environment=None, **options):
    return quietly(lambda: mb.Model(formula, rows, environment, **options).fit_gls("variance"))


def assert_calibrated(held, share=0.9):
    """The stretches of one unit are close to independent, given their starts."""
    rows = held.rows
    assert_mean(rows["y"].between(rows["lower"], rows["upper"]).to_numpy(float), share)
    assert_mean((rows["y"] - rows["mean"]).to_numpy(), 0)


@statistical
@pytest.mark.parametrize("horizon", [None, 30])
def test_intervals_hold_what_they_claim_on_markov_paths(horizon):
    """At 30, a stretch is ten rows. With 5,000 totals, 88% to 92% is 4.7 standard errors."""
    rows = series(1, 1000 if horizon else 100, 54)
    held = fitted(rows, **LINKS).validate(horizon=horizon, folds=2)
    assert 0.88 < held.table.loc["model", "coverage"] < 0.92
    assert held.rows["duration"].mean() == pytest.approx(horizon or 3, rel=0.03)
    shares = held.shares
    error = np.sqrt(shares["expected"] * (1 - shares["expected"]) / shares["n"])
    assert (abs(shares["seen"] - shares["expected"]) < 4.5 * error).all()
    assert "Its 90% intervals hold what they claim" in one_line(held)


@statistical
def test_a_single_row_is_predicted_as_predict_does_from_its_start():
    """`predict` ties paths down by uniformization, and shares nothing with the forward walk."""
    rows = series(1, 20, 40, two_phases(0.5, 0.2)).assign(x=np.arange(800) % 3)
    rates = mb.estimate_rates(rows, phases=2, covariates={("low", "mid"): "~ x"}, **LINKS)
    fit = fitted(rows, "y ~ x", rates, lumps=["high"], **LINKS)
    held = fit.validate(by="time").rows
    later = rows.index.isin(held.index)
    new = rows.loc[held.index, ["x", "duration", "start"]]
    draws = fitted_of(fit).origin.without(later, 1).predict_draws(new)[0].to_numpy()
    assert_mean((held["mean"] - draws.mean(axis=0)).to_numpy(), 0)
    assert (abs(held["mean"] - draws.mean(axis=0)) < 6 * draws.std(axis=0) / 1000**0.5).all()
    assert_mean(((draws < held["upper"].to_numpy()).mean(axis=0)), 0.949, sds=6)


@statistical
def test_each_row_of_a_stretch_keeps_its_regressors():
    rows = series(1, 60, 20).assign(x=np.random.default_rng(1).normal(size=1200))
    rows["y"] += 30 * rows["x"] * rows["duration"]
    table = fitted(rows, "y ~ x", **LINKS).validate(horizon=15).table
    assert table.loc["model", "rmse"] < 0.15 * table.loc["overall pace", "rmse"]


@statistical
@pytest.mark.parametrize("options", [{}, {"horizon": 14}, {"by": "time"}])
def test_deaths_bias_nothing(options):
    """A row that a death cuts short must not be predicted for the time that it took."""
    rows = series(1, 1500, 7, jumps=MORTAL)
    rows["y"] += 20 * (rows["end"] == "dead")
    fit = fitted(rows, exact_entry=["dead"], lumps=["dead"], **LINKS)
    held = fit.validate(folds=2, **options)
    assert_calibrated(held)
    dead = held.shares.xs("dead", level="state")
    expected, n = dead["expected"] @ dead["n"], dead["n"].sum()
    assert abs(dead["seen"] @ dead["n"] - expected) < 4.5 * np.sqrt(
        2 * expected * (1 - expected / n)
    )


@statistical
def test_planned_lengths_are_those_that_were_planned():
    rng = np.random.default_rng(1)
    plans, deaths = rng.uniform(1, 9, 20_000), rng.exponential(6, 20_000)
    drawn = planned(np.minimum(plans, deaths), cut := deaths < plans, rng)
    assert (drawn >= np.minimum(plans, deaths)).all()
    assert_mean((drawn - plans)[cut], 0, sds=6)


@statistical
def test_the_crps_is_that_of_the_closed_form():
    y, rng = np.linspace(-3, 3, 400), np.random.default_rng(1)
    exact = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - np.pi**-0.5
    found = score_draws(y, rng.normal(size=(20, 400)), 0.9, rng)["crps"]
    assert_mean(found.to_numpy() - exact, 0)


def test_the_baselines_by_hand():
    rows = series(1, 30, 10)
    held = fitted(rows, **LINKS).validate(by="time")
    early = rows.groupby("unit").cumcount() < 5
    sums, later = rows[early].groupby("unit")[["y", "duration"]].sum(), rows[~early]
    assert held.rows.index.equals(later.index)
    assert held.rows["unit"].tolist() == later["unit"].tolist()
    own = later["unit"].map(sums["y"] / sums["duration"])
    for name, pace in (
        ("overall pace", sums["y"].sum() / sums["duration"].sum()),
        ("own pace", own),
    ):
        mean = pace * later["duration"]
        expected = np.sqrt(np.mean((mean - later["y"]) ** 2)), mean.sum() / later["y"].sum(), 150
        assert_allclose(held.table.loc[name, ["rmse", "ratio", "n"]].to_numpy(float), expected)


@statistical
def test_units_that_differ_are_told_so():
    rows = series(1, 60, 40)
    rows["y"] += rows["duration"] * np.random.default_rng(1).normal(0, 3, 60).repeat(40)
    verdict = one_line(fitted(rows, **LINKS).validate(by="time", horizon=30))
    assert "loses to each unit's own pace" in verdict
    assert "Its 90% intervals are too narrow" in verdict


@statistical
def test_a_model_of_nothing_does_not_beat_the_pace_and_few_rows_cannot_tell():
    def verdict(seed):
        rows = mb.simulate(WEATHER, [[2, 2]], 1, n=12, seed=seed)
        text = one_line(fitted(rows, environment=WEATHER).validate())
        return "model beats" in text, "cannot tell whether" in text

    assert_usually(verdict, (False, True))


@pytest.mark.parametrize("by", ["groups", "time"])
@pytest.mark.parametrize("likelihood", ["robust", pytest.param("auto", marks=slow)])
def test_held_out_rows_cannot_change_their_folds_fit(by, likelihood, monkeypatch):
    """The rates, their slopes, the power, a transform, the priors and auto's choice are learnt."""
    rng, without = np.random.default_rng(1), Origin.without
    rows = series(1, 16, 10).assign(x=rng.normal(size=160))
    rows["y"] = rows["y"].clip(0) * (rng.random(160) < 0.9)

    def spy(origin, held, seed):
        raise KeyboardInterrupt(held, without(origin, held, seed))

    def first_fold(rows):
        rates = mb.estimate_rates(rows, covariates="~ x", priors="weak")
        model = mb.Model("y ~ scale(x)", rows, rates, family="tweedie", **LINKS)
        with pytest.raises(KeyboardInterrupt) as stop:
            laplace(model, likelihood=likelihood, draws=100).validate(by=by, folds=2)
        return stop.value.args

    monkeypatch.setattr(Origin, "without", spy)
    held, before = quietly(first_fold, rows)
    rows.loc[held, ["y", "x"]] *= 5
    rows.loc[held, ["start", "end"]] = rows.loc[held, ["start", "end"]].replace("high", "mid")
    again, after = quietly(first_fold, rows)
    assert (held == again).all()
    assert before.summary().equals(after.summary())
    assert (before.power, before.priors) == (after.power, after.priors)
    assert before.rates_fit.rate_ratios().equals(after.rates_fit.rate_ratios())


@statistical
def test_a_ranking_of_families_does_not_depend_on_the_unit():
    rows = mb.simulate(WEATHER, [[0, 1.5]], 1.2, n=300, family="tweedie", seed=1)

    def table(unit):
        model = mb.Model("y ~ 1", rows.assign(y=unit * rows["y"]), WEATHER)
        models = model, model.update(family="tweedie", power=1.5)
        return (
            mb.compare(*(laplace(m, likelihood="robust") for m in models)).validate(folds=2).table
        )

    small, large = table(1), table(1000)
    assert list(small.index) == [
        "Laplace (robust)",
        "Laplace (robust, tweedie), power=1.5",
        "overall pace",
        "no states",
    ]
    assert_allclose(large["crps"], 1000 * small["crps"], rtol=0.01)
    assert small["crps"].rank().equals(large["crps"].rank())


@slow
def test_a_comparison_shares_its_folds_and_names_what_differs():
    rows = series(1, 40, 10).assign(x=np.arange(400) % 2)
    rows["y"] += rows["duration"] * np.random.default_rng(1).normal(0, 4, 40).repeat(10)
    model = mb.Model("y ~ 1", rows, groups="unit")
    fits = [quietly(m.fit_gls) for m in (model, model.update("y ~ x"), model.update(lumps=["mid"]))]
    comparison = mb.compare(*fits)
    held = comparison.validate(folds=2)
    assert list(held.table.index) == [
        "y ~ 1",
        "y ~ x",
        "y ~ 1, lumps=['mid']",
        "overall pace",
        "no states",
    ]
    assert comparison.table.columns[0][0] == "GLS (paper) 1"
    assert held.rows.loc["y ~ x"].equals(fits[1].validate(folds=2).rows)
    assert list(mb.compare(*fits, names=list("abc")).validate(folds=2).table.index[:3]) == list(
        "abc"
    )
    best = held.table["crps"][:3].idxmin()
    gaps = held._values("overall pace", "crps") - held._values(best, "crps")
    means = pd.Series(gaps).groupby(held.rows.loc[best, "unit"].to_numpy()).mean()
    expected = held.table.loc["overall pace", ["crps_diff", "dse"]].to_numpy(float)
    assert_allclose(expected, [means.mean(), means.sem()])
    assert len(held.plot().axes) == 6
    with pytest.raises(mb.InputError, match="same responses"):
        mb.compare(fits[0], fitted(rows[:300])).validate()


def with_gaps(rows):
    return rows.assign(y=rows["y"].where(rows.index % 9 > 0))


SOJOURNS = {state: f"sojourn_{state}" for state in ("low", "mid", "high")}
ROWS = series(1, 30, 12, lognormal(0.9)).assign(x=np.arange(360) % 4, beds=np.arange(360) % 3 + 1.0)
ROWS["y"] = ROWS["y"].abs()
OPTIONS = {
    "counts": (
        {"formula": "n ~ x + offset(np.log(beds))", "family": "negative_binomial"},
        "robust",
    ),
    "gamma": ({"family": "gamma", "noise": "~ x", "groups": "unit"}, "exact"),
    "phases": ({"phases": 2, "lumps": [("low", "high")]}, "robust"),
    "by state": ({"noise_by_state": True, "inactive": ["low"], "shared": ["x"]}, "moments"),
    "gaps": ({"data": with_gaps(ROWS), "dropna": True, "phases": 2}, "gls"),
    "measured": ({"sojourns": SOJOURNS}, "mle"),
    "measured, with rates": ({"sojourns": SOJOURNS, "environment": "estimate"}, "gls"),
    "no ends": ({"start": None, "end": None, "environment": mb.Environment(JUMPS / 4)}, "gls"),
    "one state": ({"environment": mb.Environment([[0]])}, "mle"),
}


@statistical
@pytest.mark.parametrize("name", OPTIONS)
def test_every_option_and_kind_of_fit_also_after_loading(name, tmp_path):
    options, how = OPTIONS[name]
    options = {"formula": "y ~ x", "data": ROWS.assign(n=ROWS["y"].round())} | LINKS | options
    if options.get("environment") == "estimate":
        options["environment"] = mb.estimate_rates(ROWS, priors="weak", groups="unit")
    if name == "no ends":
        options["shared"] = ["Intercept", "x"]
    model = quietly(mb.Model, **options)
    direct = {"gls": model.fit_gls, "mle": model.fit_mle}.get(how)
    fit = quietly(direct) if direct else laplace(model, likelihood=how)
    held = fit.validate(horizon=9, folds=2)
    assert held.table.notna().all(axis=None)
    assert held.table.loc["model", "ratio"] == pytest.approx(1, abs=0.2)
    # Some of these models are wrong for the rows. Still, 120 right intervals seldom all hold.
    assert 0.7 < held.table.loc["model", "coverage"] < 1
    fit.save(tmp_path / "fit.nc")
    assert mb.load(tmp_path / "fit.nc").validate(horizon=9, folds=2).rows.equals(held.rows)
    assert held.plot().axes


@slow
@nuts
def test_a_posterior_without_a_laplace_form_is_sampled_again(post15):
    """Seven rows fit nine coefficients exactly, so rounding could pass for a peak at a tiny σ."""
    assert post15.validate(folds=2).table.loc["model", "n"] == 15


def test_a_saved_fit_holds_no_other_columns_and_no_code(tmp_path):
    fit, path = (
        fitted(ROWS.assign(secret="my password", job=lambda _: print), **LINKS),
        tmp_path / "f.nc",
    )
    fit.save(path)
    assert b"my password" not in path.read_bytes() + pickle.dumps(fit)
    settings, arrays = container.read_container(path)
    settings["fit"]["origin"]["recipe"]["regression"]["noise"] = "~ np.load('x')"
    container.write_container(path, settings, arrays)
    with pytest.raises(mb.InputError, match="not an allowed transform"):
        mb.load(path)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_file_is_refused_with_the_reason(version):
    fit = quietly(mb.load, min((DATA / f"fits-v{version}").glob("*.nc")))
    with pytest.raises(mb.InputError, match="lacks the options that the model was made with"):
        fit.validate()


def test_executors_change_nothing():
    fit = gls("y ~ x1")
    alone = fit.validate(folds=2).rows
    executors = [ThreadPoolExecutor(2), ProcessPoolExecutor(1, get_context("spawn"))]
    # A shift of the tests' seeds does not reach another process.
    for executor in executors[: 1 if os.environ.get("MMLR_SEED_SHIFT") else 2]:
        with executor:
            assert fit.validate(folds=2, executor=executor).rows.equals(alone)
    assert not fit.validate(folds=2, seed=2).rows.equals(alone)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: fitted(TABLE, groups="g"), {}, "only 3 groups, which are too few for 5 folds"),
        (lambda: gls("y ~ 1"), {"by": "time"}, "order is not known.*unit= and time="),
        (lambda: gls("y ~ 1"), {"horizon": 5}, "none are known to"),
        (lambda: fitted(ROWS, **LINKS), {"horizon": 99}, "longer than any run.*The longest lasts"),
        (lambda: fitted(ROWS, **LINKS), {"horizon": 30, "by": "time"}, "longer than any run"),
        (lambda: gls("y ~ 1"), {"horizon": 0}, "must be above 0"),
        (lambda: gls("y ~ 1"), {"by": "g"}, "Use one of 'groups', 'time'"),
        (lambda: gls("y ~ 1"), {"folds": 1}, "at least 2"),
        (lambda: gls("y ~ 1"), {"prob": 90}, "between 0 and 1"),
        (lambda: fitted(ROWS, "y ~ C(unit)", shared=["C(unit)"], **LINKS), {}, "lack 'unit' at"),
    ],
)
def test_bad_input_says_why(make, options, message):
    with pytest.raises(mb.InputError, match=message):
        make().validate(**options)


@statistical
def test_a_fold_that_lacks_a_category_or_a_state_is_reported():
    enters_low = (ROWS["start"] != "low") & (ROWS["end"] == "low")
    own = ROWS["unit"] == enters_low.groupby(ROWS["unit"]).sum().idxmax()
    rare = ROWS.assign(kind=np.where(own, "odd", np.where(ROWS["x"] > 1, "a", "b")))
    lone = ROWS.assign(
        **{k: ROWS[k].mask(own & (ROWS[k] == "low"), "new") for k in ("start", "end")}
    )
    fits = {
        "'kind' at 'odd'": (fitted(rare, "y ~ kind", shared=["kind"], **LINKS), 12),
        "the state 'new'": (fitted(lone, **LINKS), np.sum(lone["start"] == "new")),
        "'time' at": (fitted(ROWS, "y ~ bs(time, df=3)", **LINKS), 1),
    }
    for lacking, (fit, count) in fits.items():
        with pytest.warns(mb.MMLRWarning, match=f"the other rows lack {lacking}"):
            held = fit.validate()
        assert 0 <= 360 - count - len(held.rows) <= (2 if "time" in lacking else 0)
        assert f"lack {lacking}" in one_line(held)
    with pytest.warns(mb.MMLRWarning, match="is left out.*'new'"):
        assert len(fitted(lone, lumps=["new"], **LINKS).validate().rows) == 288


@statistical
def test_long_rows_warn_only_if_the_fitted_ones_were_dependent():
    level = np.random.default_rng(1).normal(0, 3, 30).repeat(12)
    shifted = fitted(ROWS.assign(y=ROWS["y"] + level * ROWS["duration"]), groups="unit")
    long, short = ({"duration": [length], "start": ["low"]} for length in (50, 6))
    with pytest.warns(mb.MMLRWarning, match=r"too narrow.*validate\(horizon=50\)"):
        shifted.predict(long)
    with collect_warnings() as messages:
        shifted.predict(short), shifted.predict(long, interval="mean")
    assert messages == []
    assert "validate(horizon=" in one_line(shifted.forecast(short, 500, draws=20))

    def warns(seed):
        with collect_warnings() as messages:
            fitted(series(seed, 30, 12), groups="unit").predict(long)
        return bool(messages)

    assert_usually(warns, False)


def test_the_command(tmp_path, capsys):
    ROWS.to_csv("rows.csv", index=False)
    command = ["fit", "rows.csv", "--formula", "y ~ x", "--method", "gls", "--unit", "unit"]
    assert main([*command, "--validate", "time", "--horizon", "9", "--out", "out"]) == 0
    assert "own pace" in capsys.readouterr().out
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(
        text in page for text in ("<h2>Held-out scores", "own pace", 'alt="Held-out totals"')
    )
    for flags, cause in (
        (["--validate", "--folds", "50"], "--folds, or"),
        (["--horizon", "9"], "need"),
    ):
        assert main([*command, *flags]) == 2
        assert cause in capsys.readouterr().err
