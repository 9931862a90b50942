from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.rates.rates_fit import estimate_of
from mmlr_bayes.results.fit import fitted_of
from tests.support.helpers import WEATHER, laplace, quietly, simulated, weather_rows
from tests.support.marks import statistical
from tests.support.rates import LIFE, PAIRS, ROWS
from tests.support.schemes import DEAD, UNSURE, patients


def posterior_on_a_grid(rows, log_prior):
    """Two states have a closed-form transition matrix. Return each rate's 2.5% and 97.5% points."""
    logs = np.linspace(-12, 6, 600)
    up, down = np.exp(np.meshgrid(logs, logs, indexing="ij"))
    value = log_prior(up, down) + np.log(up * down)
    for (start, end, time), count in rows.groupby(["start", "end", "duration"]).size().items():
        moved = (up if start == "dry" else down) / (up + down) * -np.expm1(-(up + down) * time)
        value += count * np.log(moved if start != end else 1 - moved + 1e-300)
    mass = special.softmax(value)
    cdfs = (np.cumsum(part) - part / 2 for part in (mass.sum(axis=1), mass.sum(axis=0)))
    return np.exp([np.interp([0.025, 0.975], cdf, logs) for cdf in cdfs])


def typical_rows(n, duration):
    """Rows of one length, in which each pair of ends is as common as the chain expects."""
    chances = np.array([[0.625], [0.375]]) * WEATHER.transition_matrix(duration).reshape(2, 2)
    pairs = np.searchsorted(np.cumsum(chances), (np.arange(n) + 0.5) / n)
    states = np.array(WEATHER.states)
    return pd.DataFrame(
        {"start": states[pairs // 2], "end": states[pairs % 2], "duration": duration}
    )


# docs/rates.md states this limit.
FAR_TAIL = pytest.mark.xfail(
    reason="Ends that could be unrelated to their starts leave a far tail, which the law misses.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.parametrize(
    ("kind", "n", "duration"),
    [
        *product(["weak", "gamma"], [1, 10], [2]),
        *product(["weak", "gamma"], [40, 300], [1]),
        ("gamma", 40, 2),
        pytest.param("weak", 40, 2, marks=FAR_TAIL),
    ],
)
def test_the_intervals_under_priors_are_the_posteriors(kind, n, duration):
    rows = typical_rows(n, duration)
    typical = ((rows["start"] != rows["end"]).sum() + 0.5) / rows["duration"].sum()
    weak = stats.lognorm(2, scale=typical)
    first = weak if kind == "weak" else stats.gamma(3, scale=0.2)
    priors = kind if kind == "weak" else {PAIRS[0]: mb.Prior("Gamma", alpha=3, beta=5)}
    table = mb.estimate_rates(rows, allowed=PAIRS, states=WEATHER.states, priors=priors).summary()
    exact = np.log(posterior_on_a_grid(rows, lambda a, b: first.logpdf(a) + weak.logpdf(b)))
    # The law is an approximation. Each limit is held to a sixth of the interval's width, in logs.
    gaps = np.log(table[["lower", "upper"]].to_numpy()) - exact
    assert (np.abs(gaps) < np.diff(exact) / 6).all()
    if n in (1, 300):
        assert set(table["status"]) == {"ok" if n == 300 else "prior"}


def test_weak_priors_follow_the_unit_of_time_and_fade_with_many_rows():
    hours, days = (
        mb.estimate_rates(ROWS[:20].eval(f"duration = duration * {k}"), priors="weak").summary()
        for k in (24, 1)
    )
    assert_allclose(24 * hours.iloc[:, :4], days.iloc[:, :4], rtol=1e-4)
    many = mb.simulate(WEATHER, [[1, 6]], 2, n=5000, duration=1, seed=1)
    weak, plain = (mb.estimate_rates(many, priors=p).summary() for p in ("weak", None))
    assert_allclose(weak.iloc[:, :4], plain.iloc[:, :4], rtol=0.01)


@pytest.mark.parametrize("n", [1, 4, 30])
def test_weak_priors_give_every_rate_and_slope_an_interval(n):
    options = {"allowed": LIFE, "states": ["well", "ill", "dead"], **DEAD, **UNSURE}
    rates = mb.estimate_rates(patients(90, 1)[:n], covariates="~ age", priors="weak", **options)
    for table in (rates.summary(), rates.rate_ratios()):
        assert len(table) == 4
        assert table.eval("0 < lower < estimate < upper < 1e6").all()
        assert "prior" in set(table["status"])
    assert rates.problems == []


def test_priors_on_whole_paths_are_conjugate():
    stays = pd.DataFrame({"start": "dry", "end": ["wet", "dry"] * 3, "duration": 4.0})
    priors = {PAIRS[0]: mb.Prior("Gamma", alpha=2, beta=10)}
    row = quietly(mb.estimate_rates, stays, paths=True, priors=priors).summary().iloc[0]
    assert_allclose(row[["lower", "upper"]].tolist(), stats.gamma.interval(0.95, 5, 0, 1 / 34), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": "flat"}, "priors is 'weak', or a dict"),
        ({"priors": {PAIRS[0]: mb.Prior("Normal")}}, "negative rate.*LogNormal"),
        ({"priors": {PAIRS[0]: 0.3}}, "must be a Prior"),
        ({"priors": {("dry", "wett"): mb.Prior("LogNormal")}}, "Did you mean 'wet'"),
        ({"priors": {("dry", "dry"): mb.Prior("LogNormal")}}, "not allowed"),
        ({"priors": {"slopes": mb.Prior("Normal")}}, "no covariates"),
        ({"priors": {"beta": mb.Prior("Normal")}}, "has the key 'beta'"),
        ({"covariates": {"dry": "~ y"}}, "has the key 'dry'"),
        ({"covariates": {("dry", "dry"): "~ y"}}, "not allowed"),
        ({"covariates": {PAIRS[0]: "~ y", PAIRS[1]: "~ 0 + y"}}, "intercept"),
        ({"groups": "dya"}, "no column 'dya'"),
        ({"groups": "duration"}, "one group"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.estimate_rates(ROWS, **options)


@statistical
def test_rates_without_a_bound_give_no_comfort_and_weak_priors_mend_them():
    # Chance would link the ends to the starts a little, and so now and then bound the rates.
    many = mb.simulate(WEATHER, [[1, 6]], 1, n=1000, duration=12, seed=1).groupby(["start", "end"])
    data = pd.concat(rows[:n] for (_, rows), n in zip(many, [50, 30, 30, 18], strict=True))
    data = data.sort_index()
    with collect_warnings() as messages:
        fit = mb.Model("y ~ 1", data).fit_gls()
    assert "no upper bound" in messages[0]
    assert "priors='weak'" in messages[0]
    assert "cannot be trusted" in repr(fit)
    assert "include their error" not in " ".join(map(str, fit.diagnose()))
    assert not fit.diagnose().ok
    mended = mb.Model("y ~ 1", data, mb.estimate_rates(data, priors="weak")).fit_gls().effects()
    assert (abs(mended["estimate"] - [1, 6]) < 4 * mended["sd"]).all()
    assert ((mended["lower"] < [1, 6]) & (mended["upper"] > [1, 6])).all()


def test_a_rate_at_zero_is_positive_in_every_draw():
    every = list(permutations(range(3), 2))
    # The true rate is 0, but only without a row that ends there is its estimate sure to be.
    data = simulated(600, 1).query("start != 2 or end != 1")
    fit = quietly(lambda: mb.Model("y ~ 1", data, mb.estimate_rates(data, allowed=every)).fit_gls())
    assert fit.rates_fit.summary().loc[(2, 1), "status"] == "at zero"
    drawn = fit.to_datatree()["posterior"]["rates"].sel(transition="2 -> 1")
    assert 0 < drawn.min() < drawn.quantile(0.975) < 0.1


@statistical
def test_no_draw_of_the_rates_is_wild_for_the_rows_and_the_others_stay():
    rows = weather_rows(1, 30).assign(size=np.exp(np.linspace(0, 6, 30)), day=np.arange(30) % 3)
    rates = quietly(mb.estimate_rates, rows, covariates="~ size", priors="weak", groups="day")
    law, spans = estimate_of(rates).solved.law, estimate_of(rates).fitted

    def stays(values):
        """The most in a typical row, from the draws of two rates and their two slopes."""
        each = values[:, None, :2] * np.exp(spans.w * values[:, None, 2:])
        return each.max(axis=(1, 2)) * rows["duration"].median()

    raw, kept = (law.draw(np.random.default_rng(1), 4000, own) for own in (None, spans))
    assert stays(raw).max() > 1e6
    most = max(100, 50 * stays(law.centre[None]).item())
    assert stays(kept).max() <= most
    assert np.array_equal(raw[stays(raw) < 100], kept[stays(raw) < 100])
    post = laplace(mb.Model("y ~ 1", rows, rates), likelihood="robust")
    assert stays(fitted_of(post).paired_draws.flat.rates).max() <= most
