"""The places where the package is meant to grow: families, checks and the setups of rows."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mmlr_bayes as mb
from mmlr_bayes.bayes.priors.joint import resolve_priors
from mmlr_bayes.chain.paths import sample_paths
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.setups import Setups
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks import registry, replicates
from mmlr_bayes.estimators.choice import choose_likelihood
from mmlr_bayes.families.family import Family
from mmlr_bayes.findings import LEVEL, Finding
from mmlr_bayes.likelihood.plan import exact_density, make_plan
from mmlr_bayes.likelihood.sojourns import simulate_response
from mmlr_bayes.results.trees import parameter_arrays

from helpers import ENV, TABLE, WEATHER, assert_mean, gls


class Counts(Family):
    name, has_sigma = "counts", False

    def drift(self, linear):
        return np.e**linear

    def drift_slope(self, drift):
        return drift

    def variance(self, mean, sigma, time):
        return mean

    def draw(self, rng, mean, sigma, time):
        return rng.poisson(mean)

    def logpdf(self, y, mean, sigma, time):
        return stats.poisson.logpmf(y, mean)

    def slopes(self, y, mean, sigma, time):
        return y / mean - 1, sigma

    def pymc_form(self, mean, sigma, time):
        return "Poisson", {"mu": mean}


def test_a_family_without_sigma_needs_no_other_code():
    from mmlr_bayes.bayes.graph import build_graph

    data = TABLE[:30].assign(y=TABLE["k"])
    times = {state: f"sojourn_{state}" for state in WEATHER.states}
    design = mb.Model("y ~ x1", data, WEATHER, sojourns=times)._design
    rows = replace(design.rows, layout=replace(design.layout, family=Counts()))
    theta = np.array([0.1, 0.5, 0.2, -0.3])
    mean = (np.exp(rows.x @ theta.reshape(2, 2)) * data[list(times.values())]).sum(axis=1)
    assert list(parameter_arrays(rows.layout, theta)) == ["beta"]
    assert_mean(simulate_response(rows, np.tile(theta, (4000, 1)), np.random.default_rng(1)), mean)

    likelihood = choose_likelihood("exact", rows)
    value, gradient = likelihood.objective(theta)
    assert_allclose(value, stats.poisson.logpmf(data["y"], mean).sum())
    steps = [likelihood.objective(theta + step)[0] - value for step in 1e-7 * np.eye(4)]
    assert_allclose(gradient, np.array(steps) / 1e-7, rtol=1e-4)
    priors = resolve_priors(rows, None)
    model = build_graph(replace(design, rows=rows), priors, likelihood, True).model
    logp = model.compile_logp(model["y"], mode="FAST_COMPILE")({"beta": theta.reshape(2, 2)})
    assert_allclose(logp, value)
    assert (
        "counts family" in choose_likelihood("exact", replace(rows, measured=None)).obstacle.cause
    )


@pytest.mark.parametrize("stage", registry.Stage)
def test_a_check_is_one_line(stage, monkeypatch):
    finding = Finding("mine", "note", "Seen.")
    check = registry.Check("mine", lambda rows: [finding], stage, lambda case: len(case.rows) > 99)
    monkeypatch.setattr(registry, "CHECKS", [*registry.CHECKS, check])
    assert list(gls("y ~ x1").diagnose()).count(finding) == 1
    assert finding not in gls("y ~ x1", TABLE[:99]).diagnose()


def test_rows_with_their_own_generators_starts_and_end_weights():
    rng, n = np.random.default_rng(1), 6
    rates = ENV.rates.to_numpy() * rng.uniform(0.3, 3, (3, 3, 3))
    generators = rates - np.eye(3) * rates.sum(axis=2, keepdims=True)
    first, last = rng.dirichlet(np.ones(3), n), rng.random((n, 3)) * [0, 1, 2]
    setups, unseen = Setups(generators, np.arange(n) % 3, first, last), np.full(n, -1)
    spans = Spans(setups, np.arange(n), rng.uniform(1, 4, n), unseen, unseen, Scheme(generators[0]))
    drift, grid = np.array([1.0, 4, 9]), np.linspace(-12, 50, 1000)
    for row, (q, t) in enumerate(zip(generators[setups.chain], spans.duration, strict=True)):
        prob = first[row] @ linalg.expm(q * t) @ last[row]
        blocks = [np.block([[q, np.diag(unit)], [0 * q, q]]) for unit in np.eye(3)]
        mean = [first[row] @ linalg.expm(block * t)[:3, 3:] @ last[row] / prob for block in blocks]
        assert_allclose([spans.log_prob[row], *spans.mean[row]], [np.log(prob), *mean])
        plan = make_plan(spans.take(np.full(len(grid), row)))
        logp = exact_density(plan, grid, np.tile(drift, (1000, 1)), np.ones(1000), gradient=False)[
            0
        ]
        weights = np.exp(logp) * (grid[1] - grid[0])
        centred = grid - drift @ mean
        expected = [1, 0, t + drift @ spans.cov[row] @ drift]
        assert_allclose([weights @ centred**k for k in range(3)], expected, 1e-5, 1e-5)
    assert_mean(sample_paths(spans, rng, 20_000)[0], spans.mean)


@pytest.mark.parametrize("n", [15, 400])
def test_the_band_and_the_test_agree_and_hold_their_level(n):
    rng = np.random.default_rng(1)
    bands = [
        replicates.uniformity_band(rng.random(n) ** power) for power in [1] * 100 + [1.3, 4] * 10
    ]
    outside = [((b.ecdf < b.lower) | (b.ecdf > b.upper)).any() for b in bands]
    assert outside == [band.p_value < LEVEL for band in bands]
    assert sum(outside[:100]) <= stats.binom.isf(1e-3, 100, LEVEL)
    assert sum(outside[100:]) >= 8


def test_a_mode_is_found_once(monkeypatch):
    model, calls = mb.Model("y ~ x1", TABLE, WEATHER), []
    find = mb.fitting.search_modes
    monkeypatch.setattr(
        mb.fitting, "search_modes", lambda given: calls.append(given) or find(given)
    )
    assert model.fit_mle().agreement == model.fit(method="laplace", seed=1).agreement
    assert len(calls) == 1
