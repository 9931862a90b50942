from dataclasses import replace

import arviz_stats as azs
import numpy as np
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.checks.mixing import sampler_findings
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.estimators.choice import choose_likelihood
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_recovers, assert_same_posterior, assert_usually
from tests.support.helpers import (
    BETA,
    ENV,
    FORMULA,
    REFERENCE_PRIORS,
    by_state,
    design_of,
    laplace,
    paper_model,
    quietly,
    short_fit,
    simulated,
    small_model,
    true_sojourns,
)
from tests.support.marks import nuts, statistical

# From a path-sampling Gibbs run whose ESS was over 1,100.
MEAN = np.append(by_state([0.06, 1.12, 4.69, -3.19, -0.73, 10.34, 2.07, 8.40, 4.71]), 4.60)
SD = np.append(by_state([8.81, 4.70, 7.03, 7.79, 3.56, 4.74, 7.00, 3.25, 4.61]), 3.04)


@statistical
@nuts
def test_the_reference_posterior(post15):
    summary = post15.summary()
    error = SD * np.sqrt(1 / summary["ess"] + 1 / 1100)
    assert (np.abs(summary["estimate"] - MEAN) < 4 * error).all()
    assert (np.abs(summary["sd"] - SD) < 4 * error).all()


@statistical
@nuts
def test_defaults_on_600_rows(post600):
    summary = post600.summary()
    assert (summary["r_hat"] <= 1.01).all()
    assert (summary["ess"] >= 400).all()
    assert not post600.idata["sample_stats"]["diverging"].any()
    assert summary.loc["sigma", "sd"] < 0.2
    paper = paper_model(600).fit_gls().summary().loc["sigma"]
    assert paper["estimate"] > 23 - 4 * paper["sd"] > 15
    assert_recovers(post600, [*BETA.ravel(), 1])
    assert ("sampler", "ok") in [finding[:2] for finding in post600.diagnose()]


@statistical
@nuts
def test_the_variance_split_explains_the_papers_estimate(post600):
    split, paper = post600.variance_split(), paper_model(600).fit_gls().summary().loc["sigma"]
    assert_allclose(
        split.loc["noise", "estimate"], (post600.idata["posterior"]["sigma"] ** 2).mean()
    )
    assert abs(split.loc["total", "estimate"] ** 0.5 - paper["estimate"]) < 4 * paper["sd"]
    assert split.loc["sojourn randomness", "share"] > 0.99


@statistical
@nuts
def test_sojourns_cover_the_truth_and_beat_the_eigen_means(post600):
    data = mb.datasets.simulate_paper(600, 1)
    sojourn, truth = post600.idata["posterior"]["sojourn"], true_sojourns(data)
    assert sojourn.dims == ("chain", "draw", "obs", "state")
    draws = sojourn.to_numpy().reshape(-1, 600, 3)
    assert draws.min() >= 0
    assert_allclose(draws.sum(axis=2) / data["duration"].to_numpy(), 1)
    # The law has atoms, so ties with the truth are broken at random.
    below, tied = (draws < truth - 1e-9).mean(axis=0), (abs(draws - truth) <= 1e-9).mean(axis=0)
    ranks = below + tied * np.random.default_rng(1).random(truth.shape)
    assert min(stats.kstest(column, "uniform").pvalue for column in ranks.T) > 1e-4
    eigen = post600.idata["constant_data"]["sojourn_mean"].to_numpy()
    assert np.mean((draws.mean(axis=0) - truth) ** 2) < 0.5 * np.mean((eigen - truth) ** 2)


