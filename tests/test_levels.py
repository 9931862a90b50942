"""Units that differ: `(1 | id)`."""

import pickle
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import COEFFICIENTS, LEVELLED, SHOPS, shops
from scipy import integrate, special, stats

import mmlr_bayes as mb
from mmlr_bayes._numerics import derivatives
from mmlr_bayes.cli import main
from mmlr_bayes.estimators.levels import _of_factors
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.results import export

from helpers import alarms, assert_recovers, assert_usually, laplace, nuts, quietly, strict
from stays import DRIFTS, STATES, patients

ROWS = shops(1, 30, 12)
NAMED = ROWS.assign(id=np.array([f"shop {k}" for k in range(30)])[ROWS["id"]])
MEASURED = {"idle": "sojourn_idle", "busy": "sojourn_busy"}
NEW = {"x": [0.0], "duration": [2.0], "start": ["idle"]}


def robust(data, formula=LEVELLED, env=SHOPS, **options):
    return laplace(
        quietly(mb.Model, formula, data, env, **options), likelihood="robust", draws=1000
    )


def weighted(data, formula=LEVELLED, env=SHOPS, **options):
    return quietly(mb.Model(formula, data, env, **options).fit_gls, "variance")


@cache
def named(kind="robust"):
    model = mb.Model(LEVELLED, NAMED)
    return robust(NAMED, env=None) if kind == "robust" else quietly(model.fit_gls, kind)


@cache
def exact():
    model = mb.Model(LEVELLED, NAMED)
    return quietly(model.fit, draws=500, chains=2, seed=1, progressbar=False)


def finding(fit, check="levels"):
    return next(found for found in fit.diagnose() if found.check == check)


def assert_levels_recovered(fit, data):
    table = fit.levels()
    z = (table["estimate"] - data.groupby("id")["level"].first()) / table["sd"]
    # The levels share the intercept's error, so their mean is one more normal variable.
    assert abs(z.mean()) < 4
    assert z.std() < 1.5


def test_measured_sojourns_agree_with_mixedlm():
    data = shops(1, 40, 8).sample(frac=0.7, random_state=1)
    fit, root = weighted(data, env=None, sojourns=MEASURED), np.sqrt(data["duration"].to_numpy())
    time = data[list(MEASURED.values())].to_numpy()
    design = np.hstack([time, time * data[["x"]].to_numpy()]) / root[:, None]
    theirs = sm.MixedLM(data["y"].to_numpy() / root, design, data["id"].to_numpy(), root[:, None])
    theirs = theirs.fit(method="bfgs", gtol=1e-7)
    ours = fit.summary()
    # Our σ is multiplied into its likelihood, which raises it by about 1 / (2n).
    assert_allclose(ours["estimate"][:4], theirs.fe_params, atol=2e-3)
    assert_allclose(ours["estimate"][4:], np.sqrt([theirs.scale, theirs.cov_re.item()]), rtol=5e-3)
    assert_allclose(ours["sd"][:2], theirs.bse_fe[:2], rtol=0.15)
    levels = pd.Series({unit: level.item() for unit, level in theirs.random_effects.items()})
    assert_allclose(fit.levels()["estimate"], levels.sort_index(), atol=5e-3)
    # Theirs take the coefficients as known, and ours add the intercept's error.
    given = np.sqrt([theirs.random_effects_cov[unit].to_numpy().item() for unit in levels.index])
    assert_allclose(fit.levels()["sd"], np.hypot(given, ours["sd"].iloc[0] * 0.9), rtol=0.15)


@pytest.mark.parametrize(("count", "expected"), [(0, 0.5), (3, 0.5), (40, 12.0), (1, 30.0)])
def test_a_factor_has_the_posterior_of_its_count(count, expected):
    spread, one = 0.8, np.ones(1)
    info, score = _of_factors(one * count / expected, one / expected, one * 1e-9, spread)

    def moment(power):
        def density(u):
            prior = stats.norm.pdf(u, -(spread**2) / 2, spread)
            return u**power * prior * stats.poisson.pmf(count, expected * np.exp(u))

        return integrate.quad(density, -8, 5, points=[-2, 0, 1], epsabs=0)[0]

    mean, variance = moment(1) / moment(0), 1 / (info + spread**-2)
    assert variance * (score - 0.5) == pytest.approx(mean, abs=2e-3)
    assert variance == pytest.approx(moment(2) / moment(0) - mean**2, rel=5e-3)


