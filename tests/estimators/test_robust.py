"""The robust posterior, and the automatic choice."""

from functools import partial

import arviz_stats as azs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mmlr_bayes as mb
from mmlr_bayes.model import fitter_of
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_recovers, assert_usually
from tests.support.helpers import (
    BETA,
    ENV,
    FORMULA,
    TABLE,
    WEATHER,
    flights,
    laplace,
    paper_model,
    quietly,
    shocked,
    short_fit,
    simulated,
)
from tests.support.marks import nuts, statistical, strict


@pytest.fixture(scope="module")
def on_flights():
    """No warning is due."""
    model = mb.Model("y ~ scheduled + hour", flights(), groups="week")
    return model, model.fit("auto", seed=1, progressbar=False)


@statistical
@nuts
@strict
def test_the_flights_match_the_known_paths(on_flights):
    model, post = on_flights
    times = {state: f"sojourn_{state}" for state in post.environment.states}
    known = mb.Model("y ~ scheduled + hour", flights(), sojourns=times, groups="week").fit_gls()
    assert post.likelihood == "robust"
    assert "robust likelihood was chosen, because" in repr(post)
    assert_allclose(post.effects()["estimate"], known.effects()["estimate"], rtol=0.05)
    assert_allclose(post.variance_split().loc["noise", "estimate"], known.sigma**2, rtol=0.2)
    names = mb.compare(known, model.fit_gls(), post).table.columns.unique(0)
    assert list(names) == ["GLS (paper), measured paths", "GLS (paper)", "Bayes (robust)"]


@statistical
@nuts
def test_under_vague_priors_it_is_the_weighted_estimate(on_flights):
    """Default priors move a coefficient by 0.05 sd, and so does the skew of estimated rates."""
    rates, priors = on_flights[0].environment, {"beta": mb.Prior("Normal", sigma=1000)}
    model = mb.Model("y ~ scheduled + hour", flights(), rates, groups="week", priors=priors)
    post = short_fit(model, likelihood="robust", draws=2000, max_memory=1e-9)
    ours, theirs = post.summary()[:9], model.fit_gls("variance").summary()[:9]
    error = theirs["sd"] / np.sqrt(ours["ess"])
    assert (abs(ours["estimate"] - theirs["estimate"]) < 4 * error).all()
    # A 2.5% point of this t has 3.2 times the error of a mean, and the tails have a lower ESS than
    # the bulk. The 0.05 sd is for each state's tails being matched as one.
    tail = azs.ess(post.idata, var_names="beta", method="tail", prob=(0.025, 0.975))["beta"]
    error = 3.2 * theirs["sd"] / np.sqrt(tail.to_numpy().ravel())
    for end in ("lower", "upper"):
        assert (abs(ours[end] - theirs[end]) < 4 * error + 0.05 * theirs["sd"]).all()


@strict
def test_an_exact_fit_warns_before_it_samples():
    model = mb.Model("y ~ scheduled + hour", flights(), mb.estimate_rates(flights()).environment)
    with pytest.raises(mb.MMLRWarning, match=r"average drift in 'wet'.*\+2\d%.*fit\('robust'\)"):
        model.fit(draws=10**7)  # Warnings are errors here, and sampling would never end.
    with pytest.warns(mb.MMLRWarning, match="does not add up"):
        quietly(model.fit_mle).variance_split()


@statistical
def test_the_priors_multiply_it():
    data = shocked(1)
    table = mb.Model("y ~ 1", data, WEATHER, shared="Intercept", groups="day").fit_gls("variance")
    (centre, sd), dof = table.summary().iloc[0, :2], fitted_of(table).estimate.dof[0]
    priors = {"beta": mb.Prior("Normal", mu=centre + 2 * sd, sigma=sd)}
    model = mb.Model("y ~ 1", data, WEATHER, shared="Intercept", groups="day", priors=priors)
    row = laplace(model, likelihood="robust", draws=4000, max_memory=1e-9).summary().iloc[0]
    grid = np.linspace(-8, 8, 2001)
    weights = stats.t.pdf(grid, dof) * stats.norm.pdf(grid, 2)
    expected = centre + sd * np.average(grid, weights=weights)
    assert abs(row["estimate"] - expected) < 4 * row["sd"] / np.sqrt(row["ess"])


