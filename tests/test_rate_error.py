"""Estimated rates: their groups, priors and formulas, and their error in every answer."""

from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from test_schemes import DEAD, UNSURE, patients

import mmlr_bayes as mb
from mmlr_bayes.chain.rate_law import with_values
from mmlr_bayes.chain.redrawn import mean_tallies, redrawn_tallies
from mmlr_bayes.cli import main
from mmlr_bayes.errors import collect_warnings

from helpers import WEATHER, assert_mean, laplace, nuts, quietly, short_fit, simulated, weather_rows

PAIRS = [("dry", "wet"), ("wet", "dry")]
LIFE = [("well", "ill"), ("ill", "well"), ("well", "dead"), ("ill", "dead")]
ROWS = mb.simulate(WEATHER, [[1, 6]], 2, n=300, duration=2, seed=1)
NEW = pd.DataFrame({"start": ["dry", "wet"], "duration": [3, 10]})


def copied(rows, times=4):
    return rows.loc[rows.index.repeat(times)].reset_index(names="day")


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


@pytest.mark.parametrize("n", [1, 10, 40, 300])
@pytest.mark.parametrize("kind", ["weak", "gamma"])
def test_the_intervals_under_priors_are_the_posteriors(n, kind):
    # Rows of this length bound the rates. Longer ones leave a far tail that the law misses.
    rows = mb.simulate(WEATHER, [[1, 6]], 2, n=n, duration=1, seed=1) if n == 300 else ROWS[:n]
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


def test_a_formula_for_each_transition_is_the_maximum_of_the_likelihood():
    from scipy import optimize

    rng = np.random.default_rng(2)
    rows = ROWS.assign(a=rng.normal(size=300), g=rng.choice(["p", "q"], 300))
    rates = mb.estimate_rates(rows, covariates={PAIRS[0]: "~ a + g", PAIRS[1]: "~ a"})
    a, q = rows["a"].to_numpy(), (rows["g"] == "q").to_numpy()

    def cost(b):
        up, down = np.exp(b[0] + b[2] * a + b[4] * q), np.exp(b[1] + b[3] * a)
        moved = (
            np.where(rows["start"] == "dry", up, down) / (up + down) * -np.expm1(-2 * (up + down))
        )
        return -np.log(np.where(rows["start"] != rows["end"], moved, 1 - moved)).sum()

    best = optimize.minimize(cost, np.zeros(5))
    assert_allclose(rates.log_likelihood, -best.fun, atol=1e-4)
    assert list(rates.rate_ratios().index) == [
        ("a", *PAIRS[0]),
        ("a", *PAIRS[1]),
        ("g[T.q]", *PAIRS[0]),
    ]
    assert_allclose(rates.rate_ratios()["slope"], best.x[2:], atol=2e-3)
    assert rates.slopes.loc[PAIRS[1], "g[T.q]"] == 0
    assert_allclose(rates.at(a=0, g="q").rates.loc["wet", "dry"], np.exp(best.x[1]), rtol=2e-3)


@pytest.mark.parametrize(
    "options", [{}, {"priors": "weak"}, {"paths": True}, {"covariates": "~ a"}]
)
def test_copies_of_a_path_count_once(options):
    rows = ROWS.assign(a=np.resize([0, 1, 2], 300))
    single = mb.estimate_rates(rows, **options)
    plain, grouped = (mb.estimate_rates(copied(rows), groups=g, **options) for g in (None, "day"))
    for view in ["summary", "rate_ratios"][: 1 + ("covariates" in options)]:
        widths = [getattr(fit, view)().eval("upper - lower") for fit in (single, plain, grouped)]
        assert_allclose(widths[2], widths[0], rtol=0.15)
        assert (widths[1] < 0.55 * widths[0]).all()
    assert "in 300 groups by 'day'" in repr(grouped)


def width(fit):
    return fit.predict(NEW, interval="mean").eval("upper - lower").to_numpy()


def test_a_model_allows_for_its_groups_however_its_own_rates_reach_it():
    rows, single = copied(ROWS), width(mb.Model("y ~ 1", ROWS).fit_gls())
    gaps = rows.assign(y=rows["y"].mask(rows.index % 10 == 3))
    rates = mb.estimate_rates(rows)
    for data, env in ((rows, None), (rows, rates), (gaps, rates), (gaps.dropna(), rates)):
        model = mb.Model("y ~ 1", data.reset_index(drop=True), env, groups="day", dropna=True)
        assert "rates estimated from these rows" in " ".join(repr(model).split())
        assert_allclose(width(model.fit_gls()), single, rtol=0.15)
    other = mb.simulate(WEATHER, [[1, 6]], 2, n=1000, duration=2, seed=2)
    assert "from other rows" in repr(mb.Model("y ~ 1", other, rates))