@pytest.mark.parametrize("family", COEFFICIENTS)
def test_every_family_recovers_the_truth(family):
    spread = 2.0 if family == "gaussian" else 0.6
    data = shops(2, 300, 8, family=family, spread=spread)
    fit = robust(data, family=family, power=1.5 if family == "tweedie" else None)
    table = fit.summary()
    truth = [*COEFFICIENTS[family].ravel(), spread]
    z = (table["estimate"] - pd.Series(truth, [*table.index[:4], "spread[id]"])) / table["sd"]
    assert (z.dropna().abs() < 4.5).all()
    sigma = {"gaussian": 1, "tweedie": 1}.get(family, 0.4)
    assert family == "poisson" or fit.sigma == pytest.approx(sigma, rel=0.3)
    effects = fit.effects()
    assert (abs(effects["estimate"] - data.attrs["effects"]) < 4.5 * effects["sd"]).all()
    assert_levels_recovered(fit, data)
    # A new unit is the population's average one, whose drifts are the effects.
    new = fit.predict(NEW, interval="mean")["mean"].item()
    time = SHOPS.sojourn_mean(2.0, "idle")
    assert new == pytest.approx(np.sum(fit.effects(NEW)["estimate"] * np.ravel(time)), rel=1e-6)
    assert fit.predict_draws(pd.DataFrame(NEW).loc[[0] * 50]).mean() == pytest.approx(new, rel=0.04)
    assert fit.forecast(NEW, 2).total()["estimate"].item() == pytest.approx(new, rel=0.02)
    split = fit.variance_split()["estimate"]
    assert list(split.index) == ["noise", "sojourn randomness", "levels", "total"]
    replicates = fit.predict_draws(data.drop(columns="id")[:400]).var(["chain", "draw"])
    assert float((replicates / data["duration"][:400].to_numpy()).mean()) == pytest.approx(
        split["total"], rel=0.25
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_the_robust_gradient_and_graph_match_its_density(family):
    model = mb.Model(LEVELLED, shops(1, 30, 6, family=family, spread=0.6), SHOPS, family=family)
    likelihood, layout = Robust(model._design.rows), model._design.layout
    free = np.append(COEFFICIENTS[family].ravel(), np.full(layout.size - 4, -0.5))
    numeric = derivatives(lambda at: likelihood.objective(at)[0], free, 1e-5, central=True)
    assert_allclose(likelihood.objective(free)[1], numeric, rtol=1e-5, atol=1e-6)
    built, theta = model.build("robust"), layout.constrain(free)
    point = {built[name]: theta[block.cells] for name, block in layout.blocks.items()}
    total = sum(built.potentials).eval(point, mode="FAST_COMPILE")
    assert total == pytest.approx(likelihood.totals(theta[None])[0])


def test_levels_remove_the_bias_that_the_check_warns_of():
    data = shops(1, 200, tie=1)
    model = mb.Model("y ~ x", data, groups="id")
    pooled = laplace(model, likelihood="robust")
    found = next(f for f in pooled._findings if f.check == "levels")
    assert (found.status, found.remedy) == ("warning", {"formula": LEVELLED})
    assert "'busy' by -" in found.evidence
    mended = laplace(model.update(**found.remedy), likelihood="robust")
    before, after = (f.effects(baseline="idle")["estimate"].item() - 3 for f in (pooled, mended))
    assert abs(after) < 0.2 * before
    papers = finding(quietly(model.update(**found.remedy).fit_gls))
    assert (papers.status, papers.refit) == ("warning", {"likelihood": "robust"})
    assert "its own level" in str(quietly(pooled.forecast, NEW, 2))


@pytest.mark.parametrize(
    ("formula", "options", "status"),
    [
        ("y ~ x", {"spread": 0}, "ok"),
        ("y ~ x", {}, "note"),
        (LEVELLED, {}, "ok"),
        (LEVELLED, {"tie": 2, "rows": 3, "units": 1500, "spread": 1, "sigma": 2}, "warning"),
        ("y ~ x", {"family": "gamma", "spread": 0.6, "tie": 1}, "warning"),
        ("y ~ x", {"family": "poisson", "spread": 0}, "ok"),
        ("y ~ x", {"units": 6, "tie": 1}, "note"),
    ],
)
def test_the_check(formula, options, status):
    def verdict(seed):
        data, family = shops(seed, **options), options.get("family", "gaussian")
        fit = robust(data, formula, groups="id", family=family)
        return next(found.status for found in fit._findings if found.check == "levels")

    assert_usually(verdict, status)


def test_the_check_finds_a_tied_regressor_and_uses_units_without_groups():
    data = shops(1, 200, 10)
    data = data.assign(x=data["x"] + data["level"] / 2)
    found = finding(weighted(data, "y ~ x", unit="id", time="time"))
    assert (found.status, found.remedy) == ("warning", {"formula": LEVELLED})
    assert "the average slope of 'x'" in found.evidence
    assert not any(f.check == "levels" for f in weighted(data, "y ~ x").diagnose())


def test_an_omitted_lump_at_death_is_mended_before_the_levels_that_it_mimics():
    env = mb.Environment({("well", "ill"): 0.3, ("ill", "well"): 0.2, ("ill", "dead"): 0.4})
    ends = {"exact_entry": ["dead"]}

    def advised(seed):
        rng, years = np.random.default_rng(seed), []
        alive = pd.DataFrame({"id": range(800), "age": rng.integers(50, 80, 800), "end": "well"})
        for year in range(6):
            made = {"start": alive["end"].to_numpy(), "duration": 1, "lumps": {"dead": 20}}
            rows = mb.simulate(env, [[1, 4]], 1, n=len(alive), seed=rng, **made, **ends)
            years.append(rows.assign(id=alive["id"].to_numpy(), age=alive["age"].to_numpy() + year))
            alive = years[-1].query("end != 'dead'").eval("age = age - @year")
        model = mb.Model("y ~ age", pd.concat(years, ignore_index=True), env, groups="id", **ends)
        fit = quietly(model.fit_gls)
        return finding(fit).status, "model.update(lumps=['dead'])" in repr(fit.diagnose())

    assert_usually(advised, ("warning", True))


def test_groups_that_divide_the_units():
    data = ROWS.assign(week=np.arange(len(ROWS)) % 24)
    model = mb.Model(LEVELLED, data, SHOPS, groups="week")
    assert "groups divide the units" in finding(quietly(model.fit_gls)).headline
    assert_recovers(quietly(model.fit_gls, "variance"), [5, 8, 0.5, 1, 1, 2], 5)


def test_sound_rows_trip_no_check():
    for rows in (3, 20):
        assert_usually(lambda seed, rows=rows: alarms(robust(shops(seed, 150, rows))), set())


def test_the_spread_needs_only_the_mean():
    data = shops(1, 4000, 3, spread=0.5, sigma=1e-3)
    noise = np.random.default_rng(1).standard_normal(len(data)) * 4 * data["sojourn_busy"] ** 0.5
    spread = weighted(data.assign(y=data["y"] + noise)).summary().loc["spread[id]"]
    assert abs(spread["estimate"] - 0.5) < 4 * spread["sd"] < 0.4


def test_a_spread_of_zero_is_an_ordinary_result():
    data = shops(1, 40, 10, spread=0)
    # Take out even the scatter that chance gives.
    miss = weighted(data, "y ~ x").residuals.groupby(data["id"]).transform("sum")
    data["y"] -= miss * data["duration"] / data.groupby("id")["duration"].transform("sum")
    fit = weighted(data)
    estimate, sd, lower, upper = fit.summary().loc["spread[id]"]
    assert (estimate, lower) == (0, 0)
    assert 0 < sd < upper < 0.5
    assert not fit.levels()["estimate"].any()
    assert_allclose(fit.beta, weighted(data, "y ~ x").beta, atol=1e-3)
    assert_allclose(np.diag(fit.cov) ** 0.5, fit.summary()["sd"])
    assert not alarms(robust(data)) & {"sampler", "priors", "levels"}


def test_the_papers_gls_ignores_the_levels_until_it_predicts():
    fit, pooled = named("duration"), quietly(mb.Model("y ~ x", NAMED, groups="id").fit_gls)
    assert_allclose(fit.summary()[:5], pooled.summary())
    assert fit.residuals.std() < 0.6 * pooled.residuals.std()
    noisy = quietly(mb.Model(LEVELLED, NAMED, noise="~ x").fit_gls)
    assert_allclose(noisy.predict()["mean"], fit.predict()["mean"], atol=0.3)


@pytest.mark.parametrize("kind", ["robust", "variance", "duration"])
def test_known_and_new_units(kind):
    fit = named(kind)
    levels = fit.levels()
    assert (levels.index.name, list(levels)) == ("id", ["estimate", "sd", "lower", "upper"])
    top = levels["estimate"].idxmax()
    new = pd.DataFrame(NEW).loc[[0] * 4].assign(id=[top, "new 77", "new 77", "new 78"])
    table = fit.predict(new, interval="mean")
    assert table["mean"].iloc[0] - table["mean"].iloc[1] == pytest.approx(
        2 * levels["estimate"].max()
    )
    width = (table["upper"] - table["lower"]).to_numpy()
    assert width[1] == pytest.approx(2 * 2 * 1.96 * fit.summary()["estimate"].iloc[-1], rel=0.15)
    assert width[0] < 0.3 * width[1]
    together = np.corrcoef(fit.predict_draws(new).to_numpy().reshape(-1, 4).T)
    assert together[1, 2] > 0.4 > 0.2 > together[1, 3]
    alone = np.corrcoef(fit.predict_draws(new.drop(columns="id")).to_numpy().reshape(-1, 4).T)
    assert alone[1, 2] < 0.2
    assert fit.predict(new[:0]).empty
    assert fit.predict(new[:0], interval="mean").empty

    scenarios = {"top": {"id": top}, "new": {"id": "new 77"}, "later": {"id": "new 77", "x": 1}}
    future = fit.forecast(NEW, 2, scenarios=scenarios)
    assert_allclose(future.total()["estimate"][:2], table["mean"][:2], rtol=0.01)
    assert_allclose(np.ptp(future.total()[["lower", "upper"]][:2], axis=1), width[:2], rtol=0.15)
    assert future.total("new").loc["later", "sd"] < 0.1 * future.total().loc["new", "sd"]
    many = fit.forecast(pd.DataFrame(NEW).loc[[0] * 100], 2)
    assert many.total()["sd"].item() < 0.4 * future.total().loc["new", "sd"]
    assert "no 'id' that was fitted" in " ".join(str(many).split())


@pytest.mark.parametrize("label", ["Shop 3", "shop3", "shpo 3", "shop 03"])
def test_a_misspelt_label_gets_a_warning(label):
    with pytest.warns(mb.MMLRWarning, match=f"misspelt: '{label}' for 'shop 3'"):
        named().predict(NEW | {"id": [label]})


@strict
def test_labels_by_type_and_from_files(tmp_path):
    fit, rows = weighted(ROWS), pd.DataFrame(NEW).loc[[0, 0]]
    known = fit.predict(rows.assign(id=[3, 31]))
    assert known.equals(fit.predict(rows.assign(id=[3.0, 31.0])))
    with pytest.warns(mb.MMLRWarning, match="'3' for 3"):
        fit.predict(rows.assign(id="3"))
    with pytest.warns(mb.MMLRWarning, match="'id' is missing at"):
        assert_allclose(fit.predict(rows.assign(id=[3, None]))["mean"], known["mean"])
    rows.assign(id=["SHOP 3", "shop 31"]).to_csv(tmp_path / "new.csv", index=False)
    from_file = named().predict(mb.read_table(tmp_path / "new.csv"))
    assert_allclose(from_file, named().predict(rows.assign(id=["shop 3", "shop 31"])))


def test_no_row_is_checked_or_scored_by_its_own_level():
    data = shops(1, 100, 2)
    data.loc[0, "y"] += 12 * data.loc[0, "duration"]
    fit = robust(data)
    lifted, other = fit._replicates.draws.mean(axis=0)[:2] / data["duration"][:2]
    assert other - lifted > 4

    # LOO takes each row for a new unit's, whose Gaussian density is known.
    data = shops(1, 200, 6, spread=20)
    fit = robust(data, env=None, sojourns=MEASURED)
    *_, sigma, spread = fit.summary()["estimate"]
    time, mean = data["duration"], fit.predict(data.drop(columns="id"), interval="mean")["mean"]
    marginal = stats.norm.logpdf(data["y"], mean, np.sqrt(sigma**2 * time + (spread * time) ** 2))
    assert np.abs(fit.loo().elpd_i.to_numpy() - marginal).mean() < 0.1


def test_held_out_scores():
    data, options = shops(1, 60, 20), {"unit": "id", "time": "time"}
    fits = robust(data, **options), robust(data, "y ~ x", groups="id", **options)
    later = mb.compare(*fits).validate("time", 5, progressbar=False).table
    assert later.loc[LEVELLED, "rmse"] < min(
        later.loc["own pace", "rmse"], 0.7 * later.loc["y ~ x", "rmse"]
    )
    assert later.loc[LEVELLED, "coverage"] == pytest.approx(0.9, abs=0.1)
    new = fits[0].validate(horizon=10, progressbar=False)
    assert new.table.loc["model", "coverage"] == pytest.approx(0.9, abs=0.13)
    assert "levels are unknown" in " ".join(str(new).split())


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_with_deaths_lumps_phases_covariates_and_offsets(family):
    data = patients(1, 300)
    level = np.random.default_rng(1).normal(0, 0.3, data["unit"].max() + 1)[data["unit"]]
    time = data.filter(like="sojourn_").to_numpy()[:, :3]
    rise = time.sum(axis=1) * level if family == "gaussian" else time @ DRIFTS * np.expm1(level)
    data = data.assign(y=(data["y"] + rise).clip(0.01), known=0.0)
    formula, lumps = "y ~ 1 + offset(known) + (1 | unit)", [("mid", "high"), "dead"]
    model = quietly(mb.Model, formula, data, lumps=lumps, exact_entry=["dead"], family=family)
    for options in ({"phases": 2}, {"covariates": "~ x"}):
        fit = laplace(quietly(model.update, **options), likelihood="auto")
        effects = fit.effects().loc[STATES]
        assert (abs(effects["estimate"] - DRIFTS) < 4.5 * effects["sd"] + 0.1 * DRIFTS).all()
        assert (
            fit.levels()["estimate"].corr(pd.Series(level).groupby(data["unit"].to_numpy()).first())
            > 0.1
        )
        assert not any("not be run" in found.message for found in fit.diagnose())
        assert np.isfinite(quietly(fit.forecast, data[:5], np.inf).total()).all(axis=None)
        assert np.isfinite(fit.predict(data[:50])).all(axis=None)


@pytest.mark.parametrize(
    "options",
    [{"shared": ["x", "Intercept"]}, {"noise": "~ x"}, {"noise_by_state": True}, {"end": None}],
)
def test_other_options(options):
    fit = robust(ROWS, **options)
    assert fit.summary().loc["spread[id]", "estimate"] == pytest.approx(2, rel=0.6)
    assert not any("not be run" in found.message for found in fit.diagnose())
    assert np.isfinite(fit.loo().elpd)
    assert len(fit.prior_sensitivity()) == len(fit.summary())


@nuts
def test_the_exact_posterior():
    fit = exact()
    assert not fit._draws.divergences
    assert_recovers(fit, [8, 5, 1, 0.5, 1, 2], 4.5)
    assert_levels_recovered(fit, NAMED)
    ours, theirs = fit.levels(), named().levels()
    assert (abs(ours["estimate"] - theirs["estimate"]) < 2 * theirs["sd"]).all()
    assert not any("not be run" in found.message for found in fit.diagnose())
    with pytest.warns(mb.MMLRWarning, match="a level from its unit's other rows"):
        assert fit.loo().p > 20
    top = {"id": [ours["estimate"].idxmax()]}
    gain = fit.predict(NEW | top)["mean"] - fit.predict(NEW)["mean"]
    assert gain.item() == pytest.approx(2 * ours["estimate"].max())
    assert fit.forecast(NEW | top, 2).total()["estimate"].item() == pytest.approx(
        fit.predict(NEW | top)["mean"].item(), rel=0.01
    )
    sojourns = fit.idata["posterior"]["sojourn"].mean(["chain", "draw"]).sel(state="busy")
    blind = fit.idata["constant_data"]["sojourn_mean"].sel(state="busy")
    assert np.std(sojourns - ROWS["sojourn_busy"]) < 0.95 * np.std(blind - ROWS["sojourn_busy"])
    assert fit.to_datatree(50, rows=[0, 20])["posterior"]["level"].shape[-1] == 30


def test_the_built_model_has_normal_levels():
    built = mb.Model(LEVELLED, ROWS, SHOPS).build()
    spread, level = pm.draw(
        [built["spread"], built["level"]], 300, random_seed=1, mode="FAST_COMPILE"
    )
    assert built.named_vars_to_dims["level"] == ("id",)
    assert stats.kstest((level / spread).ravel(), special.ndtr).pvalue > 1e-4


@nuts
def test_units_of_two_rows_and_of_two_hundred_give_no_divergences():
    def divergences(seed):
        data = pd.concat([shops(seed, 20, 2), shops(seed + 1, 2, 200).eval("id = id + 20")])
        model = mb.Model(LEVELLED, data, SHOPS)
        fit = quietly(model.fit, draws=300, chains=2, tune=300, seed=seed, progressbar=False)
        return fit._draws.divergences

    assert_usually(divergences, 0)


@pytest.mark.parametrize(
    "kind", ["robust", "variance", "duration", pytest.param("exact", marks=nuts)]
)
def test_saving_arviz_and_plots(kind, tmp_path):
    fit = exact() if kind == "exact" else named(kind)
    fit.save(tmp_path / "fit.nc")
    for again in (mb.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(again.summary(), fit.summary())
        assert again.levels().index.equals(fit.levels().index)
        assert_allclose(again.levels(), fit.levels(), atol=1e-6)
        assert_allclose(again.predict(NAMED[:5]), fit.predict(NAMED[:5]), atol=1e-6)
    tree = fit.to_arviz()
    assert tree["posterior"]["level"].dims == ("chain", "draw", "id")
    table = az.summary(tree, kind="stats", round_to="none").astype(float)
    ours = pd.concat([fit.levels().rename("level[{}]".format), fit.summary()[-1:]])
    assert (abs(table.loc[ours.index, "mean"] - ours["estimate"]) < 0.5 * ours["sd"]).all()
    predicted = tree["posterior_predictive"]["y"].mean(["chain", "draw"])
    assert_allclose(predicted, fit.predict(interval="mean")["mean"], atol=0.6)
    assert "level" in fit.to_datatree(50)["posterior"]
    assert len(fit.plot_levels().axes[0].get_yticklabels()) == 30
    assert fit.plot_residuals().get_suptitle()
    if isinstance(fit, mb.BayesFit):
        assert fit.plot_sigma().axes
        assert fit.plot_sojourns(0).axes


def test_many_units(monkeypatch):
    fit = robust(shops(1, 600, 2))
    panel = fit.plot_levels().axes[0]
    assert len(panel.get_yticks()) < 12
    assert len(panel.collections[0].get_segments()) <= 150
    monkeypatch.setattr(export, "MEMORY_MB", 4)
    assert fit.to_arviz()["levels"]["level"].shape == (4, 200, 600)


@pytest.mark.parametrize("name", ["state", "chain", "level", "shop id", "a/b"])
def test_awkward_column_names(name):
    fit = weighted(ROWS.drop(columns="level").rename(columns={"id": name}), f"y ~ (1|`{name}`) + x")
    assert fit.summary().index[-1] == f"spread[{name}]"
    assert fit.to_arviz()["posterior"]["level"].shape[-1] == 30


def test_update_compare_priors_and_the_prior_predictive():
    model = mb.Model(LEVELLED, ROWS, SHOPS)
    pooled = model.update(". ~ . - (1 | id)")
    assert "spread[id]" not in pooled.priors
    assert list(pooled.update(". ~ . + (1|id)").priors) == list(model.priors)
    comparison = mb.compare(quietly(pooled.fit_gls), weighted(ROWS), truth={"spread": 2})
    assert "spread[id]" in comparison.table.index
    assert len(comparison.plot().axes) == 4
    tight = {"beta": mb.Prior("Normal", sigma=1e-3), "sigma": mb.Prior("HalfNormal", sigma=1e-3)}
    tight["spread"] = mb.Prior("LogNormal", mu=np.log(3), sigma=1e-3)
    pace = model.update(priors=tight).prior_predictive()["prior_predictive"]["y"][0]
    pace = pace.to_numpy() / ROWS["duration"].to_numpy()
    assert pace.std() == pytest.approx(3, rel=0.02)
    assert np.corrcoef(pace[:, 0], pace[:, 1])[0, 1] > 0.99


def test_simulate():
    ids = {"id": np.arange(4000) // 2, "x": 0.0}
    options = {"formula": LEVELLED, "duration": 1.0, "seed": 1}
    rows = mb.simulate(SHOPS, [[1, 1], [0, 0]], 0, ids, spread=2, **options)
    assert_allclose(rows["y"], 1 + rows["level_id"])
    assert rows.groupby("id")["level_id"].first().std() == pytest.approx(2, rel=0.08)
    for more, message in (({}, "give both"), ({"spread": -1}, "negative")):
        with pytest.raises(mb.InputError, match=message):
            mb.simulate(SHOPS, [[1, 1], [0, 0]], 0, ids, **options, **more)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (LEVELLED, ROWS.assign(id=1), "needs several units"),
        (LEVELLED, ROWS.assign(id=ROWS.index), "units with several rows"),
        (LEVELLED, ROWS.assign(id=ROWS["id"].mask(ROWS.index == 4)), "'id' at row 4"),
        ("y ~ x + (1 | ID)", ROWS, "no column 'ID'.*Did you mean 'id'"),
        ("y ~ (x | id)", ROWS, "Slopes that vary"),
        ("y ~ (1 + x | id)", ROWS, "Slopes that vary"),
        ("y ~ (x + 1 | id)", ROWS, "Slopes that vary"),
        ("y ~ x | id", ROWS, "with the brackets"),
        ("y ~ x + 1 | id", ROWS, "with the brackets"),
        ("y ~ (1 | id) + (1 | start)", ROWS, "only one column can have levels"),
        ("y ~ (1 | id/start)", ROWS, "bare name of one column"),
        ("y ~ (1 | C(id))", ROWS, "bare name of one column"),
        ("y ~ (1 |", ROWS, "bare name of one column"),
        ("y ~ x * (1 | id)", ROWS, "must stand by itself"),
        ("y ~ 0 + (1 | id)", ROWS, "must stand by itself"),
        ("y ~ C(id) + (1 | id)", ROWS, "a coefficient of its own"),
        ("y ~ C(id)", pd.concat([ROWS] * 20).assign(id=np.arange(7200)), r"write \(1 \| id\)"),
    ],
)
def test_bad_input(formula, data, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(formula, data, SHOPS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit_mle(), r"fit_mle\(\) is not built.*fit\('robust'\)"),
        (lambda model: model.fit("moments"), "not built for levels"),
        (lambda model: model.fit(method="laplace"), "exact likelihood is not built"),
        (lambda model: model.fit(marginalize=False), "marginalize=False is not built"),
        (lambda model: model.update(noise="~ (1 | id)"), "model's own formula"),
        (lambda model: model.update(environment=None, covariates="~ (1|id)"), "own formula"),
        (lambda model: model.update(priors={"spread": mb.Prior("Normal")}), "negative spread"),
        (lambda model: model.update("I(y**2) ~ 0 + x + (1|id)", family="gamma"), "intercept"),
        (lambda model: quietly(model.update("y ~ x").fit_gls).levels(), "has no levels"),
    ],
)
def test_what_is_not_built_is_refused(call, message):
    with pytest.raises(mb.InputError, match=message):
        call(mb.Model(LEVELLED, ROWS, SHOPS))


