"""Forecasts, against a peer's figures, an ODE solver and paths simulated stay by stay."""

import datetime
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import mmlr_bayes as mb
from mmlr_bayes.chain.ahead import ChainDraws
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.cli import main
from mmlr_bayes.forecasting.totals import totals

from helpers import DATA, TABLE, WEATHER, assert_mean, gls, laplace, quietly
from stays import series
from trial import QUALITY, SCENARIOS, STAGES, TRUE, Truth, follow, solved, trial_model

# Rates of the heart-transplant data by the R package msm 1.7, with its forecasts from state 1.
CAV = mb.Environment(
    {
        (1, 2): 0.127874, (1, 4): 0.042485, (2, 1): 0.225101, (2, 3): 0.342594, (2, 4): 0.040268,
        (3, 2): 0.130624, (3, 4): 0.306458,
    },
    states=[1, 2, 3, 4],
)  # fmt: skip
PATIENTS = pd.DataFrame({"age": [52.5, 63.0, 71.2], "start": ["mild", "severe", "mild"]})
ALL_FITS = sorted(DATA.glob("fits-v*/*.nc"))


@cache
def transplants(lumps=False):
    rows = mb.simulate(CAV, [[1, 2, 5]], 1, n=900, start=[1, 2, 3] * 300, exact_entry=[4], seed=1)
    lumps = [1, 2, 3, 4] if lumps else None
    return quietly(mb.Model("y ~ 1", rows, CAV, exact_entry=[4], lumps=lumps).fit_gls)


# These tests share a worker, and so their fits.
pytestmark = pytest.mark.xdist_group("forecast")


def trial_fit(phases=1):
    return _trial_fit(phases)


@cache
def _trial_fit(phases):
    return quietly(quietly(trial_model, 1, "cost ~ treated + I(age - 65)", phases=phases).fit_gls)


def fitted_truth(fit):
    """Read a fit's estimates from its public members, as a truth to simulate from."""
    rates, beta = fit.rates_fit, fit.beta[STAGES].to_numpy()

    def table(**columns):
        return rates.at(**{"age": 65, "treated": 0} | columns).rates.to_numpy().clip(0)[:2]

    def log_ratio(**columns):
        return np.log((table(**columns) + 1e-300) / (table() + 1e-300))

    return Truth(
        table(), log_ratio(age=66), log_ratio(treated=1),
        lambda age, treated: np.column_stack([1 + 0 * age, treated, age - 65]) @ beta,
        fit.lumps()["estimate"].to_numpy(), rates._shapes,
    )  # fmt: skip


def estimates(future):
    time = future.time()["estimate"].unstack().loc[future.total().index, STAGES]
    return np.column_stack([future.total()["estimate"], time])


def test_msm_is_matched():
    fit, start = transplants(lumps=True), {"start": [1]}
    life = fit.forecast(start, np.inf).time()
    assert life["estimate"].to_numpy() == pytest.approx([8.81637, 2.22990, 1.74784, np.inf], 2e-5)
    future = fit.forecast(start, 10, discount=0.035)
    years, entries = [4.88522, 0.98300, 0.58220], [0.22128, 0.70074, 0.33677, 0.42555]
    assert future.time()["estimate"][:3].to_numpy() == pytest.approx(years, rel=2e-5)
    assert future.draws["entries"][0, 0, 0].to_numpy() == pytest.approx(entries, abs=1e-5)
    total = fit.beta.iloc[0] @ years + fit.lumps()["estimate"] @ entries
    assert future.total()["estimate"].item() == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("length", [1e-6, 0.3, 40, 1e4, 1e12, np.inf])