@nuts
def test_arviz_gets_the_energies_their_e_bfmi_and_every_divergence(post600, tmp_path):
    whole, thinned = post600.idata["sample_stats"], post600.to_datatree(draws=8)["sample_stats"]
    assert_allclose(thinned["energy"], whole["energy"][:, ::500])
    energy = whole["energy"].to_numpy()
    lagged = [np.corrcoef(chain[1:], chain[:-1])[0, 1] for chain in energy]
    assert_allclose(thinned.attrs["e_bfmi"], 2 - 2 * np.array(lagged), rtol=0.02)
    # The same seed takes the same steps, and thinning only drops some of them.
    every = short_fit(small_model(), sampler="nutpie", draws=100, thin=1)
    short_fit(small_model(), sampler="nutpie", draws=50, thin=2).save(tmp_path / "fit.nc")
    every, second = (fit.idata["sample_stats"] for fit in (every, mb.load(tmp_path / "fit.nc")))
    assert_allclose(second["energy"], every["energy"][:, ::2])
    assert_allclose(second.attrs["e_bfmi"], every.attrs["e_bfmi"])
    draws = fitted_of(post600).sample
    assert replace(draws, info=draws.info | {"marginalize": False}).e_bfmi is None
    diverging = np.arange(4000).reshape(4, 1000) == 999
    assert replace(draws, stats={"diverging": diverging}).statistics(7)["diverging"].sum() == 1


@statistical
@nuts
def test_the_explicit_route_gives_the_same_posterior(post15):
    model = paper_model(priors=REFERENCE_PRIORS)
    explicit = short_fit(model, marginalize=False, draws=600)
    assert (explicit.label, post15.label) == ("Bayes (exact, explicit)", "Bayes (exact)")
    assert_same_posterior(explicit, post15)
    sojourns = [fit.idata["posterior"]["sojourn"] for fit in (explicit, post15)]
    error = np.sqrt(
        sum(draws.var(("chain", "draw")) / azs.ess(draws, method="mean") for draws in sojourns)
    )
    gap = sojourns[0].mean(("chain", "draw")) - sojourns[1].mean(("chain", "draw"))
    assert (abs(gap) < 4.5 * error).all()
    assert_marginal_log_likelihood(explicit, mb.datasets.load_paper())


def assert_marginal_log_likelihood(fit, data):
    draw = fit.idata["posterior"].isel(chain=1, draw=7)
    drift = np.column_stack([np.ones(len(data)), data[["x1", "x2"]]]) @ draw["beta"].to_numpy()
    expected = mb.response_logpdf(
        data["y"], drift, draw["sigma"], ENV, data["duration"], data["start"], data["end"]
    )
    assert_allclose(fit.idata["log_likelihood"]["y"][1, 7], expected, rtol=1e-6)


@statistical
@nuts
@pytest.mark.parametrize("priors", [None, {"beta": mb.Prior("StudentT", nu=3, sigma=10)}])
def test_noise_by_state_on_the_explicit_route(priors):
    env = mb.Environment([[0, 0.3], [0.3, 0]])

    def calibrated(seed):
        data = mb.simulate(env, [[0, 4]], {0: 1, 1: 3}, n=200, duration=2, seed=seed)
        model = mb.Model("y ~ 1", data, env, noise_by_state=True, priors=priors)
        fit = short_fit(model, marginalize=False, thin=1)
        assert fit.idata.attrs["sampler"] == ("pymc" if priors else "paths")
        assert_recovers(fit, [0, 4, 1, 3])
        return ("calibration", "ok") in [finding[:2] for finding in fit.diagnose()]

    assert_usually(calibrated)


@statistical
@nuts
def test_pymcs_own_sampler_agrees_with_nutpie():
    data = simulated(150, 1, sigma=5)
    model = mb.Model(FORMULA, data, ENV)
    ours, theirs = short_fit(model, draws=400), short_fit(model, draws=400, sampler="pymc")
    assert_same_posterior(ours, theirs)
    for fit in (ours, theirs):
        assert_marginal_log_likelihood(fit, data)


