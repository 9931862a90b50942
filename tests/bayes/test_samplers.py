"""The path sampler, the mixture that rescues a poor run, and the limits on waiting."""

from dataclasses import replace

import arviz_stats as azs
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import mmlr_bayes as mb
from mmlr_bayes._helpers import progress
from mmlr_bayes.bayes.latent import latent_graph
from mmlr_bayes.bayes.path_step import PathStep
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers import independence, route
from mmlr_bayes.bayes.samplers.replacing import in_place_of
from mmlr_bayes.bayes.samplers.rivals import find_rivals
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.checks import mixing
from mmlr_bayes.estimators.search import BestMode, Mode
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.model import fitter_of
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_same_posterior
from tests.support.helpers import (
    BETA,
    REFERENCE_PRIORS,
    TABLE,
    WEATHER,
    design_of,
    laplace,
    paper_model,
    short_fit,
)
from tests.support.marks import nuts, only_if_statistical, statistical, strict

PLAIN = {"marginalize": True, "sampler": "paths"}


@only_if_statistical
def assert_expectations(draws, expected, reference_ess=np.inf):
    """Hold the means of (chain, draw, ...) to their Monte Carlo error."""
    for values, truth in zip(np.moveaxis(draws, 2, 0), expected, strict=True):
        ess = float(azs.ess(values.astype(float), method="mean"))
        assert abs(values.mean() - truth) < 4 * values.std() * np.sqrt(1 / ess + 1 / reference_ess)


@statistical
@nuts
@strict
def test_the_papers_rows_sample_cleanly_into_the_tail_of_sigma(post600):
    fit = paper_model().fit(seed=1, progressbar=False)
    assert (fit.summary()["ess"] > 1000).all()
    # From an independent implementation, with an ESS of 5,800.
    below = fit.idata["posterior"]["sigma"].to_numpy()[..., None] < [0.87, 1.39, 2, 9.1, 26.7]
    assert_expectations(below, [0.01, 0.025, 0.047, 0.5, 0.975], 5800)
    assert fit.label == post600.label
    assert fit.idata.attrs.keys() == post600.idata.attrs.keys()
    assert set(fit.idata["sample_stats"]) == {"lp", "diverging"}
    for name in set(post600.idata.children) - {"sample_stats"}:
        assert {k: v.dims for k, v in fit.idata[name].items()} == {
            k: v.dims for k, v in post600.idata[name].items()
        }


@statistical
@nuts
def test_the_path_sampler_matches_nuts_with_shared_terms_a_noise_formula_and_odd_priors():
    priors = {
        "beta[x1]": mb.Prior("Normal", mu=1, sigma=0.3),
        "sigma": mb.Prior("Uniform", lower=0.5, upper=1.1),
        "noise": mb.Prior("Laplace", mu=0.2, b=0.1),
    }
    data = TABLE[:60].assign(end=TABLE["end"].mask(TABLE.index % 3 == 0))
    model = mb.Model("y ~ x1 + k", data, WEATHER, shared="k", noise="~ x1", priors=priors)
    paths = short_fit(model, marginalize=False, draws=1500)
    assert paths.idata.attrs["sampler"] == "paths"
    assert set(paths.idata["sample_stats"]) == {"lp", "moved", "diverging"}
    assert_same_posterior(paths, short_fit(model, sampler="nutpie", draws=1500))


@statistical
@nuts
def test_noise_by_state_matches_quadrature():
    """With two states, a path is one number, and so the posterior can be had on a grid."""
    data = mb.simulate(WEATHER, [[0, 3]], {"dry": 1, "wet": 3}, n=12, duration=2, seed=1)
    priors = {"beta": mb.Prior("Normal", mu=[0, 3], sigma=1e-3), "sigma": mb.Prior("LogNormal")}
    model = mb.Model("y ~ 1", data, WEATHER, noise_by_state=True, priors=priors)
    fit = short_fit(model, marginalize=False, draws=1500)
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 41)] * 2), axis=2).reshape(-1, 2)
    log_posterior = stats.norm.logpdf(grid).sum(axis=1)
    for row in data.itertuples():
        paths = WEATHER.sample_sojourns(np.full(200_000, 2), row.start, row.end, seed=1)
        paths = np.quantile(paths[:, 1], (np.arange(500) + 0.5) / 500)
        sd = np.sqrt(np.exp(2 * grid) @ [2 - paths, paths])
        log_posterior += special.logsumexp(stats.norm.logpdf(row.y, 3 * paths, sd), axis=1)
    assert_expectations(
        np.log(fitted_of(fit).fixed_rate_draws.theta[..., 2:]),
        special.softmax(log_posterior) @ grid,
    )