@pytest.mark.parametrize("options", [{}, {"shared": "x2", "noise": "~ x1", "noise_by_state": True}])
def test_the_built_model_is_the_likelihood(options):
    import pytensor

    model = paper_model(300, **options)
    built, likelihood = model.build("robust"), fitter_of(model).choose("robust", True)
    layout = likelihood.rows.layout
    theta = layout.constrain(np.linspace(3, 0.1, layout.size))
    point = {
        "beta": theta[layout.cells],
        "sigma_log__": np.log(theta[layout.blocks["sigma"].cells]),
    }
    if options:
        point = {
            "beta_0": theta[layout.beta],
            "sigma_log__": point["sigma_log__"],
            "noise": theta[-1:],
        }
    logp = built.logp(built.potentials)
    outputs = [logp, *pytensor.grad(logp, built.value_vars)]
    theirs = built.compile_fn(outputs, inputs=built.value_vars, mode="FAST_COMPILE")(point)
    value, gradient = likelihood.value_and_gradient(theta)
    assert_allclose(
        np.concatenate([np.ravel(part) for part in theirs]), [value, *gradient], rtol=1e-7
    )


@statistical
@nuts
def test_both_noise_options_are_recovered():
    data = mb.simulate(WEATHER, [[1, 3], [1, 1]], 0, n=4000, seed=1)
    variance = (
        data[["sojourn_dry", "sojourn_wet"]]
        @ [4, 25]
        * np.exp(0.6 * (data["x1"] - data["x1"].mean()))
    )
    data["y"] += np.sqrt(variance) * (np.random.default_rng(2).exponential(size=4000) - 1)
    model = mb.Model("y ~ x1", data, WEATHER, shared="x1", noise="~ x1", noise_by_state=True)
    assert_recovers(short_fit(model, likelihood="robust", max_memory=1), [1, 3, 1, 2, 5, 0.3])


@statistical
def test_hidden_noise_reads_as_an_upper_limit():
    def signs(seed):
        fit = laplace(paper_model(600, seed), likelihood="robust")
        assert_allclose(fit.beta, BETA, atol=4 * fit.summary()["sd"][:9].max())
        return [
            fit.summary().loc["sigma", "lower"] == fit.variance_split().loc["noise", "lower"] == 0,
            "only an upper limit" in repr(fit),
            "upper limit" in fit.plot_sigma().axes[0].get_title(),
        ]

    assert_usually(signs, [True] * 3)
    seen = laplace(mb.Model(FORMULA, simulated(600, 1, sigma=40), ENV), likelihood="robust")
    sigma = seen.summary().loc["sigma"]
    assert sigma["lower"] > 0
    assert abs(sigma["estimate"] - 40) < 4 * sigma["sd"]


def test_it_is_a_fit_like_any_other(tmp_path):
    data = shocked(1)[:300]
    fit = laplace(mb.Model("y ~ x1", data, groups="day"), likelihood="robust")
    assert_allclose(fit.idata["posterior"]["sojourn"].sum("state")[0, 0], data["duration"])
    assert "could not be run" not in " ".join(map(str, fit.diagnose()))
    assert set(fit.prior_sensitivity()["diagnosis"][:4]) == {"ok"}
    fit.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    assert (repr(again), list(again.diagnose())) == (repr(fit), list(fit.diagnose()))
    assert again.idata.identical(fit.idata)
    assert (again.likelihood, again.loo().elpd) == ("robust", fit.loo().elpd)


@statistical
@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_its_loo_is_that_of_refitting_without_each_group(family):
    """It takes one step from the whole fit, which now and then falls short for one of 16 groups."""
    assert_usually(lambda seed: loo_is_near_that_of_refitting(family, seed))


