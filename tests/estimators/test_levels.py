"""Units that differ: `(1 | id)`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mmlr_bayes as mb
from mmlr_bayes._helpers.numerics import derivatives
from mmlr_bayes.estimators.levels import _of_factors
from mmlr_bayes.estimators.robust import Robust
from tests.support.helpers import alarms, design_of, laplace, quietly
from tests.support.levels import (
    MEASURED,
    NAMED,
    NEW,
    ROWS,
    assert_levels_recovered,
    finding,
    named,
    robust,
    weighted,
)
from tests.support.marks import statistical
from tests.support.panels import COEFFICIENTS, LEVELLED, SHOPS, shops
from tests.support.stays import DRIFTS, STATES, patients


@statistical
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


@statistical
@pytest.mark.parametrize("family", COEFFICIENTS)
def test_every_family_recovers_the_truth(family):
    spread = 2.0 if family == "gaussian" else 0.6
    data = shops(2, 300, 8, family=family, spread=spread)
    fit = robust(data, family=family, power=1.5 if family == "tweedie" else None)
    table = fit.summary()
    truth = [*COEFFICIENTS[family].ravel(), spread]
    z = (table["estimate"] - pd.Series(truth, [*table.index[:4], "spread[id]"])) / table["sd"]
    assert (z.drop("sigma", errors="ignore").abs() < 4.5).all()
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
    likelihood, layout = Robust(design_of(model).rows), design_of(model).layout
    free = np.append(COEFFICIENTS[family].ravel(), np.full(layout.size - 4, -0.5))
    numeric = derivatives(lambda at: likelihood.objective(at)[0], free, 1e-5, central=True)
    assert_allclose(likelihood.objective(free)[1], numeric, rtol=1e-5, atol=1e-6)
    built, theta = model.build("robust"), layout.constrain(free)
    point = {built[name]: theta[block.cells] for name, block in layout.blocks.items()}
    total = sum(built.potentials).eval(point, mode="FAST_COMPILE")
    assert total == pytest.approx(likelihood.totals(theta[None])[0])


@statistical
def test_the_spread_needs_only_the_mean():
    data = shops(1, 4000, 3, spread=0.5, sigma=1e-3)
    noise = np.random.default_rng(1).standard_normal(len(data)) * 4 * data["sojourn_busy"] ** 0.5
    spread = weighted(data.assign(y=data["y"] + noise)).summary().loc["spread[id]"]
    assert abs(spread["estimate"] - 0.5) < 4 * spread["sd"] < 0.4


def without_spread():
    data = shops(1, 40, 10, spread=0)
    # Take out even the scatter that chance gives.
    miss = weighted(data, "y ~ x").residuals.groupby(data["id"]).transform("sum")
    data["y"] -= miss * data["duration"] / data.groupby("id")["duration"].transform("sum")
    return data


def test_a_spread_of_zero_is_an_ordinary_result():
    data = without_spread()
    fit = weighted(data)
    estimate, sd, lower, upper = fit.summary().loc["spread[id]"]
    assert (estimate, lower) == (0, 0)
    assert 0 < sd < upper < 0.5
    assert not fit.levels()["estimate"].any()
    assert_allclose(fit.beta, weighted(data, "y ~ x").beta, atol=1e-3)
    assert_allclose(np.diag(fit.cov) ** 0.5, fit.summary()["sd"])


@statistical
def test_a_spread_of_zero_raises_no_alarm():
    assert not alarms(robust(without_spread())) & {"sampler", "priors", "levels"}


@statistical
def test_the_papers_gls_ignores_the_levels_until_it_predicts():
    fit, pooled = named("duration"), quietly(mb.Model("y ~ x", NAMED, groups="id").fit_gls)
    assert_allclose(fit.summary()[:5], pooled.summary())
    assert fit.residuals.std() < 0.6 * pooled.residuals.std()
    noisy = quietly(mb.Model(LEVELLED, NAMED, noise="~ x").fit_gls)
    assert_allclose(noisy.predict()["mean"], fit.predict()["mean"], atol=0.3)


@statistical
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


@statistical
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


def test_missing_ids_can_be_dropped_and_two_units_can_be_fitted():
    data = ROWS.assign(id=ROWS["id"].mask(ROWS.index == 4))
    assert len(weighted(data, env=None, dropna=True).levels()) == 30
    for fit in (weighted(shops(1, 2, 100)), robust(shops(1, 2, 100))):
        assert "only 2 groups" in finding(fit, "groups").headline
        assert np.isfinite(fit.levels()).all(axis=None)