@pytest.mark.parametrize("discount", [0.0, 0.02])
def test_a_step_matches_the_matrix_exponential(length, discount):
    rates = np.array([[0, 30, 0.1, 1e-3], [20, 0, 0.5, 0], [0, 0.2, 0, 0.01], [0, 0, 0, 0]])
    generator = rates - np.diag(rates.sum(axis=1))
    chains, w = ChainDraws.of(Scheme(generator)), np.empty((3, 1, 0))
    first, killed = chains.first(np.arange(3), w[:, 0]), generator[:3, :3] - discount * np.eye(3)
    if np.isinf(length):
        found, expected = chains.run_forever(first, w, discount), np.linalg.inv(-killed)
    else:
        found = chains.run(first, w, np.full((3, 1), length), discount)
        block = np.block([[killed, np.eye(3)], [np.zeros((3, 6))]])
        expected = linalg.expm(block * min(length, 1e5))[:3, 3:]
        whole = -np.expm1(-discount * length) / discount if discount else length
        assert found.time.sum(axis=2) == pytest.approx(whole, rel=1e-8)
    assert found.time[:, 0, :3, 0] == pytest.approx(expected, rel=1e-7, abs=1e-12 * min(length, 1))


def test_it_agrees_with_predict_and_known_rates_give_exact_times():
    fit, new = gls("y ~ x1 + g"), TABLE[["x1", "g", "start"]][:40].assign(duration=7.0)
    new.loc[:9, "start"] = None
    future = fit.forecast(new, 7)
    assert future.total()["estimate"].item() == pytest.approx(fit.predict(new)["mean"].mean())
    time = future.time()
    assert (time["sd"] == 0).all()
    assert time["lower"].equals(time["upper"])
    assert "25% of the rows have no start state" in repr(future)
    one = fit.predict(new[10:11], interval="mean").iloc[0]
    found = fit.forecast(new[10:11], 7, draws=20_000).total().iloc[0]
    # A 2.5% point of 20,000 draws has a standard error of 0.02 sd.
    assert (found - one)[["lower", "upper"]].abs().max() < 0.08 * found["sd"]


def test_estimated_rates_widen_it_as_they_widen_predict():
    fit, new = trial_fit(), PATIENTS[:1].assign(treated=1, duration=8.0)
    one = fit.predict(new, interval="mean").iloc[0]
    found = fit.forecast(new, 8).total().iloc[0]
    assert found["estimate"] == pytest.approx(one["mean"])
    assert (found - one)[["lower", "upper"]].abs().max() < 0.4 * found["sd"]


@pytest.mark.parametrize(
    ("horizon", "discount", "speed"),
    [(10, 0.03, 0), (np.inf, 0, 0), (10, 0.03, 1), (np.inf, 0.03, 1), (np.inf, 0, 1), (3000, 0, 1)],
)
def test_four_digits(horizon, discount, speed):
    fit = trial_fit()
    future = fit.forecast(
        PATIENTS, horizon, discount=discount, scenarios=SCENARIOS, advance={"age": speed}, draws=20
    )
    truth, end = fitted_truth(fit), min(horizon, 150 if speed else 1500)
    expected = [
        np.mean([solved(truth, a, treated, s, end, discount, speed) for a, s in PATIENTS.values], 0)
        for treated in (0, 1)
    ]
    assert estimates(future) == pytest.approx(np.array(expected), rel=3e-5)
    whole = -np.expm1(-discount * horizon) / discount if discount else horizon
    assert future.time().loc["new", "estimate"].sum() == pytest.approx(whole, rel=3e-5)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(age > 66.3)", lambda age: age > 66.3),
        ("np.maximum(age - 66.3, 0)", lambda age: np.maximum(age - 66.3, 0)),
        ("np.sin(2 * np.pi * age)", lambda age: np.sin(2 * np.pi * age)),
    ],
)
def test_four_digits_through_jumps_kinks_and_cycles(term, values):
    rows = trial_fit().data
    rows["cost"] += 8 * values(rows["age"]) * rows["duration"]
    options = {"lumps": [("mild", "severe"), "dead"]}
    fit = quietly(mb.Model(f"cost ~ 1 + {term}", rows, trial_fit().rates_fit, **options).fit_gls)
    beta = fit.beta.to_numpy()
    truth = fitted_truth(trial_fit())._replace(
        drifts=lambda age, _: beta[0] + np.outer(values(age), beta[1]),
        lumps=fit.lumps()["estimate"].to_numpy(),
    )
    for age, start in PATIENTS.values:
        new = {"age": [age], "start": [start], "treated": [0]}
        found = estimates(fit.forecast(new, 16, advance={"age": 1}, draws=20))[0]
        expected = solved(truth, age, 0, start, 16, 0, breaks=[66.3 - age])
        assert found == pytest.approx(expected, rel=5e-5)