def test_missing_ids_can_be_dropped_and_two_units_can_be_fitted():
    data = ROWS.assign(id=ROWS["id"].mask(ROWS.index == 4))
    assert len(weighted(data, env=None, dropna=True).levels()) == 30
    for fit in (weighted(shops(1, 2, 100)), robust(shops(1, 2, 100))):
        assert "only 2 groups" in finding(fit, "groups").headline
        assert np.isfinite(fit.levels()).all(axis=None)


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NAMED.assign(id=NAMED["id"].replace("shop 0", "=<b>$x$")).to_csv("rows.csv", index=False)
    fit = ["fit", "rows.csv", "--formula", LEVELLED, "--method", "gls", "--out", "out"]
    assert not main([*fit[:-2], "--validate", "--folds", "2"])
    assert "use --validate time." in " ".join(capsys.readouterr().out.split())
    assert not main([*fit, "--validate", "time", "--unit", "id", "--time", "time"])
    assert "spread[id]" in capsys.readouterr().out
    assert len(mb.read_table("out/levels.csv")) == 30
    assert "'=<b>" in (tmp_path / "out/levels.csv").read_text()
    page = (tmp_path / "out/report.html").read_text()
    assert ("<h2>Levels</h2>" in page, "not drawn" in page) == (True, False)
    assert not main(["predict", "out/fit.nc", "rows.csv", "--out", "new.csv"])
    assert mb.read_table("new.csv").eval("y - mean").std() < 2
    assert not main(["forecast", "out/fit.nc", "rows.csv", "--horizon", "2"])
    pd.DataFrame([[0, 0.3], [0.5, 0]]).to_csv("rates.csv", index=False, header=False)
    pd.DataFrame([[5, 8], [0, 1]]).to_csv("beta.csv", index=False, header=False)
    ROWS[["id", "x"]].to_csv("ids.csv", index=False)
    flags = "simulate --rates rates.csv --beta beta.csv --data ids.csv --spread 2 --out made.csv"
    assert not main([*flags.split(), "--formula", LEVELLED])
    assert mb.read_table("made.csv")["level_id"].nunique() == 30


@pytest.mark.parametrize(
    ("formula", "noise"), [("y ~ x + (1|id)", "~ x"), ("y ~ (1 | `id`) + x", "~ 1 + x")]
)
def test_the_advice_on_the_noise_leaves_the_levels_out(formula, noise):
    def advised(seed):
        data = shops(seed, 40, 30, sigma=1e-3)
        data["y"] += np.random.default_rng(seed).normal(0, 3 * np.exp(data["x"]))
        model = mb.Model(formula, data, SHOPS)
        found = next(f for f in quietly(model.fit_gls).diagnose() if f.check == "calibration")
        model.update(**found.remedy)
        return found.remedy.get("noise")

    assert_usually(advised, noise)