@statistical
@nuts
def test_moments_posterior_with_every_option():
    data = simulated(1500, 1, sigma={0: 5, 1: 10, 2: 20})
    priors = {"beta[x1]": mb.Prior("Uniform", lower=-20, upper=20)}
    model = mb.Model(FORMULA, data, ENV, noise="~ x2", noise_by_state=True, priors=priors)
    fit = short_fit(model, likelihood="moments", draws=400)
    assert_recovers(fit, [*BETA.ravel(), 5, 10, 20, 0])
    assert_same_posterior(fit, laplace(model, likelihood="moments", draws=1000))


@nuts
def test_a_seed_reproduces_a_fit_whatever_is_fitted_in_between():
    first = short_fit(small_model(), draws=50, seed=None)
    short_fit(small_model(seed=2), draws=50)
    assert first.idata.equals(short_fit(small_model(), draws=50, seed=first.seed).idata)


@statistical
@nuts
def test_other_data_do_not_leak_into_a_compiled_model():
    short_fit(small_model(), draws=50)
    other = short_fit(mb.Model(FORMULA, simulated(200, 2, beta=-BETA), ENV), draws=50)
    assert_recovers(other, [*-BETA.ravel(), 1], sds=6)


@statistical
@nuts
def test_a_change_of_units(post600):
    data, day = mb.datasets.simulate_paper(600, 1), 86_400
    data = data.assign(duration=data["duration"] * day, x1=data["x1"] * 1e6)
    fit = short_fit(mb.Model(FORMULA, data, mb.Environment(ENV.rates / day)), draws=300)
    factor = np.append(np.repeat([day, day * 1e6, day], 3), day**0.5)
    ours, theirs = fit.summary(), post600.summary()
    error = theirs["sd"] * np.sqrt(1 / ours["ess"] + 1 / theirs["ess"])
    assert (np.abs(ours["estimate"] * factor - theirs["estimate"]) < 4 * error).all()
    assert (np.abs(ours["sd"] * factor - theirs["sd"]) < 4 * error).all()


def test_sojourns_stay_within_the_budget_and_more_can_be_had():
    fit = laplace(paper_model(600), max_memory=1)
    assert "sojourn" not in fit.idata["posterior"]
    assert 0.5e6 < fit.idata["sojourns"]["sojourn"].nbytes <= 1e6
    more = fit.to_datatree(rows=[3, 7])["posterior"]["sojourn"]
    assert more.shape == (1, 400, 2, 3)
    assert list(more["obs"]) == [3, 7]
    assert fit.to_datatree(draws=100)["log_likelihood"]["y"].shape == (1, 100, 600)
    assert np.isfinite(quietly(fit.loo).elpd)


@statistical
@nuts
def test_a_poor_run_says_so():
    with collect_warnings() as messages:
        fit = paper_model().fit(draws=50, tune=50, target_accept=0.3, seed=1, progressbar=False)
    for word in ("divergent", "R-hat", "ESS"):
        assert word in " ".join(messages)
        assert word in repr(fit)
    healthy = Sample(np.random.default_rng(1).normal(size=(4, 1000, 1)), {}, {"marginalize": True})
    assert [finding.status for finding in sampler_findings(healthy, ["a"])] == ["ok"]


@pytest.mark.parametrize("likelihood", ["exact", "moments"])
def test_the_built_model(likelihood):
    model = paper_model(noise="~ x1")
    built = model.build(likelihood)
    assert built.named_vars_to_dims["beta"] == ("term", "state")
    assert_allclose(built["sojourn_mean"].get_value()[0], [1.797, 1.989, 1.214], atol=5e-4)
    point = {"beta": BETA, "sigma_log__": np.log(2), "noise": np.array([0.1])}
    value, gradient = choose_likelihood(likelihood, design_of(model).rows).value_and_gradient(
        np.r_[BETA.ravel(), 2, 0.1]
    )
    logp = built.logp(built["y"])
    outputs = [logp, *pytensor.grad(logp, built.value_vars)]
    ours = built.compile_fn(outputs, inputs=built.value_vars, mode="FAST_COMPILE")(point)
    assert_allclose(
        np.concatenate([np.ravel(part) for part in ours]), [value, *gradient], rtol=1e-8
    )
