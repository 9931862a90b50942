"""Exact entries, censored ends, inactive states and covariates on the rates."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import mmlr_bayes as mb
from mmlr_bayes.chain.paths import sample_paths
from mmlr_bayes.cli import main
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.likelihood.exact import Exact

import reference
from helpers import (
    alarms,
    assert_mean,
    assert_recovers,
    assert_same_posterior,
    assert_usually,
    laplace,
    nuts,
    quietly,
    short_fit,
)

RATES = {("well", "ill"): 0.4, ("ill", "well"): 0.3, ("well", "dead"): 0.1, ("ill", "dead"): 0.5}
LIFE = mb.Environment(RATES)
REPAIRED = mb.Environment(RATES | {("dead", "well"): 1.5})
DEAD, UNSURE = {"exact_entry": ["dead"]}, {"censored": {"alive": ["well", "ill"]}}
BETA = np.array([[1, 3], [0.3, -0.2]])


def patients(n, seed, *, slope=0.0, family="gaussian", sigma=0.5):
    """Age multiplies the rate of falling ill. A fifth of the living ends are uncertain."""
    rng, parts = np.random.default_rng(seed), []
    for age in (-1, 0, 1):
        env = mb.Environment(RATES | {("well", "ill"): 0.4 * np.exp(slope * age)})
        start = rng.choice(["well", "ill"], n // 3)
        options = {"n": n // 3, "duration": 2, "start": start, "family": family, "seed": rng}
        parts.append(mb.simulate(env, BETA, sigma, **options, **DEAD).assign(age=age))
    data = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=1, ignore_index=True)
    unsure = (data["end"] != "dead") & (rng.random(len(data)) < 0.2)
    return data.assign(end=data["end"].astype(object).mask(unsure, "alive"))


@cache
def brute_force(env, start):
    """Walk until time 2 or an entry to the last state; return the sojourns and the last states."""
    rng, q, n = np.random.default_rng(1), reference.generator(env), 1_500_000
    state, sojourns, going = np.full(n, start), np.zeros((n, 3)), np.arange(n)
    while len(going):
        left, exits = 2 - sojourns[going].sum(axis=1), -q.diagonal()[state[going]]
        stay = rng.exponential(1 / exits)
        sojourns[going, state[going]] += np.minimum(stay, left)
        going, exits = going[stay < left], exits[stay < left]
        bars = np.maximum(q, 0).cumsum(axis=1)[state[going]]
        state[going] = (bars < (rng.random(len(going)) * exits)[:, None]).sum(axis=1)
        going = going[state[going] != 2]
    return sojourns, state


@pytest.mark.parametrize(("env", "start"), [(LIFE, 0), (LIFE, 1), (REPAIRED, 0), (REPAIRED, 2)])
@pytest.mark.parametrize("end", ["dead", "alive", "ill"])
def test_moments_paths_and_densities_match_brute_force(env, start, end):
    sojourns, last = brute_force(env, start)
    time = 1.5 if end == "dead" else 2
    # Entries within a hundredth of the time stand for those at it.
    kept = np.abs(sojourns.sum(axis=1) - time) < 0.015
    kept &= np.isin(last, {"dead": [2], "alive": [0, 1], "ill": [1]}[end])
    paths = sojourns[kept][:50_000]
    paths *= time / paths.sum(axis=1, keepdims=True)
    y = np.linspace(1, 8, 5)
    data = {"y": y, "duration": time, "start": env.states[start], "end": end}
    inactive = None if start == 2 else ["dead"]
    rows = mb.Model(
        "y ~ 1", pd.DataFrame(data), env, **DEAD, **UNSURE, inactive=inactive
    )._design.rows
    mean, cov = rows.spans.mean[0], rows.spans.cov[0]
    for draws in (
        paths,
        sample_paths(rows.spans.take([0]), np.random.default_rng(2), 20_000)[0][:, 0],
    ):
        assert_mean(draws, mean)
        assert_mean((draws - mean)[:, :, None] * (draws - mean)[:, None], cov)
    theta = np.append([1, 4, 2][: rows.layout.beta.stop], 0.5)
    densities = stats.norm.pdf(y, (paths @ [1, 4, 2])[:, None], 0.5 * time**0.5)
    assert_mean(densities, np.exp(Exact(rows).pointwise(theta[None])[0]))


@pytest.mark.parametrize("env", [LIFE, REPAIRED])
def test_simulate_stops_rows_at_an_entry(env):
    data = mb.simulate(env, [[1, 3, 9]], 0, n=20_000, duration=2, start="well", seed=1, **DEAD)
    sojourns, last = brute_force(env, 0)
    assert_mean(data.filter(like="sojourn_").to_numpy(), sojourns.mean(axis=0))
    assert_mean((data[["end"]] == "dead").to_numpy(float), np.mean(last == 2))
    assert_allclose(data["duration"], data.filter(like="sojourn_").sum(axis=1))
    assert_allclose(data["y"], data["sojourn_well"] + 3 * data["sojourn_ill"])


def plain_log_likelihood(data, generator_at):
    total = 0
    for age, part in data.groupby("age"):
        q = generator_at(age)
        ends = {"well": [1, 0, 0], "ill": [0, 1, 0], "alive": [1, 1, 0], "dead": [*q[:2, 2], 0]}
        prob = linalg.expm(q * part["duration"].to_numpy()[:, None, None])
        prob = prob[np.arange(len(part)), (part["start"] == "ill").to_numpy(int)]
        total += np.log((prob * [ends[end] for end in part["end"]]).sum(axis=1)).sum()
    return total


def rates_of(data, **options):
    return mb.estimate_rates(data, states=LIFE.states, **DEAD, **UNSURE, **options)


def test_rates_and_slopes_match_a_plain_maximisation():
    data = patients(1800, 1, slope=0.6)
    rates = rates_of(data, covariates="~ age")

    def cost(point):
        def generator_at(age):
            a, b, c, d = np.exp(point[:4] + age * point[4:])
            return np.array([[-a - b, a, b], [c, -c - d, d], [0, 0, 0]])

        return -plain_log_likelihood(data, generator_at)

    ours = np.append(np.log(rates.summary()["estimate"]), rates.slopes["age"])
    assert_allclose(rates.log_likelihood, -cost(ours))
    hessian = optimize.approx_fprime(ours, lambda x: optimize.approx_fprime(x, cost, 1e-5), 1e-4)
    sd = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert (
        np.abs(np.linalg.solve(hessian, optimize.approx_fprime(ours, cost, 1e-7))) < 1e-2 * sd
    ).all()
    ratios = rates.rate_ratios()
    assert_allclose(np.append(rates.summary().eval("sd / estimate"), ratios["sd"]), sd, rtol=0.01)
    assert abs(ratios["slope"].iloc[0] - 0.6) < 4 * ratios["sd"].iloc[0]
    limits = np.exp(ours[4:, None] + np.outer(sd[4:], [-1.96, 1.96]))
    assert_allclose(ratios[["lower", "upper"]], limits, rtol=0.01)
    assert rates.log_likelihood > rates_of(data).log_likelihood + 5
    older = rates.at(age=2).rates / rates.at(age=1).rates
    assert_allclose(older.loc["well", "ill"], ratios["estimate"].iloc[0])
    with pytest.raises(mb.InputError, match="'age'"):
        rates.at(sex=1)


def test_a_state_that_is_left_again_has_its_rates_recovered():
    start = np.resize(REPAIRED.states, 3000)
    options = {"n": 3000, "start": start, "seed": 1, **DEAD}
    data = mb.simulate(REPAIRED, [[1, 3, 0]], 1, duration=1 + 20 * (start == "dead"), **options)
    with pytest.warns(mb.MMLRWarning, match="never left"):
        mb.simulate(REPAIRED, [[1, 3, 0]], 1, duration=1, **options)
    allowed = [*RATES, ("dead", "well")]
    table = mb.estimate_rates(data, states=LIFE.states, allowed=allowed, **DEAD).summary()
    truth = [REPAIRED.rates.loc[pair] for pair in table.index]
    assert (abs(table["estimate"] - truth) < 4 * table["sd"]).all()


def test_a_slope_that_cannot_be_identified_is_named():
    data = patients(600, 1)
    data["kind"] = np.where(
        (data["start"] == "well") & (data["end"] == "well") & (data.index < 99), "b", "a"
    )
    with collect_warnings() as messages:
        rates = rates_of(data, covariates="~ kind")
    assert "slopes of 'kind[T.b]' on the rates ('well', 'ill')" in messages[0]
    assert rates.slopes.isna().iloc[0, 0]
    assert np.isfinite(quietly(mb.Model("y ~ 1", data, rates).fit_gls).summary()).all().all()


def test_each_row_has_its_own_generator():
    data = patients(300, 1, slope=0.6)
    data["age"] += np.random.default_rng(1).normal(0, 0.3, 300)
    data.loc[0, "duration"] = 400  # Past the series' limit.
    rates = rates_of(data[1:], covariates="~ age")
    model = mb.Model("y ~ x1", data, rates)
    rows, theta = model._design.rows, np.append(BETA, 0.5)
    fit, logp = quietly(model.fit_gls), Exact(rows).pointwise(theta[None])[0]
    for k in range(8):
        env = rates.at(age=data["age"][k])
        one = mb.Model("y ~ x1", data[k : k + 1], env, **DEAD, **UNSURE)._design.rows
        assert_allclose(rows.spans.mean[k], one.spans.mean[0], 1e-9, 1e-12)
        assert_allclose(rows.spans.cov[k], one.spans.cov[0], 1e-7, 1e-10)
        assert_allclose(logp[k], Exact(one).pointwise(theta[None])[0], rtol=1e-6)
    # A very short row may change state in no draw, so the error is the exact one, plus one draw.
    some = rows.spans.take(np.arange(1, 9))
    gap = sample_paths(some, np.random.default_rng(1), 4000)[0].mean(axis=0) - some.mean
    error = np.sqrt(np.einsum("njj->nj", some.cov).clip(0) / 4000) + some.duration[:, None] / 4000
    assert (np.abs(gap) < 4.5 * error).all()
    new = pd.DataFrame({"x1": 0, "age": [-1, 2], "duration": 5, "start": "well"})
    times = [rates.at(age=age).sojourn_mean(5, "well")[0, :2] for age in new["age"]]
    assert_allclose(fit.predict(new)["mean"], times @ fit.beta.loc["Intercept"].to_numpy())
    with pytest.raises(mb.InputError, match="no column 'age'"):
        fit.predict(new.drop(columns="age"))
    with pytest.raises(mb.InputError, match=r"only in 'dead'.*Give the start"):
        fit.predict(new.drop(columns="start"))


def test_the_slopes_error_matches_the_jackknife():
    data = patients(900, 1, slope=0.6).assign(g=np.arange(900) // 30)

    def fit(rows):
        rates = rates_of(
            rows, covariates="~ age", allowed=[("well", "ill"), ("ill", "dead"), ("ill", "well")]
        )
        return quietly(mb.Model("y ~ age", rows, rates, groups="g").fit_gls)

    left_out = [fit(data[data["g"] != g]).beta.to_numpy().ravel() for g in range(30)]
    assert_allclose(
        fit(data).summary()["sd"][:4], np.sqrt(29) * np.std(left_out, axis=0), rtol=0.15
    )


def test_a_mean_without_an_end_carries_the_rates_error():
    data = patients(900, 1, family="gamma", sigma=0.2)
    rates, new = rates_of(data), pd.DataFrame({"x1": [0], "duration": 5, "start": "well"})
    fit = mb.Model("y ~ x1", data, rates, family="gamma").fit_mle()
    known = mb.Model("y ~ x1", data, rates.environment, family="gamma", **DEAD, **UNSURE)
    known = quietly(known.fit_mle)
    wide, narrow = (np.ptp(np.log(f.predict(new, interval="mean"))) / 3.92 for f in (fit, known))
    law = fit._design.rows.rate_law
    draws = np.random.default_rng(1).multivariate_normal(
        rates.summary()["estimate"], law.first_order, 400
    )
    chains = (
        mb.Environment(dict(zip(rates.summary().index, q, strict=True))) for q in np.abs(draws)
    )
    costs = [env.sojourn_mean(5, "well")[0, :2] @ np.exp(fit.beta.iloc[0]) for env in chains]
    assert wide == pytest.approx(np.hypot(narrow, np.log(costs).std()), rel=0.2)
    assert wide > 1.5 * narrow


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_every_estimator_recovers_the_costs(family, tmp_path):
    @cache
    def fitted(seed):
        data = patients(900, seed, slope=0.6, family=family)
        model = mb.Model("y ~ x1", data, rates_of(data, covariates="~ age"), family=family)
        fits = [model.fit_mle(), *(laplace(model, likelihood=name) for name in ("auto", "robust"))]
        if family == "gaussian":
            fits += [model.fit_gls("variance"), model.fit_mle("moments")]
        return data, fits

    def warned(seed):
        return set().union(*(alarms(fit, "sampler") for fit in fitted(seed)[1]))

    assert_usually(warned, set(), seed=2)
    data, fits = fitted(2)
    for fit in fits:
        assert_recovers(fit, [*BETA.ravel(), 0.5])
        assert list(fit.beta) == ["well", "ill"]
        assert not fit.effects().loc["dead"].any()
    fits[1].save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    assert again.predict(data[:9]).equals(fits[1].predict(data[:9]))
    assert again.idata.identical(fits[1].idata)
    assert not again.idata["posterior"]["sojourn"].sel(state="dead").any()
    assert mb.compare(*fits, truth={"beta": BETA}).plot().axes
    assert again.plot_sojourns(int((data["end"] == "alive").argmax())).axes


@nuts
def test_the_samplers_agree_with_an_inactive_state():
    data = mb.simulate(LIFE, BETA, 1, n=60, start=["well", "ill"] * 30, inactive="dead", seed=1)
    model = mb.Model("y ~ x1", data, LIFE, inactive=["dead"], shared="x1")
    explicit = short_fit(model, marginalize=False, draws=800)
    assert_same_posterior(explicit, short_fit(model, draws=800))
    assert explicit.idata["posterior"]["beta"].dims[2:] == ("term", "active_state")


def test_an_inactive_state_has_no_noise_of_its_own():
    options = {
        "n": 1500,
        "duration": 3,
        "start": np.resize(["well", "ill"], 1500),
        "inactive": ["dead"],
    }
    data = mb.simulate(LIFE, BETA, {"well": 1, "ill": 2}, seed=1, **options)
    model = mb.Model("y ~ x1", data, LIFE, inactive=["dead"], noise_by_state=True)
    small = mb.Model("y ~ x1", data[:150], LIFE, inactive=["dead"], noise_by_state=True)
    fits = (
        model.fit_mle("moments"),
        laplace(model, likelihood="robust"),
        short_fit(small, marginalize=False),
    )
    for fit in fits:
        assert list(fit.sigma.index) == ["well", "ill"]
        assert_recovers(fit, [*BETA.ravel(), 1, 2])
    paths = fits[2].to_datatree(seed=1)["posterior"]["sojourn"]
    assert_allclose(
        paths.mean(("chain", "draw", "obs")),
        fits[2].idata["posterior"]["sojourn"].mean(("chain", "draw", "obs")),
        rtol=0.03,
    )


def test_rows_that_stop_at_a_death_are_noticed():
    data = patients(300, 1).query("end != 'alive'")
    with collect_warnings() as messages:
        fit = mb.Model("y ~ x1", data, LIFE).fit_gls()
    assert "exact_entry=['dead']" in messages[0]
    assert "no constant rates" not in " ".join(map(str, fit.diagnose()))

    def on_snapshots(seed):
        rows = mb.simulate(LIFE, [[1, 3, 0]], 1, n=3000, start="well", seed=seed)
        return alarms(mb.Model("y ~ 1", rows, LIFE).fit_gls())

    assert_usually(on_snapshots, set())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"start": "alive"},
            DEAD | UNSURE,
            "start is censored at row 3.*unit= and time=",
        ),
        ({"start": "dead", "end": "ill"}, DEAD | UNSURE, "row 3: no path leads from 'dead'"),
        ({}, DEAD, "lacks: 'alive'.*censored="),
        ({}, UNSURE | {"exact_entry": ["gone"]}, "exact_entry names 'gone'"),
        ({}, {"censored": {"alive": "well"}}, "must map each end label"),
        ({}, {"censored": {"ill": ["well", "ill"]}}, "'ill', which is a state already"),
        ({}, UNSURE | {"inactive": LIFE.states}, "Every state is inactive"),
    ],
)
def test_bad_schemes(change, options, message):
    data = patients(60, 1).astype({"start": object})
    for name, value in change.items():
        data.loc[3, name] = value
    with pytest.raises(mb.InputError, match=message):
        mb.Model("y ~ 1", data, LIFE, **options)


@pytest.mark.parametrize("labels", [{}, {"well": 1, "ill": 2, "dead": 3, "alive": 99}])
def test_a_log_reaches_a_report_without_python(labels, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = patients(450, 1, slope=0.6, family="gamma")
    visits = [
        rows.assign(time=0, state=rows["start"], cost=0),
        rows.assign(time=rows["duration"], state=rows["end"], cost=rows["y"]),
    ]
    log = pd.concat(visits).rename_axis("patient")[["time", "state", "cost", "age", "x1"]]
    log.assign(state=[labels.get(state, state) for state in log["state"]]).to_csv("log.csv")
    well, ill, dead, alive = (labels.get(name, name) for name in ("well", "ill", "dead", "alive"))
    commands = (
        "intervals log.csv --unit patient --total cost --keep age,x1 --out rows.csv",
        f"fit rows.csv --formula y~x1 --family gamma --method mle --exact-entry {dead} "
        f"--censored {alive}={well},{ill} --covariates ~age --out out "
        f"--allowed {well}:{ill},{ill}:{well},{well}:{dead},{ill}:{dead}",
        "predict out/fit.nc rows.csv --out predictions.csv",
    )
    assert [main(command.split()) for command in commands] == [0, 0, 0]
    expected = mb.Model(
        "y ~ x1", rows, rates_of(rows, covariates="~ age"), family="gamma"
    ).fit_mle()
    assert_allclose(mb.load("out/fit.nc").beta[[well, ill]], expected.beta, rtol=1e-4)
    assert "Rate ratios" in capsys.readouterr().out
    assert "not drawn" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
