"""Each check on data that should trip it, that should not, and that cannot tell; and its advice."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.checks import registry, sensitivity
from mmlr_bayes.checks.registry import crashed
from mmlr_bayes.errors import collect_warnings

from helpers import (
    ENV,
    FORMULA,
    WEATHER,
    alarms,
    assert_mean,
    assert_usually,
    gls,
    laplace,
    paper_model,
    quietly,
    shocked,
    simulated,
    weather_rows,
)

BETA = [[1, 5], [0.5, 2]]
ROWS = mb.simulate(WEATHER, BETA, 1, n=400, seed=1).assign(id=np.arange(400) // 8)


def finding(fit, check):
    *_, last = (found for found in fit.diagnose() if found.check == check)
    return last


def options_in(advice):
    """Read the options that a finding advises, as a user would copy them."""
    text = re.search(r"A model with (.*?)(?:, under .*)? may predict better.*validate", advice)[1]
    return eval(f"dict({text.replace(' and ', ', ')})")


@pytest.mark.parametrize("factor", [3600, 60, 24, 1 / 60])
@pytest.mark.parametrize("env", [WEATHER, None])
def test_rows_in_another_unit_of_time_are_named(factor, env):
    wrong = ROWS.index % 20 == 3
    data = ROWS.assign(duration=ROWS["duration"] * np.where(wrong, factor, 1))
    with collect_warnings() as messages:
        mb.Model("y ~ x1", data, env).fit_gls()
    (message,) = (text for text in messages if "another unit of time" in text)
    named = re.search(r"at rows ([\d, ]+) and (\d+) more", message)
    assert wrong[list(map(int, named[1].split(",")))].all()
    assert 10 <= 5 + int(named[2]) <= 20


def test_rows_that_are_truly_long_or_short_are_not():
    rng = np.random.default_rng(1)
    for beta, sigma in [(BETA, 1), (BETA, 30), ([[-1, 1.67], [1, 0]], 1)] * 10:
        duration = rng.lognormal(0, 2, 300)
        data = mb.simulate(WEATHER, beta, sigma, n=300, duration=duration, seed=rng)
        assert "units" not in [found.check for found in quietly(gls, "y ~ x1", data)._findings]


def test_groups_of_single_rows_warn_and_leave_the_dependence_check_on():
    data = shocked(1).assign(visit=np.arange(600) % 12).sample(frac=1, random_state=1)
    with collect_warnings() as messages:
        gls("y ~ x1", data, groups=["day", "visit"])
    assert "next to no dependence: there are 600 of them for 600 rows" in messages[0]
    assert re.search("too narrow.*Rows of one 'day' have like residuals", messages[1])
    assert finding(gls("y ~ x1", data, groups="day"), "groups").status == "ok"


def test_groups_that_split_what_moves_together_are_noticed():
    def noticed(seed):
        data = shocked(seed).assign(half=np.arange(600) % 2, third=np.arange(600) // 4)
        data["y"] += data["duration"] * np.random.default_rng(seed + 1).normal(0, 2, 50).repeat(12)
        halves, thirds = (
            quietly(gls, "y ~ x1", data, groups=groups).diagnose().details().split()
            for groups in (["day", "half"], "third")
        )
        warns = re.search(
            r"\[warning\] dependence: [^[]*one 'day'.*larger groups", " ".join(halves)
        )
        return bool(warns), "Neighbouring groups" in " ".join(thirds)

    assert_usually(noticed, (True, True))
    data = shocked(1)
    for rows, groups in ((data, "day"), (ROWS, "id")):
        assert "dependence" not in repr(
            gls("y ~ x1", rows, groups=groups).diagnose().table["check"]
        )


@pytest.mark.parametrize("check", ["balance", "calibration", "dependence", "rates"])
def test_few_rows_cannot_tell_and_many_can(check):
    def on_few(seed):
        found = finding(quietly(gls, "y ~ 1", weather_rows(seed)[:32]), check)
        return found.status, bool(re.search("cannot tell|too few to tell", found.message))

    assert_usually(on_few, ("note", True))
    assert_usually(lambda seed: finding(gls("y ~ 1", plain_rows(seed)), check).status, "ok")


def plain_rows(seed=1):
    return mb.simulate(WEATHER, [[1, 5]], 1, n=1000, duration=1, seed=seed)


@pytest.mark.parametrize("check", ["agreement", "speed"])
def test_loud_noise_hides_what_the_checks_of_an_exact_fit_look_for(check):
    def hidden(seed):
        loud = quietly(mb.Model(FORMULA, simulated(150, seed, sigma=60), ENV).fit_mle)
        return "cannot tell" in finding(loud, check).message

    assert_usually(hidden)
    assert_usually(lambda seed: finding(paper_model(600, seed).fit_mle(), check).status, "ok")


def test_what_was_fitted_to_pass_is_not_ok():
    data = plain_rows()
    for env in (None, mb.estimate_rates(data).environment):
        found = [f for f in mb.Model("y ~ 1", data, env).fit_gls().diagnose() if f.check == "rates"]
        assert {f.status for f in found} == {"note"}
        assert "fitted to the same rows" in found[-1].message
    robust = laplace(mb.Model("y ~ 1", data, WEATHER), likelihood="robust", max_memory=1e-9)
    assert finding(robust, "balance").status == "note"


def test_ends_of_long_rows_cannot_show_the_speed():
    def hidden(seed):
        data = mb.simulate(WEATHER, [[1, 5]], 1, n=500, duration=40, seed=seed)
        return "cannot tell" in finding(gls("y ~ 1", data), "rates").message

    assert_usually(hidden)


def test_wrong_rates_warn_only_if_they_are_wrong_enough():
    data = mb.simulate(WEATHER, [[1, 5]], 1, n=60_000, duration=1, seed=1)
    slight, gross = (
        finding(mb.Model("y ~ 1", data, mb.Environment(WEATHER.rates * k)).fit_gls(), "rates")
        for k in (1.06, 1.5)
    )
    assert (slight.status, gross.status) == ("note", "warning")
    assert "too little to matter" in slight.message
    assert "environment=None" in gross.advice
    assert "rates" not in alarms(mb.Model("y ~ 1", data).fit_gls())


def test_calibration_is_the_coverage_of_the_predicted_intervals():
    rng = np.random.default_rng(2)
    data = mb.simulate(WEATHER, [[1, 2]], 0, n=3000, seed=1)
    data["y"] += 3 * np.sqrt(data["duration"]) * (rng.gamma(4, 0.5, 3000) - 2)
    fit = gls("y ~ 1", data)
    found = finding(fit, "calibration")
    assert found.status == "note"  # The skew is certain, but the intervals hold what they should.
    said = re.search(r"hold (\d+)% and (\d+)% of 3,000 rows", found.message).groups()
    limits = [fit.predict(prob=prob) for prob in (0.5, 0.9)]
    held = [data["y"].between(table["lower"], table["upper"]).mean() for table in limits]
    assert_allclose(np.array(said, float) / 100, held, atol=0.015)
    # The same misfit can bias an exact fit.
    exact = finding(quietly(mb.Model("y ~ 1", data, WEATHER).fit_mle), "calibration")
    assert (exact.status, "fit('robust')" in exact.advice) == ("warning", True)


def steps():
    """Nothing is counted in one state, but the stays are far from exponential."""
    rng, n = np.random.default_rng(1), 1500
    stays = rng.lognormal(1, 1.6, (4 * n, 2)) * [1, 0.5]
    edges = np.append(0, np.cumsum(stays))
    times = np.arange(n + 1) * 4.0
    busy = np.interp(times, edges, np.append(0, np.cumsum(stays * [0, 1])))
    state = np.array(["idle", "busy"])[(np.searchsorted(edges, times, side="right") - 1) % 2]
    y = rng.poisson(30 * np.diff(busy) * rng.gamma(6, 1 / 6, n))
    return pd.DataFrame({"y": y, "duration": 4.0, "start": state[:-1], "end": state[1:]})


def noisier(by):
    data = mb.simulate(WEATHER, [[1, 2], [0.5, 0]], 0, n=1500, seed=1)
    sd = np.exp(data["x1"]) if by == "x1" else data["duration"]
    noise = 3 * sd * np.sqrt(data["duration"]) * np.random.default_rng(2).normal(size=1500)
    return data.assign(y=data["y"] + noise)


def overdispersed():
    return mb.simulate(WEATHER, [[1, 2], [0.3, 0]], 0.8, n=800, seed=1, family="negative_binomial")


@pytest.mark.parametrize(
    ("make", "formula", "family", "expected"),
    [
        (overdispersed, "y ~ x1", "poisson", {"family": "negative_binomial"}),
        (lambda: noisier("x1"), "y ~ x1", "gaussian", {"noise": "~ x1"}),
        (lambda: noisier("time"), "y ~ x1", "gaussian", {"noise": "~ np.log(duration)"}),
        (steps, "y ~ 1", "negative_binomial", {"inactive": ["idle"]}),
    ],
)
def test_the_advice_on_calibration_helps_when_it_is_followed(make, formula, family, expected):
    data = make()

    def judged(**options):
        model = mb.Model(formula, data, **{"family": family} | options)
        return finding(laplace(model, likelihood="robust", max_memory=1e-9), "calibration")

    before = judged()
    assert (before.status, options_in(before.advice)) == ("warning", expected)
    assert judged(**expected).status != "warning"


def test_no_option_is_advised_where_none_helps():
    def judged(seed):
        data = plain_rows(seed)
        data["y"] += np.resize([30, *[0] * 9, -30, *[0] * 9], 1000)  # Alike in every kind of row.
        found = finding(gls("y ~ 1", data), "calibration")
        return found.status, found.advice[:15]

    assert_usually(judged, ("warning", "No other family"))


def test_the_plot_marks_where_the_curve_leaves_the_band():
    def marked(power, seed):
        rows = weather_rows(seed).eval(f"y = y ** {power}")
        panel = quietly(gls, "y ~ x1", rows).plot_predictive().axes[1]
        outside = "outside" in panel.get_title()
        assert any(line.get_marker() == "o" for line in panel.lines) == outside
        return outside

    assert_usually(lambda seed: [marked(power, seed) for power in (1, 3)], [False, True])


LIFE = mb.Environment({("well", "ill"): 0.4, ("well", "dead"): 0.2, ("ill", "dead"): 0.6})


def cohort(n, duration, seed, **options):
    start = np.resize(["well", "ill"], n) if duration < 9 else "well"
    return mb.simulate(LIFE, [[1, 2]], 3, n=n, duration=duration, start=start, seed=seed, **options)


@pytest.mark.parametrize("death", [{"exact_entry": ["dead"]}, {"inactive": ["dead"]}])
def test_the_dead_make_no_noise(death):
    model = mb.Model("y ~ 1", cohort(4000, 2, 1, **death), LIFE, **death)
    fit = model.fit_gls("variance")
    row = fit.summary().loc["sigma"]
    assert abs(row["estimate"] - 3) < 4 * row["sd"]
    life = cohort(20_000, 40, 2, **death)
    living = life["sojourn_well"] + life["sojourn_ill"]
    noise = life["y"] - life["sojourn_well"] - 2 * life["sojourn_ill"]
    assert_mean((noise**2 / living).to_numpy(), 9)
    new = pd.DataFrame({"start": ["well", "dead"], "duration": 40})
    limits = fit.predict(new, 0.8)
    assert (limits.loc[1] == 0).all()
    # The fit's own error, and that of 2,000 draws, come to about a point on each share.
    shares = [(life["y"] < limits.loc[0, end]).mean() for end in ("lower", "upper")]
    assert_allclose(shares, [0.1, 0.9], atol=0.04)


def test_an_exact_fit_says_when_it_approximates_hidden_deaths():
    data = cohort(900, 2, 1, inactive=["dead"])
    few, many = (mb.Model("y ~ 1", rows, LIFE, inactive=["dead"]) for rows in (data[:150], data))
    assert finding(quietly(few.fit_mle), "deaths").status == "note"
    with pytest.warns(mb.MMLRWarning, match="unseen entry to 'dead'"):
        many.fit_mle()
    assert many._fitter.decide("auto", True, 1000)[0].name == "robust"
    seen = mb.Model("y ~ 1", cohort(900, 2, 1, exact_entry=["dead"]), LIFE, exact_entry=["dead"])
    assert "deaths" not in [found.check for found in seen.fit_mle().diagnose()]


@pytest.mark.parametrize("likelihood", ["exact", "moments"])
def test_the_built_model_stops_the_noise_as_the_likelihood_does(likelihood):
    model = mb.Model("y ~ 1", cohort(40, 2, 1, inactive=["dead"]), LIFE, inactive=["dead"])
    built, chosen = model.build(likelihood), model._fitter.choose(likelihood, True)
    logp = built.compile_logp(built["y"], mode="FAST_COMPILE")
    point = np.array([1.0, 2, 1])
    value, gradient = chosen.objective(point)
    assert_allclose(logp({"beta": point[None, :2], "sigma_log__": point[2]}), value)
    rises = [chosen.objective(point + step)[0] - value for step in 1e-6 * np.eye(3)]
    assert_allclose(gradient, np.divide(rises, 1e-6), rtol=1e-3)


@pytest.mark.parametrize("check", ["agreement", "noise"])
def test_a_check_that_crashes_is_a_warning(check, monkeypatch):
    def crash():
        raise AttributeError("broken")

    broken = [each._replace(run=crash) if each.name == check else each for each in registry.CHECKS]
    monkeypatch.setattr(registry, "CHECKS", broken)
    model = mb.Model("y ~ x1", ROWS, WEATHER)
    with pytest.raises(AttributeError, match="broken"):  # In the tests, that is.
        laplace(model, likelihood="auto")
    monkeypatch.setattr(registry, "crashed", crashed)
    fit = laplace(model)
    assert (finding(fit, check).status, fit.diagnose().ok) == ("warning", False)
    assert fit.summary().loc["sigma", "lower"] > 0
    if check == "agreement":
        chosen = laplace(model, likelihood="auto")
        assert chosen.likelihood == "robust"
        assert "could not be run" in finding(chosen, "auto").message


def test_a_sensitivity_that_was_not_measured_is_not_ok(monkeypatch):
    fit = laplace(mb.Model("y ~ 1", ROWS, WEATHER))
    monkeypatch.setattr(sensitivity, "power_sensitivity", lambda *_: np.array([0, np.nan, 1]))
    assert fit.prior_sensitivity()["diagnosis"].to_list()[:2] == ["ok", "could not be measured"]


def test_a_few_short_rows_that_differ_are_named_and_prove_no_fixed_amount():
    def judged(short, seed=1):
        table = {"duration": np.where(short, 1, 3)}
        rows = mb.simulate(WEATHER, [[1, 5]], 1, table, seed=seed)
        return finding(gls("y ~ 1", rows.assign(y=rows["y"] - 4 * short)), "mean")

    few = judged(np.arange(2000) % 20 == 7)
    assert "100 rows whose length is unlike the others' (rows 7, 27," in few.message
    assert (few.status, "fixed amount" in str(few)) == ("note", False)
    assert_usually(lambda seed: "fixed amount" in judged(np.arange(2000) % 2 == 0, seed).message)


def test_noise_that_is_most_of_the_variance_is_no_upper_limit():
    rows = mb.simulate(WEATHER, [[1, 1.5]], 3, n=500, seed=1)
    rows.loc[0, "y"] += 300
    fit = laplace(mb.Model("y ~ 1", rows, WEATHER), likelihood="robust")
    assert "upper limit" not in repr(fit)
    assert fit.summary().loc["sigma", "lower"] > 0


def test_advice_on_the_noise_wins_on_held_out_rows_and_a_wrong_shape_is_not_close_enough():
    rows = mb.simulate(WEATHER, [[0, 1.5]], 1, n=1500, seed=1, family="gamma")
    model = mb.Model("y ~ 1", rows, WEATHER)
    found = finding(fit := model.fit_gls(), "calibration")
    assert "close enough" not in found.message
    better = laplace(model.update(**found.remedy), **found.refit)
    assert "gamma)] predicts best" in repr(mb.compare(fit, better).validate(folds=2))
