"""Amounts at jumps: their counts, their estimate, and the check that finds them missing."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from test_memory import FACTOR, MOVING, STAY, true_spans

import mmlr_bayes as mb
from mmlr_bayes.chain.jumps import ANY, jump_marks
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.tallies import sample_tallies, tally_cov, tally_mean
from mmlr_bayes.checks.calibration import _bearing
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.cli import main
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.findings import Finding
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.likelihood.sojourns import posterior_sojourns

from helpers import WEATHER, assert_mean, assert_usually, laplace, quietly, true_sojourns
from stays import DRIFTS, MEANS, MORTAL, STATES, exponential, hide, patients, series

LUMPS, AMOUNTS = [("mid", "high"), "dead"], np.array([6, 15])
CHAIN = mb.Environment(np.vstack([2.5 * MORTAL / MEANS[:, None], np.zeros(4)]), [*STATES, "dead"])
ENDS = {"exact_entry": ["dead"], "groups": "unit"}
MARKS = jump_marks([(1, 2), (ANY, 1), (2, 3), (ANY, 3)], 4)


def residual_stay(rng, state):
    """Draw what is left of a stay at a random moment, which is where the model starts a run."""
    late = rng.random(len(state)) < MOVING / (MOVING + FACTOR)
    second = rng.exponential(size=len(state)) * (1 + MOVING) / (FACTOR + MOVING)
    return np.where(late, second, STAY(rng, state))


@pytest.mark.parametrize("stay", [exponential, STAY], ids=["one phase", "two phases"])
def test_counts_and_their_covariances_match_simulated_paths(stay):
    rows = series(
        1,
        5000,
        4,
        stay,
        jumps=MORTAL,
        lengths=(2, 8),
        first=residual_stay if stay is STAY else None,
    )
    rows = hide(rows, 0.3, 1, "unwell", STATES[1:])
    spans = true_spans(rows, MORTAL, ((3,), (("unwell", (1, 2)),)), phases=stay is STAY)
    true = np.column_stack(
        [
            true_sojourns(rows), np.zeros(len(rows)), rows["jumps_mid_high"],
            rows.filter(regex="jumps_.*_mid").sum(axis=1), rows["jumps_high_dead"],
            rows["end"] == "dead",
        ]
    )  # fmt: skip
    miss = true - tally_mean(spans, MARKS)
    squares = miss[:, :, None] * miss[:, None] - tally_cov(spans, MARKS)
    for end in ("low", "unwell", "dead"):
        for values in (miss, squares.reshape(len(rows), -1)):
            chosen = (rows["end"] == end).to_numpy()
            sums = pd.DataFrame(values[chosen]).groupby(rows["unit"][chosen].to_numpy()).sum()
            assert_mean(sums.to_numpy().round(9), 0)
    some = spans.take(np.flatnonzero(rows["end"].isin(["dead", "unwell"]))[:6])
    drawn = sample_tallies(some, MARKS, np.random.default_rng(1), 20_000)[0]
    assert_mean(drawn, tally_mean(some, MARKS).round(12))


def test_every_route_gives_the_same_counts():
    """A chain in a line has no eigenvectors to use, and covariates give each row its own."""
    env = mb.Environment({(0, 1): 0.5, (1, 2): 0.5, (2, 3): 0.5})
    rows = mb.simulate(env, [[1, 2, 3, 4]], 1, n=200, start=0, duration=3, seed=1)
    counts = mb.Model(
        "y ~ 1",
        rows.assign(end=rows["end"].mask(rows.index < 100)),
        env,
        lumps=[(1, 2)],
        shared="Intercept",
    )._design.rows.counts
    assert_allclose(counts[:100, 0], special.gammainc(2, 1.5))
    assert_allclose(counts[100:, 0], rows["end"][100:] >= 2, atol=1e-9)
    spans = mb.Model("y ~ 1", patients(1, 40), CHAIN, **ENDS)._design.rows.spans
    apart = replace(spans.scheme, slopes=np.zeros((1, 4, 4)))
    each = Spans.under(
        apart, spans.duration, spans.start, spans.end, np.arange(len(spans))[:, None] * 1.0
    )
    assert_allclose(tally_cov(each, MARKS), tally_cov(spans, MARKS), atol=1e-6)


@pytest.fixture(scope="module")
def rows():
    return patients(1)


def assert_near(table, truth):
    assert (np.abs(table["estimate"].to_numpy() - truth) < 4 * table["sd"].to_numpy()).all(), table


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_drifts_and_lumps_are_recovered_and_saved(rows, family, tmp_path):
    model = mb.Model("y ~ 1", rows, lumps=LUMPS, family=family, **ENDS)
    post = laplace(model, likelihood="auto", draws=200)
    assert post.likelihood == "robust"
    new = pd.DataFrame({"start": ["low"], "duration": 4.0})
    for fit in (post, quietly(model.fit_gls)):
        assert list(fit.lumps().index) == ["mid -> high", "dead"]
        assert_near(fit.lumps(), AMOUNTS)
        assert_near(fit.effects().loc[STATES], DRIFTS)
        fit.save(tmp_path / "fit.nc")
        assert mb.load(tmp_path / "fit.nc").lumps().equals(fit.lumps())

    def mean_check(seed):
        fit = post
        if seed != 1:
            other = mb.Model("y ~ 1", patients(seed), lumps=LUMPS, family=family, **ENDS)
            fit = laplace(other, likelihood="robust", draws=200)
        return [f.status for f in fit._findings if f.check == "mean"]

    assert_usually(mean_check, ["ok"])
    truth = mb.simulate(
        CHAIN, [DRIFTS], 0, n=40_000, start="low", duration=4, exact_entry=["dead"],
        lumps=dict(zip(LUMPS, AMOUNTS, strict=True)), seed=1,
    )["y"]  # fmt: skip
    limits = post.predict(new, 0.9999, interval="mean").iloc[0]
    assert limits["lower"] < truth.mean() < limits["upper"]
    assert_mean(
        post.predict_draws(new.iloc[[0] * 10]).mean("obs").to_numpy().ravel(), limits["mean"]
    )
    assert list(quietly(post.to_datatree, 5, rows=[0])["posterior"]["jump"]) == [
        "mid -> high",
        "dead",
    ]


def test_the_variance_split_counts_the_randomness_of_the_lumps():
    data = patients(2, noise="gaussian")
    fit = mb.Model("y ~ 1", data, CHAIN, lumps=LUMPS, **ENDS).fit_gls("variance")
    time = fit._design.rows.weight_time
    split, squares = fit._split(0.9999), fit.residuals**2 / time
    noise = np.mean(data["duration"] / time)
    assert split.loc["noise", "lower"] < noise < split.loc["noise", "upper"]
    assert_mean(squares.to_numpy(), split.loc["total", "estimate"])


def test_lumps_work_with_phases_and_covariates():
    data = patients(3, 150).assign(age=lambda d: d["unit"] % 2, y=lambda d: d["y"].round())
    rates = mb.estimate_rates(
        data, phases=2, unit="unit", covariates={("low", "mid"): "~ age"}, exact_entry=["dead"]
    )
    model = mb.Model("y ~ 1", data, rates, lumps=LUMPS, family="negative_binomial", groups="unit")
    assert_near(laplace(model, likelihood="robust", draws=100).lumps(), AMOUNTS)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_exact_likelihood_takes_a_lump_that_is_seen(family):
    data = patients(4, 120, lumps=(0, 15), noise=family)
    model = mb.Model("y ~ 1", data, CHAIN, lumps=["dead"], family=family, exact_entry=["dead"])
    fit = quietly(model.fit_mle)
    assert_near(fit.lumps(), 15)
    exact, point = Exact(model._design.rows), fit._estimate.free + 0.05
    assert_allclose(
        exact.objective(point)[1],
        central_differences(lambda p: exact.objective(p)[0], point),
        rtol=2e-3,
        atol=2e-2,
    )
    built, theta = model.build(), model._design.layout.constrain(point)
    values = {"beta": theta[:3][None], "lump": theta[3:4], "sigma_log__": point[4]}
    logp = built.compile_logp(built["y"], mode="FAST_COMPILE")(values)
    assert_allclose(logp, exact.objective(point)[0])
    with pytest.raises(mb.InputError, match=r"not built for a lump.*mid -> high.*robust"):
        mb.Model("y ~ 1", data, CHAIN, lumps=LUMPS, family=family, exact_entry=["dead"]).fit()


@pytest.mark.parametrize("env", [CHAIN, None], ids=["with rates", "without"])
def test_measured_sojourns_take_a_lump_that_is_seen(env):
    data = patients(4, 120, lumps=(0, 15), noise="gaussian").assign(sojourn_dead=0.0)
    times = {state: f"sojourn_{state}" for state in CHAIN.states}
    fit = mb.Model(
        "y ~ 1", data, env, sojourns=times, lumps=["dead"], exact_entry=["dead"]
    ).fit_mle()
    design = np.column_stack([true_sojourns(data)[:, :3], data["end"] == "dead", data["y"]])
    design /= np.sqrt(data[["duration"]].to_numpy())
    expected = np.linalg.lstsq(design[:, :4], design[:, 4], rcond=None)[0]
    assert_allclose(fit.lumps()["estimate"], expected[3], rtol=1e-5)
    assert_allclose(fit.predict(data[:20])["mean"], (data["y"] - fit.residuals)[:20])


def central_differences(function, point, step=1e-4):
    return [
        (function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))
    ]


@pytest.mark.parametrize("family", ["gaussian", "gamma", "tweedie"])
def test_sojourns_given_the_response_allow_for_hidden_lumps(rows, family):
    lumps, power = [("mid", "high"), ("high", "dead")], 1.4 if family == "tweedie" else None
    model = mb.Model("y ~ 1", rows, CHAIN, lumps=lumps, family=family, power=power, **ENDS)
    every = model._design.rows
    few = every.take([np.flatnonzero(rows["end"] == end)[0] for end in ("mid", "dead")])
    few = replace(few, y=np.array([12.0, 22.0]))
    means = np.append(DRIFTS, AMOUNTS)
    theta = np.append(means, 1.0) if family == "gaussian" else np.append(np.log(means), 0.2)
    rng = np.random.default_rng(1)
    drawn, approximate = posterior_sojourns(few, np.tile(theta, (1500, 1)), rng)
    assert not approximate
    paths = few.sample_tallies(rng, 400_000)
    weights = special.softmax(few.layout.family.logpdf(few.y, *few.given(theta, paths)), axis=0)
    gap = drawn.mean(axis=0) - np.einsum("dn,dnm->nm", weights, paths[..., :4])
    error = drawn.std(axis=0) * np.sqrt(1 / len(drawn) + np.sum(weights**2, axis=0))[:, None]
    error += few.duration[:, None] / len(drawn)  # No draw may have visited a rare state.
    assert (np.abs(gap) <= 4.5 * error).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lumps": ["daed"]}, "Did you mean 'dead'"),
        ({"lumps": ("mid", "high")}, "no list"),
        ({"lumps": {"dead": 15}}, "no list"),
        ({"lumps": ["dead", "dead"]}, "twice"),
        ({"lumps": [("mid", "mid")]}, "two different states"),
        ({"lumps": [("dead", "low")]}, "No row can have a jump for the lump 'dead -> low'"),
        (
            {"lumps": ["high", ("mid", "high"), ("low", "high")]},
            "cannot tell the lump 'low -> high' from the other lumps",
        ),
        (
            {"lumps": LUMPS, "sojourns": {s: f"sojourn_{s}" for s in CHAIN.states}},
            "measured sojourns.*mid -> high",
        ),
    ],
)
def test_bad_lumps_are_refused(rows, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model("y ~ 1", rows.assign(sojourn_dead=0.0), CHAIN, **ENDS, **options)


def test_a_lump_that_long_rows_hardly_tell_from_the_drifts_is_named():
    data = mb.simulate(WEATHER, [[1, 5]], 1, n=300, seed=1, duration=100)
    with pytest.raises(mb.InputError, match="cannot tell the lump 'wet' from the drifts"):
        mb.Model("y ~ 1", data, WEATHER, lumps=["wet"], start=None, end=None, shared="Intercept")
    with pytest.warns(mb.MMLRWarning, match="hardly tell the lump 'wet' from the drifts"):
        mb.Model("y ~ 1", data, WEATHER, lumps=["wet"]).fit_gls()


def mean_finding(data, formula="y ~ 1", env=None, **options):
    fit = quietly(lambda: mb.Model(formula, data, env, **ENDS | options).fit_gls())
    (finding,) = run_named(fit._finished_case(), "mean")
    return finding, fit


def test_the_mean_check_names_omitted_lumps_and_the_moves_of_a_refit(rows):
    finding, fit = mean_finding(rows)
    assert finding.status == "warning"
    advised = eval(re.search(r"lumps=(\[.*\])", finding.advice)[1])
    # Nearly every entry to "high" is from "mid", so the rows may not tell those two apart.
    assert set(advised) in (set(LUMPS), {"high", "dead"})
    again, mended = mean_finding(rows, lumps=advised)
    assert_usually(
        lambda seed: (again if seed == 1 else mean_finding(patients(seed), lumps=advised)[0])[1],
        "ok",
    )
    moves = (mended.effects() - fit.effects())["estimate"][STATES]
    said = {state: float(move) for state, move in re.findall(r"'(\w+)' by (\S+)", finding.message)}
    assert_allclose(pd.Series(said)[STATES], moves, rtol=0.06)


def test_a_posterior_warns_of_a_lump_and_does_not_call_its_coefficients_safe(rows):
    model = mb.Model("y ~ 1", rows[:1500], family="gamma", **ENDS)
    with collect_warnings() as said:
        model.fit("robust", method="laplace", draws=100, seed=1)
    assert any("at each entry to 'dead'" in message for message in said)
    rows = model._design.rows
    found = {
        status: [Finding("mean", status, ""), Finding("memory", "ok", "")]
        for status in ("ok", "note")
    }
    assert "do not rest" in _bearing(rows, found["ok"])
    assert "mean check has not passed" in _bearing(rows, found["note"])


def test_the_mean_check_names_a_fixed_amount_and_a_wrong_formula():
    def sound(seed):
        return mb.simulate(WEATHER, [[3, 8], [1, 1]], 1, n=1500, seed=seed)

    data = sound(1)
    plain = {"formula": "y ~ x1", "env": WEATHER, "exact_entry": None, "groups": None}
    assert_usually(lambda seed: mean_finding(sound(seed), **plain)[0].status, "ok")
    assert "too few" in mean_finding(data[:40], **plain)[0].message
    fee = data.assign(y=data["y"] + 4)
    finding = mean_finding(fee, **plain)[0]
    assert finding.status == "warning"
    amount = float(re.search(r"fixed amount of about (\d+\.?\d*)", finding.message)[1])
    assert "shared=['I(1 / duration)']" in finding.advice
    mended = plain | {"formula": "y ~ x1 + I(1 / duration)", "shared": ["I(1 / duration)"]}
    refit = mean_finding(fee, **mended)[1].summary().loc["beta[I(1 / duration)]"]
    assert abs(amount - 4) < 4 * refit["sd"]
    assert_usually(lambda seed: mean_finding(sound(seed).eval("y = y + 4"), **mended)[0][1], "ok")


def test_one_very_short_row_does_not_hide_a_fixed_amount():
    table = {"duration": np.append(1e-5, np.linspace(0.5, 6, 1500))}
    rows = mb.simulate(WEATHER, [[3, 8]], 1, table, seed=1).eval("y = y + 8")
    finding = mean_finding(rows, "y ~ 1", WEATHER, exact_entry=None, groups=None)[0]
    assert (finding.status, "a fixed amount of about" in finding.message) == ("warning", True)


def test_two_weightings_disagree_under_a_wrong_form():
    def judged(formula, seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 3, 4000)
        data = pd.DataFrame({"x": x, "duration": 1.0, "y": (1 + x**3) * rng.gamma(10, 0.1, 4000)})
        return mean_finding(data, formula, mb.Environment([[0]]), exact_entry=None, groups=None)[0]

    finding = judged("y ~ x", 1)
    assert (finding.status, "how the rows are weighted" in finding.message) == ("warning", True)
    assert_usually(lambda seed: judged("y ~ I(x**3)", seed).status != "warning")


def test_the_command_line_simulates_and_fits_lumps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    WEATHER.rates.to_csv("rates.csv")
    pd.DataFrame([[1, 5]], ["Intercept"], WEATHER.states).to_csv("beta.csv")
    simulate = ["simulate", "--rates", "rates.csv", "--beta", "beta.csv", "--seed", "1"]
    assert main([*simulate, "--rows", "6000", "--lumps", "dry:wet=9", "--out", "rows.csv"]) == 0
    fit = ["fit", "rows.csv", "--formula", "y ~ 1", "--rates", "rates.csv", "--method", "gls"]
    assert main(fit) == 0
    assert re.search(r"with:\s+--lumps\s+'dry':'wet'", capsys.readouterr().out)
    assert main([*fit, "--lumps", "dry:wet", "--out", "out"]) == 0
    assert_near(mb.load("out/fit.nc").lumps(), 9)
    assert "The lumps" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_short_rows_that_end_in_death_do_not_unbalance_the_variance():
    env = mb.Environment({("well", "dead"): 0.3})
    options = {"exact_entry": ["dead"], "family": "tweedie", "power": 1.4}
    durations = np.append(np.ones(1500), np.full(3, 1e-4))
    rows = mb.simulate(
        env, [[1]], 1.2, n=1503, duration=durations, start="well", lumps={"dead": 15}, seed=1,
        **options,
    )  # fmt: skip
    rows.loc[1500:, ["end", "y"]] = "dead", 0.0  # So short a row almost surely has no amount.
    post = laplace(mb.Model("y ~ 1", rows, env, lumps=["dead"], **options), likelihood="robust")
    gls = quietly(mb.Model("y ~ 1", rows, env, lumps=["dead"], **options).fit_gls)
    assert post.variance_split().loc["total", "estimate"] == pytest.approx(gls.sigma**2, rel=0.35)


def test_a_bend_that_looks_like_a_fixed_amount_is_named_and_its_remedy_works():
    formula = "y ~ x + I(x**2)"

    def judged(text, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=2000)
        table = {"x": x, "duration": rng.uniform(1, 2, 2000) * (1 + 3 * np.exp(-(x**2)))}
        rows = mb.simulate(WEATHER, [[1, 6], [1, 1], [1, 1]], 1, table, formula=formula, seed=rng)
        return mean_finding(rows, text, WEATHER, exact_entry=None, groups=None)[0]

    straight = judged("y ~ x", 1)
    assert (straight.status, straight.advice) == ("warning", "Add I(x**2) to the formula.")
    assert_usually(lambda seed: judged(formula, seed).status, "ok")