@pytest.mark.parametrize("phases", [1, 2])
@pytest.mark.parametrize(("horizon", "speed"), [(10, 0), (10, 1), (np.inf, 0), (np.inf, 1)])
def test_totals_match_simulated_paths(phases, horizon, speed):
    fit, count = trial_fit(phases), 30_000
    future = fit.forecast(
        PATIENTS.assign(treated=1), horizon, discount=0.03, advance={"age": speed}, draws=20
    )
    age, start = (np.resize(PATIENTS[name], count) for name in ("age", "start"))
    paths = follow(
        fitted_truth(fit), np.random.default_rng(1), age, 1 + 0 * age, 1 * (start == "severe"),
        min(horizon, 1e4), discount=0.03, speed=speed,
    )  # fmt: skip
    assert_mean(np.column_stack([paths.total, paths.time]), estimates(future)[0])


def test_each_draw_is_the_forecast_of_its_own_parameters():
    fit = trial_fit(2)
    options = {"discount": 0.03, "advance": {"age": 1}, "scenarios": SCENARIOS}
    future = fit.forecast(PATIENTS, np.inf, draws=300, **options)
    for draw in (0, 140, 299):
        alone = totals(future._cohort, future._source.draws.take(np.array([draw])), np.inf)
        own = alone.total[future._cohort.lines[:, 0], 0]
        assert future.draws["total"][0, draw].to_numpy() == pytest.approx(own, 1e-4)


def test_scenarios_share_their_draws():
    fit = trial_fit()
    scenarios = SCENARIOS | {"again": {"treated": [0, 0, 0]}}
    future = fit.forecast(PATIENTS, 10, scenarios=scenarios)
    gap, draws = future.total("usual"), future.draws
    assert (gap.loc["again"] == 0).all()
    assert (future.time("usual").loc["again"] == 0).all(axis=None)
    change = draws.sel(scenario="new") - draws.sel(scenario="usual")
    assert gap.loc["new", "sd"] == pytest.approx(float(change["total"].std(ddof=1)))
    years = (change["time"] * [1, 0.6, 0]).sum("state")
    found = future.total("usual", QUALITY, prob=0.5).loc["new", ["lower", "upper"]]
    assert found.to_numpy() == pytest.approx(np.quantile(years, [0.25, 0.75]))
    assert list(future.time().index.names) == ["scenario", "state"]
    assert future.total().equals(fit.forecast(PATIENTS, 10, scenarios=scenarios).total())
    assert not future.total().equals(
        fit.forecast(PATIENTS, 10, scenarios=scenarios, seed=2).total()
    )


def test_a_scenario_sets_the_start_and_leaves_the_rows_alone():
    rows = TABLE.rename(columns={"start": "from"})
    fit, new = gls("y ~ g", rows, start="from"), pd.DataFrame({"g": list("abb")})
    scenarios = {1: {"start": "wet"}, 2: {"from": "wet"}, 3: {"from": "wet", "g": "c"}}
    total = fit.forecast(new, 3, scenarios=scenarios).total()["estimate"]
    expected = fit.predict({"g": list("abbc"), "from": "wet", "duration": 3})["mean"]
    assert total.to_numpy() == pytest.approx([expected[:3].mean()] * 2 + [expected[3]])
    assert list(new) == ["g"]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "gamma", "tweedie"])