@statistical
@nuts
def test_the_step_runs_in_pymcs_own_loop(post15):
    model = paper_model(priors=REFERENCE_PRIORS)
    rows, space = design_of(model).rows, Space(fitter_of(model).priors)
    graph = latent_graph(design_of(model), fitter_of(model).priors)
    with graph.model:
        step = PathStep(graph.model.free_RVs, graph, rows, space, space.whitening(Exact(rows)), 40)
        options = {"progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(600, tune=50, step=step, chains=2, cores=1, random_seed=1, **options)
    draws = trace["posterior"]
    both = np.dstack([draws["beta"].to_numpy().reshape(2, 600, 9), draws["sigma"]])
    assert_expectations(both, post15.summary()["estimate"], post15.summary()["ess"].min())


def like_states(drifts, n, **options):
    env = mb.Environment(0.2 * (1 - np.eye(len(drifts))))
    data = mb.simulate(env, [drifts], 0.3, n=n, duration=1, seed=1)
    return mb.Model("y ~ 1", data, env, start=None, end=None, **options)


def sampler_says(fit):
    return [
        (found.status, found.message)
        for found in fitted_of(fit).findings
        if found.check == "sampler"
    ]


@statistical
@nuts
def test_the_mixture_weighs_modes_that_the_first_run_did_not(monkeypatch):
    """Two states that differ only in name give two modes, whose odds the prior alone sets.

    The first run's chains agree, as all are in the lighter one.
    """
    model = like_states([-3, 3], 40, priors={"beta": mb.Prior("Normal", mu=[-1, 0], sigma=2.5)})
    stuck = [3, -3, 0.3] + 0.05 * np.random.default_rng(1).standard_normal((4, 1000, 3))
    monkeypatch.setattr(route, "_FEW", 100)
    monkeypatch.setattr(route, "sample_gibbs", lambda *_: Sample(stuck, {}, PLAIN))
    monkeypatch.setattr(independence, "_BATCH", 3000)
    monkeypatch.setattr(independence, "_THIN", 3)
    with pytest.warns(mb.MMLRWarning, match="states 0, 1 cannot be told apart"):
        fit = model.fit(seed=1, progressbar=False)
    folded = np.sort(fitted_of(fit).fixed_rate_draws.theta[..., :2], axis=2)
    odds = np.subtract(
        *(stats.norm.logpdf(b, [-1, 0], 2.5).sum(axis=2) for b in (folded, folded[..., ::-1]))
    )
    assert special.expit(odds).mean() > 0.7
    assert_expectations(
        fitted_of(fit).fixed_rate_draws.theta[..., :1] < 0, [special.expit(odds).mean()]
    )
    assert set(fitted_of(fit).sample.statistics(1)) == {"lp", "diverging"}
    assert fit.plot_trace().axes


@statistical
@nuts
@pytest.mark.parametrize("by_state", [False, True])
def test_one_chain_in_one_of_six_modes_is_not_passed(by_state):
    model = like_states([0, 5, 10], 45, noise_by_state=by_state)
    fit = short_fit(model, marginalize=False, chains=1)
    assert "The states 0, 1, 2 cannot be told apart" in sampler_says(fit)[0][1]


def test_few_rows_with_seen_ends_are_warned_only_of_a_mode_that_is_missed():
    """The chain is so fast that its ends say nothing."""
    env, rng = mb.Environment([[0, 2], [2, 0]]), np.random.default_rng(1)
    model = mb.Model("y ~ 1", mb.simulate(env, [[-9, 9]], 0.3, n=20, duration=50, seed=1), env)
    theta = [-9, 9, 0.3] + 0.05 * rng.standard_normal((2, 200, 3))
    for flipped, expected in ((slice(0), [()]), (slice(None, None, 2), [])):
        theta[:, flipped, :2] = theta[:, flipped, 1::-1]
        problem = Exact(design_of(model).rows), Space(fitter_of(model).priors), None
        assert [
            rival.states for rival in find_rivals(Sample(theta, {}, PLAIN), *problem)
        ] == expected


def test_a_mode_that_the_search_found_must_be_visited():
    model, rng = paper_model(600), np.random.default_rng(1)
    space, centre = Space(fitter_of(model).priors), np.append(BETA, 0)
    modes = [Mode(centre + shift, 0, np.zeros(10, bool)) for shift in (0, np.eye(10)[9])]
    best_mode = BestMode(modes[0], 0.01 * np.eye(10), modes[1:])
    for visited, expected in (([0, 0], 1), ([1, 1], 1), ([0, 1], 0)):
        free = [modes[k].point + 0.01 * rng.standard_normal((100, 10)) for k in visited]
        draws = Sample(space.constrain(np.array(free))[0], {}, PLAIN)
        assert len(find_rivals(draws, Exact(design_of(model).rows), space, best_mode)) == expected


@statistical
@nuts
@pytest.mark.parametrize(
    ("shift", "depth", "status"), [(0.7, 0, "note"), (9, 0, "warning"), (9, 30, "note")]
)
def test_a_later_run_answers_for_the_one_that_it_replaces(post600, shift, depth, status):
    """One chain lags behind, or sits in a mode of its own, which has mass or has none."""
    later = fitted_of(post600).sample
    theta, lp = later.theta[:, ::-2].copy(), later.stats["lp"][:, ::-2].copy()
    theta += 1e-2 * (theta[::-1] - theta)  # Other draws than the later run's own.
    theta[0] += (
        shift * (later.theta[0, np.argmax(later.theta[0, :, 0])] - fitted_of(post600).estimates) / 3
    )
    lp[0] -= depth
    draws = in_place_of(later, Sample(theta, {"lp": lp}, PLAIN), Space(fitted_of(post600).priors))
    found = mixing.check(replace(fitted_of(post600).case(), sample=draws))
    assert "disagreed" in found[0].message
    assert [finding.status for finding in found] == [status] + ["ok"] * (status == "note")


@statistical
@nuts
def test_a_repeat_that_loses_a_mode_warns(post600, monkeypatch):
    sound = fitted_of(post600).sample
    split = replace(sound, theta=sound.theta * np.array([1, 1, 1, 2])[:, None, None])
    runs = iter([split, sound])
    monkeypatch.setattr(route.Nuts, "_run", lambda *_: next(runs))
    with pytest.warns(mb.MMLRWarning, match="may miss a mode.*disagreed.* Leave out sampler=,"):
        paper_model(600).fit(seed=1, sampler="nutpie", progressbar=False)


@pytest.mark.parametrize("shown", [True, False])
def test_long_work_shows_its_progress(shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    mb.Model("y ~ x1", TABLE, WEATHER).fit_mle(progressbar=shown)
    assert ("Searching" in capsys.readouterr().err) == shown
    fit = laplace(mb.Model("y ~ x1", TABLE, WEATHER), progressbar=shown)
    text = capsys.readouterr().err
    assert ("Evaluating" in text, "Drawing" in text) == (shown, False)
    sojourn = fit.idata["posterior"]["sojourn"]
    assert not capsys.readouterr().err
    sojourn.load()
    assert ("Drawing paths" in capsys.readouterr().err) == shown


def test_draws_for_rows_are_the_same_in_any_order():
    first, second = (laplace(mb.Model("y ~ x1", TABLE, WEATHER)) for _ in range(2))
    second.diagnose()
    second.to_datatree(draws=20)
    assert first.idata.identical(second.idata)