@cache
def cohort():
    data = patients(600, 1, slope=0.6)
    options = {"allowed": LIFE, "covariates": {LIFE[0]: "~ age"}, **DEAD, **UNSURE}
    return data.assign(id=data.index // 3), mb.estimate_rates(data, priors="weak", **options)


def test_each_draw_has_the_sojourns_of_its_own_rates():
    data, rates = cohort()
    design, rng = mb.Model("y ~ 1", data, rates)._design, np.random.default_rng(1)
    some = data.groupby(["start", "end"], observed=True).head(1)
    some = pd.concat([some, some.assign(end=None)])
    spans, law = design.new_rows(some)[0].spans, design.rows.rate_law
    values = law.at(3 * rng.standard_normal((60, len(law.cells))))
    expected = np.array([with_values(spans, law.cells, line).mean for line in values])
    none = np.empty((0, *spans.generator.shape))
    assert_allclose(mean_tallies(spans, none, law, values), expected, atol=1e-8)
    paths = redrawn_tallies(spans, none, law, np.tile(values[:3], (4000, 1)), rng)
    assert_mean(paths.reshape(4000, 3, *paths.shape[1:]), expected[:3])


NO_ROWS = {"max_memory": 1e-9}  # Nothing here looks at the draws for each row.
FITS = {
    "gls": lambda model: model.fit_gls(),
    "ml": lambda model: model.fit_mle(),
    "exact": lambda model: laplace(model, draws=2000, **NO_ROWS),
    "moments": lambda model: laplace(model, likelihood="moments", draws=2000, **NO_ROWS),
    "robust": lambda model: laplace(model, likelihood="robust", draws=2000, **NO_ROWS),
    "paths": lambda model: short_fit(model, marginalize=False, draws=1500, **NO_ROWS),
}


@nuts
@pytest.mark.parametrize(
    ("method", "rows", "options"),
    [
        *((name, 600, {}) for name in list(FITS)[:5]),
        ("exact", 80, {}),
        ("paths", 80, {}),
        ("paths", 80, {"noise_by_state": True}),
        ("robust", 600, {"family": "poisson"}),
        ("ml", 600, {"family": "gamma"}),
    ],
)
def test_a_draw_moves_as_a_refit_at_its_rates_would(method, rows, options):
    family = options.get("family", "gaussian")
    beta, sigma = ([[0, 10]], 6) if family == "gaussian" else ([[0, 1.5]], 0.5)
    data = mb.simulate(WEATHER, beta, sigma, n=rows, duration=3, seed=1, family=family)
    rates = mb.estimate_rates(ROWS)

    def fit(environment):
        return quietly(FITS[method], mb.Model("y ~ 1", data, environment, **options))

    paired = fit(rates)
    tree = (paired.idata if hasattr(paired, "idata") else paired.to_datatree())["posterior"]
    drawn, moved = (tree[name].to_numpy().reshape(-1, 2) for name in ("rates", "beta"))
    assert list(tree["transition"]) == ["dry -> wet", "wet -> dry"]
    assert len(np.unique(drawn[:, 0])) == len(drawn)
    step = 2 * drawn.std(axis=0) * [1, -1] * np.sqrt(1 - np.corrcoef(drawn.T)[0, 1])
    ends = [rates.summary()["estimate"] + side * step for side in (-1, 1)]
    low, high = (fit(mb.Environment(end.to_dict())) for end in ends)
    refit = (high.beta - low.beta).to_numpy()[0] / 2
    slopes = np.linalg.lstsq(drawn - drawn.mean(axis=0), moved, rcond=None)[0]
    # The regression on the draws and the refits each have a Monte Carlo error.
    table = low.summary()[:2]
    error = table["sd"].to_numpy() * np.sqrt(
        8 / len(drawn) + 0.5 / np.min(table.get("ess", np.inf))
    )
    assert (np.abs(step @ slopes - refit) < 4 * error + 0.15 * np.abs(refit).max()).all()
    assert np.abs(refit).max() > 4 * error.max()


def test_predictions_and_the_split_use_the_pairs():
    data = ROWS[:100]
    fit = laplace(mb.Model("y ~ 1", data, mb.estimate_rates(data, priors="weak")), draws=1000)
    tree, means, spreads, draws = fit.idata["posterior"], [], [], []
    for k, (rates, beta) in enumerate(
        zip(tree["rates"][0].values, tree["beta"][0, :, 0].values, strict=True)
    ):
        env = mb.Environment(dict(zip(PAIRS, rates, strict=True)))
        means.append(env.sojourn_mean(NEW["duration"], NEW["start"]) @ beta)
        draws.append(env.sample_sojourns(NEW["duration"], NEW["start"], seed=k) @ beta)
        if k % 5 in (0, 2):
            spreads.append(
                np.mean(env.sojourn_cov(2, data["start"], data["end"]) @ beta @ beta) / 2
            )
    limits = fit.predict(NEW, interval="mean")[["lower", "upper"]]
    assert_allclose(limits.T, np.quantile(means, [0.025, 0.975], axis=0), rtol=1e-6)
    split = fit.variance_split().loc["sojourn randomness", ["lower", "upper"]]
    assert_allclose(split, np.quantile(spreads, [0.025, 0.975]), rtol=1e-6)
    # Under one set of rates, a draw's response would not follow that draw's own mean.
    surprise = fit.predict_draws(NEW).to_numpy()[0] - means
    assert_mean(surprise * (means - np.mean(means, axis=0)), 0)
    assert_mean(
        surprise**2 - (np.subtract(draws, means) ** 2 + fit.sigma**2 * NEW["duration"].values), 0
    )


def test_known_rates_have_no_draws():
    for env in (WEATHER, mb.estimate_rates(ROWS).environment):
        model = mb.Model("y ~ 1", ROWS, env)
        assert "rates" not in laplace(model).idata["posterior"]
        assert "rates" not in model.fit_gls().to_datatree()["posterior"]
        assert model.fit_gls().rates_fit is None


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


@pytest.mark.parametrize("method", ["gls", "ml", "robust"])
def test_the_rates_survive_saving(method, tmp_path):
    data, rates = cohort()
    fit = quietly(FITS[method], mb.Model("y ~ x1", data, rates, groups="id"))
    fit.save(tmp_path / "fit.nc")
    again, new = mb.load(tmp_path / "fit.nc"), data[:4].drop(columns="end")
    assert repr(again.rates_fit) == repr(rates)
    assert again.rates_fit.at(age=1).rates.equals(rates.at(age=1).rates)
    for view in (
        lambda f: f.summary(),
        lambda f: f.predict(new),
        lambda f: f.predict(new, interval="mean"),
    ):
        assert view(again).equals(view(fit))
    assert list(again.to_datatree(10)["posterior"]["slope"]) == ["age: well -> ill"]
    anew = (
        quietly(mb.Model("y ~ 1", data, r, groups="id").fit_gls) for r in (rates, again.rates_fit)
    )
    assert next(anew).effects().equals(next(anew).effects())


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = copied(ROWS[:100].assign(a=np.resize([0, 1, 2], 100)), 2)
    data.to_csv("rows.csv", index=False)
    common = ["fit", "rows.csv", "--formula", "y ~ 1", "--method", "gls", "--groups", "day"]
    flags = ["--covariates", "dry:wet=~ a", "--covariates", "wet:dry=~ I(a == 1)", "--priors"]
    flags += ["dry:wet=Gamma(alpha=3, beta=5)", "--priors", "slopes=Normal(sigma=0.5)"]
    assert main([*common, *flags, "--out", "out"]) == 0
    priors = {PAIRS[0]: mb.Prior("Gamma", alpha=3, beta=5), "slopes": mb.Prior("Normal", sigma=0.5)}
    formulas = {PAIRS[0]: "~ a", PAIRS[1]: "~ I(a == 1)"}
    expected = mb.estimate_rates(data, covariates=formulas, priors=priors, groups="day")
    assert repr(mb.load("out/fit.nc").rates_fit) == repr(expected)
    assert main([*common, "--priors", "weak"]) == 0
    assert "with priors" in capsys.readouterr().out
    for bad in (
        ["--priors", "dry:wet=0.3"],
        ["--priors", "flat"],
        [*flags[:2], "--covariates", "~ a"],
    ):
        assert main([*common, *bad]) == 2
        assert bad[0] in capsys.readouterr().err


def test_no_draw_of_the_rates_is_wild_for_the_rows_and_the_others_stay():
    rows = weather_rows(1, 30).assign(size=np.exp(np.linspace(0, 6, 30)), day=np.arange(30) % 3)
    rates = quietly(mb.estimate_rates, rows, covariates="~ size", priors="weak", groups="day")
    law, spans = rates._solved.law, rates._fitted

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
    assert stays(post._paired_draws.flat.rates).max() <= most