def loo_is_near_that_of_refitting(family, seed):
    data, rng = shocked(seed)[:192], np.random.default_rng(seed)
    if family != "gaussian":
        level = rng.lognormal(0, 0.5, 16)[data["day"]]
        data = data.assign(y=rng.poisson(level * (data[["sojourn_dry", "sojourn_wet"]] @ [2, 6])))

    def fit(rows):
        model = mb.Model("y ~ x1", rows, WEATHER, groups="day", family=family)
        return laplace(model, likelihood="robust", max_memory=1e-9)

    def density(posterior, rows):
        """Average the exact density of some rows over a posterior."""
        tree = posterior.idata["posterior"]
        beta, sigma = tree["beta"].to_numpy()[0], tree["sigma"].to_numpy()[0]
        drift = (beta[:, None, 0] + rows["x1"].to_numpy()[:, None] * beta[:, None, 1]).reshape(
            -1, 2
        )
        many = pd.concat([rows] * len(beta))
        logp = mb.response_logpdf(
            many["y"], drift if family == "gaussian" else np.exp(drift), sigma.repeat(len(rows)),
            WEATHER, many["duration"], many["start"], many["end"], family=family,
        )  # fmt: skip
        return special.logsumexp(logp.reshape(len(beta), -1), axis=0, b=1 / len(beta)).sum()

    whole = fit(data)
    refitted = sum(density(fit(data[data["day"] != d]), rows) for d, rows in data.groupby("day"))
    loo, within = whole.loo(), density(whole, data)
    assert_allclose(loo.p, within - loo.elpd, atol=1)
    assert_allclose(mb.compare(whole).loo()[["elpd", "se"]].iloc[0], [loo.elpd, loo.se])
    # The groups must flatter the fit by enough for this test to see.
    return within - refitted > 3 and abs(loo.elpd - refitted) < 0.4 * (within - refitted)


def test_arviz_refuses_what_needs_a_product_over_rows():
    fit = laplace(paper_model(100), likelihood="robust")
    for tree in (fit.idata, fit.to_datatree(draws=100)):
        assert "posterior_predictive" in tree.children
        for function in (azs.loo, azs.loo_pit, partial(azs.psense_summary, var_names=["beta"])):
            with pytest.raises((TypeError, ValueError, KeyError), match=r"log.likelihood"):
                function(tree)


@statistical
@nuts
def test_a_site_of_one_group_widens_no_other_coefficient():
    data = TABLE.assign(id=TABLE.index // 5)
    data["site"] = np.where(data["id"] == 7, "lone", np.where(data["id"] % 2, "east", "west"))
    # The default priors would trim the lone site's interval, which can be wider than they are.
    vague = {"beta": mb.Prior("Normal", sigma=1e4)}
    model = mb.Model("y ~ x1 + site", data, WEATHER, groups="id", priors=vague)
    ours, theirs = (
        short_fit(model, likelihood="robust", draws=4000),
        quietly(model.fit_gls, "variance"),
    )
    for prob, kept in ((0.95, slice(8)), (0.5, slice(4))):
        wide, narrow = (fit.summary(prob)[kept].eval("upper - lower") for fit in (ours, theirs))
        # The Monte Carlo error of a width is under 4%.
        assert_allclose(wide, narrow, rtol=0.15)


@statistical
def test_the_default_priors_leave_a_rare_fast_state_alone():
    env = mb.Environment({("slow", "fast"): 0.01, ("fast", "slow"): 1})
    data = mb.simulate(env, [[1, 100]], {"slow": 1, "fast": 60}, n=3000, duration=1, seed=1)
    model = mb.Model("y ~ 1", data, env, noise_by_state=True)
    gls = quietly(model.fit_gls, "variance").summary().loc["beta[Intercept, fast]"]
    fit = laplace(model, likelihood="robust", draws=4000, max_memory=1e-9)
    row = fit.summary().loc["beta[Intercept, fast]"]
    assert abs(row["estimate"] - gls["estimate"]) < gls["sd"] * (0.05 + 4 / np.sqrt(row["ess"]))
    prior = model.priors["sigma[fast]"].parameters
    assert stats.gamma.sf(60, prior["alpha"], scale=1 / prior["beta"]) > 0.01
    # The paper's rows keep the priors under which their reference posterior was computed.
    paper = mb.datasets.load_paper()
    size = np.sqrt(np.average((paper["y"] / paper["duration"]) ** 2, weights=paper["duration"]))
    for name, prior in paper_model().priors.items():
        if name.startswith("beta[x1"):
            assert_allclose(prior.parameters["sigma"], 2.5 * size / paper["x1"].std(ddof=0))


def test_what_it_cannot_do_is_refused_with_what_can():
    model = paper_model(100)
    for name in ("robust", "auto"):
        with pytest.raises(mb.InputError, match=r"needs fit\(\)"):
            model.fit_mle(name)
        with pytest.raises(mb.InputError, match="marginalize=True"):
            model.fit(name, marginalize=False)
    with pytest.raises(mb.InputError, match="robust likelihood needs at least 11 rows"):
        mb.Model(FORMULA, simulated(9, 1), ENV).fit("robust")