def test_every_family_with_an_offset_and_every_kind_of_fit(family):
    formula = "y ~ x + offset(np.log(beds))" if family != "gaussian" else "y ~ x + offset(beds)"
    rng = np.random.default_rng(1)
    table = {"x": rng.normal(size=300), "beds": rng.uniform(1, 3, 300)}
    rows = mb.simulate(
        WEATHER, [[0.2, 1], [0.3, 0.1]], 0.5, table, formula=formula, family=family, seed=1
    )
    options = {"power": 1.5} if family == "tweedie" else {}
    model, new = mb.Model(formula, rows, family=family, **options), rows[:5].drop(columns="end")
    new = new[["x", "beds", "start"]].assign(duration=4.0)
    fits = [quietly(model.fit_gls), laplace(model, likelihood="robust")]
    for fit in [*fits, quietly(model.fit_mle)] if family == "poisson" else fits:
        found = fit.forecast(new, 4).total().iloc[0]
        assert abs(found["estimate"] - fit.predict(new)["mean"].mean()) < 0.15 * found["sd"]


@pytest.mark.parametrize("path", ALL_FITS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_stored_fits_forecast_as_they_predict(path):
    fit = quietly(mb.load, path)
    names = fit._design.columns
    new = fit.data.drop(columns=[names.end, *names.sojourns], errors="ignore")
    new = new[new[names.start].isin(fit.environment.states)][:5].assign(**{names.duration: 2.0})
    found = fit.forecast(new, 2).total().iloc[0]
    assert abs(found["estimate"] - fit.predict(new)["mean"].mean()) < 0.25 * found["sd"]


def test_a_saved_fit_gives_the_same_forecast(tmp_path):
    fit = trial_fit(2)
    fit.save(tmp_path / "fit.nc")
    options = {"scenarios": SCENARIOS, "advance": {"age": 1}, "draws": 50}
    first, second = (
        f.forecast(PATIENTS, 5, **options) for f in (fit, mb.load(tmp_path / "fit.nc"))
    )
    assert first.draws.equals(second.draws)


def test_measured_sojourns_need_rates_and_carry_their_error():
    sojourns = {state: f"sojourn_{state}" for state in WEATHER.states}
    with pytest.raises(mb.InputError, match="needs the rates"):
        mb.Model("y ~ 1", TABLE, sojourns=sojourns).fit_gls().forecast(None, 3)
    fit = mb.Model("y ~ 1", TABLE, mb.estimate_rates(TABLE), sojourns=sojourns).fit_gls()
    assert (fit.forecast({"start": ["dry"]}, 3).time()["sd"] > 0.01).all()


def test_one_state_no_time_and_time_spans():
    fit = mb.Model("y ~ x1", TABLE, mb.Environment({}, states=["on"])).fit_gls()
    future = fit.forecast({"x1": [2.0]}, np.inf, discount=0.1, advance={"x1": 0.5})
    a, b = fit.beta["on"]
    assert future.total()["estimate"].item() == pytest.approx((a + 2 * b) / 0.1 + b * 50, 1e-4)
    assert (fit.forecast({"x1": [2.0]}, 0).total() == 0).all(axis=None)
    timed = gls("y ~ 1", time_unit="hours")
    assert timed.forecast(None, datetime.timedelta(days=1)).draws.equals(
        timed.forecast(None, 24).draws
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": -1}, "cannot be negative"),
        ({"horizon": "10"}, "one number"),
        ({"horizon": np.nan}, "one number"),
        ({"horizon": pd.Timedelta("3 days")}, "plain numbers"),
        ({"discount": 3}, r"Did you mean 3%\? Then write discount=0.03"),
        ({"discount": -0.03}, "zero or a positive"),
        ({"scenarios": {"a": {"treatd": 1}}}, "does not use.*Did you mean 'treated'"),
        ({"scenarios": {"a": {"duration": 1}}}, "horizon"),
        ({"scenarios": {"treated": 1}}, "must map each scenario"),
        ({"scenarios": {"a": {"treated": [1, 0]}}}, "scenario 'a'.*each of the 3 rows"),
        ({"scenarios": {"a": {"treated": pd.Series([1, 0, 1], [2, 1, 0])}}}, "own index"),
        ({"scenarios": {"a": {"treated": "yes"}}}, "must hold numbers"),
        ({"scenarios": {"a": {"treated": np.nan}}}, "missing"),
        ({"scenarios": {"a": {"treated": 0, "start": "mold"}}}, "Did you mean 'mild'"),
        ({"scenarios": {"a": {}}}, "no column 'treated'"),
        ({"advance": {"year": 1}}, "does not use"),
        ({"advance": ["age"]}, "must map each column"),
        ({"advance": {"age": -1}, "horizon": np.inf}, "does not converge"),
        ({"draws": 1}, "at least 2"),
        ({"new": PATIENTS[:0]}, "no rows"),
        ({"new": PATIENTS[["age"]]}, "needs the state in which each row starts"),
        ({"new": PATIENTS.assign(start=["mild", None, "mild"])}, "missing at row 1"),
        ({"new": PATIENTS.assign(age=1e5)}, "beyond all reason"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mb.InputError, match=message):
        trial_fit().forecast(**{"new": PATIENTS, "horizon": 5, "scenarios": SCENARIOS} | options)


def test_totals_that_do_not_converge():
    with pytest.raises(mb.InputError, match=r"does not converge.*'dry', 'wet'"):
        gls("y ~ 1").forecast(None, np.inf)
    future = transplants().forecast({"start": [1]}, np.inf)
    with pytest.raises(mb.InputError, match=r"does not converge.*time in 4"):
        future.total(values={1: 1, 2: 1, 3: 1, 4: 1})
    assert future.total(values={1: 1, 2: 1, 3: 1})["estimate"].item() == pytest.approx(12.794, 1e-4)
    rows = mb.simulate(WEATHER, [[0, 1], [0.5, 0.5]], 0.3, n=300, family="gamma", seed=1)
    growing = laplace(mb.Model("y ~ x1", rows, WEATHER, family="gamma"), likelihood="robust")
    new, options = {"x1": [0.0], "start": ["dry"]}, {"discount": 0.05, "draws": 50}
    assert (
        growing.forecast(new, np.inf, advance={"x1": 0.05}, **options)
        .total()
        .notna()
        .all(axis=None)
    )
    with pytest.raises(mb.InputError, match=r"does not converge.*larger discount"):
        growing.forecast(new, np.inf, advance={"x1": 0.15}, **options)


def test_other_refusals():
    future = trial_fit().forecast(PATIENTS, 5, scenarios=SCENARIOS)
    with pytest.raises(mb.InputError, match="Did you mean 'usual'"):
        future.total("usal")
    with pytest.raises(mb.InputError, match="no worth for 'severe'"):
        future.total(values={"mild": 1})
    with pytest.raises(mb.InputError, match="Did you mean 'severe'"):
        future.total(values={"mild": 1, "sever": 1})
    with pytest.raises(mb.InputError, match="labels"):
        gls("y ~ C(k)").forecast(None, 3, advance={"k": 1})
    with pytest.raises(mb.InputError, match="cannot follow 'k'"):
        gls("y ~ np.log(k)").forecast(None, 3, advance={"k": -1})
    with pytest.raises(mb.InputError, match="only for the noise"):
        gls("y ~ 1", noise="~ k").forecast(None, 3, scenarios={"a": {"k": 1}})


def test_the_printed_forecast():
    def shown(horizon, fit=None, new=PATIENTS, **options):
        future = (fit or trial_fit()).forecast(
            new, horizon, scenarios=SCENARIOS, draws=50, **options
        )
        return " ".join(repr(future).split())

    sound = shown(8, advance={"age": 1}, discount=0.03)
    assert sound.startswith("Expected total of cost over a time of 8, discounted at 3% estimate")
    assert "The difference from 'usual'" in sound
    assert "Note" not in sound
    assert "Warning" not in sound
    far = shown(50, advance={"age": 1})
    assert "followed for longer than" in far
    assert "'age' advances to 121.2, far outside" in far
    assert "before it dies away" in shown(np.inf)
    assert "yearly rate" in shown(3650, discount=0.03)
    assert "33.3% of the rows start in 'dead'" in shown(5, new=PATIENTS.replace("severe", "dead"))
    rows = trial_fit().data
    lumpless = mb.Model("cost ~ treated", rows, trial_fit().rates_fit, groups="patient")
    assert "lumps=" in shown(5, quietly(lumpless.fit_gls)).partition("Warning")[2]


def test_the_plot_ends_at_the_total_and_labels_stay_text():
    scenarios = {"<b>$a^$": {"treated": 0}, "new": {"treated": 1}}
    future = trial_fit().forecast(PATIENTS, 6, discount=0.03, scenarios=scenarios, draws=50)
    figure = future.plot()
    figure.draw_without_rendering()
    ends = [line.get_ydata()[-1] for line in figure.axes[0].lines]
    assert ends == pytest.approx(future.total()["estimate"].tolist())
    shares = np.array([panel.lines[0].get_ydata() for panel in figure.axes[1:]])
    assert shares[:, 0] == pytest.approx([2 / 3, 1 / 3, 0])
    assert shares.sum(axis=0) == pytest.approx(1)
    assert "<b>" not in future._repr_html_()
    life = transplants().forecast({"start": [1]}, np.inf, draws=20)
    assert life.plot().axes[0].lines[0].get_ydata()[-1] > 0.98 * life.total()["estimate"].item()


def test_trials_find_their_true_saving():
    usual, new = (
        np.mean([solved(TRUE, age, treated, start, 10, 0.03)[0] for age, start in PATIENTS.values])
        for treated in (0, 1)
    )
    options = {"discount": 0.03, "scenarios": SCENARIOS, "advance": {"age": 1}, "draws": 200}
    fits = [quietly(trial_model(seed).fit_gls) for seed in range(1, 5)]
    gaps = pd.concat(fit.forecast(PATIENTS, 10, **options).total("usual") for fit in fits)
    assert abs(gaps["estimate"].mean() - (new - usual)) < 4 * gaps["sd"].mean() / np.sqrt(4)


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = trial_fit()
    fit.save("fit.nc")
    PATIENTS.assign(duration=2, treated=0).to_csv("new.csv", index=False)
    command = "forecast fit.nc new.csv --horizon 10 --discount 0.03 --advance age=1 --draws 100"
    more = "--scenario usual --scenario new:treated=1,start=Mild --values mild=1,severe=0.6"
    assert main(f"{command} {more} --out f.csv --plot f.png".split()) == 0
    assert "The difference from 'usual'" in capsys.readouterr().out
    scenarios = {"usual": {"treated": 0}, "new": {"treated": 1, "start": "mild"}}
    future = fit.forecast(
        PATIENTS, 10, discount=0.03, advance={"age": 1}, scenarios=scenarios, draws=100
    )
    table = pd.read_csv("f.csv")
    gaps = table[table["baseline"] == "usual"].set_index("quantity")[list(future.total())]
    assert gaps.loc["total"].to_numpy() == pytest.approx(future.total("usual").iloc[0])
    assert gaps.loc["values"].to_numpy() == pytest.approx(future.total("usual", QUALITY).iloc[0])
    assert (tmp_path / "f.png").read_bytes()[1:4] == b"PNG"
    for flags, message in {
        "--discount 3": "Did you mean 3%? Then write --discount 0.03",
        "--horizon -1": "cannot be negative",
        "--scenario a:agee=3": "Did you mean 'age'",
        "--scenario a --scenario a": "twice",
        "--baseline b": "not among the scenarios",
        "--out new.csv": "is an input",
    }.items():
        assert main(f"{command} {flags}".split()) == 2
        assert message in capsys.readouterr().err
    assert main(["predict", "fit.nc", "new.csv", "--interval", "mean", "--out", "p.csv"]) == 0
    expected = fit.predict(pd.read_csv("new.csv"), interval="mean")
    assert pd.read_csv("p.csv")[list(expected)].to_numpy() == pytest.approx(expected.to_numpy())


def printed(fit, horizon, new=None, **options):
    return " ".join(repr(fit.forecast(new, horizon, draws=20, **options)).split())


def test_a_yearly_discount_on_days_is_noticed_at_any_horizon():
    def fit(scale, **options):
        env = mb.Environment({("well", "dead"): 0.1 / scale})
        dead = {"exact_entry": ["dead"]}
        rows = mb.simulate(env, [[1]], 1, n=50, duration=scale, start="well", seed=1, **dead)
        return quietly(mb.Model("y ~ 1", rows, env, **dead, **options).fit_gls)

    days = fit(365.25, time_unit="days")
    for horizon in (90, 3650, np.inf):
        text = printed(days, horizon, discount=0.03)
        assert "discounted at 3% in each unit of time (days)" in text
        assert "pass discount=8.214e-05" in text
        assert "yearly rate" not in printed(days, horizon, discount=0.03 / 365.25)
    assert "over a time of 90 (days)" in printed(days, 90)
    assert days.forecast(None, 90, draws=20).plot().axes[0].get_xlabel().endswith("(days)")
    assert "yearly rate" in printed(fit(365.25), np.inf, discount=0.03)
    for years in (fit(1), fit(1, time_unit="years")):
        assert "yearly rate" not in printed(years, np.inf, discount=0.03)


@pytest.mark.parametrize(
    ("formula", "covariates", "column", "pace"),
    [
        ("y ~ x", "~ I(time >= 3)", "time", 1),
        ("y ~ time", None, "time", 1),
        ("y ~ months", None, "months", 12),
        ("y ~ x", None, None, None),
    ],
)
def test_a_clock_that_stands_still_is_noticed(formula, covariates, column, pace):
    rows = series(1, 30, 8)
    rows["time"] -= rows.groupby("unit")["time"].transform("min")
    rows["months"] = 12 * rows["time"] + 7 * rows["unit"]
    rates = quietly(mb.estimate_rates, rows, covariates=covariates, unit="unit", time="time")
    fit, new = quietly(mb.Model(formula, rows, rates).fit_gls), rows[:1]
    text = printed(fit, 10, new)
    assert text.count("stands still") == (column is not None)
    if column:
        assert f"advance={{{column!r}: {pace}}}" in text
        for growth in (pace, 0):
            assert "stands still" not in printed(fit, 10, new, advance={column: growth})


def test_an_estimate_lies_within_its_limits_when_no_death_is_seen():
    allowed, states = [("dry", "wet"), ("wet", "dry"), ("wet", "dead")], ["dry", "wet", "dead"]
    rates = quietly(mb.estimate_rates, TABLE, states=states, allowed=allowed, exact_entry=["dead"])
    fit = quietly(mb.Model("y ~ 1", TABLE, rates).fit_gls)
    scenarios = {state: {"start": state} for state in states[:2]}
    future = fit.forecast(None, 10, scenarios=scenarios, draws=200)
    dead = future.time().loc["wet", "dead"]
    assert dead["estimate"] == dead["lower"] == 0
    drawn = future.draws["time"].sel(scenario="wet", state="dead")
    assert dead["upper"] == pytest.approx(drawn.quantile(0.975).item())
    alive = future.total(values={"dry": 1, "wet": 1})
    for table in (future.time(), future.time("dry"), future.total(), alive):
        assert table["estimate"].between(table["lower"], table["upper"]).all()
    for panel in future.plot().axes:
        for line, band in zip(panel.lines, panel.collections, strict=True):
            corners = band.get_paths()[0].vertices
            for time, value in line.get_xydata():
                limits = corners[corners[:, 0] == time, 1]
                assert limits.min() <= value <= limits.max()


def test_an_ending_that_was_never_seen_may_hold_any_time_for_life():
    env, dead = mb.Environment({("well", "dead"): 0.5}), {"exact_entry": ["dead", "lost"]}
    rows = mb.simulate(env, [[1]], 1, n=50, start="well", exact_entry=["dead"], seed=1)
    rates = quietly(mb.estimate_rates, rows, states=["well", "dead", "lost"], **dead)
    future = quietly(mb.Model("y ~ 1", rows, rates).fit_gls).forecast(None, np.inf, draws=20)
    lost = future.time().loc["as given", "lost"]
    assert lost[["estimate", "lower", "upper"]].tolist() == [0, 0, np.inf]
