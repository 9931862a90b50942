"""The places where the package is meant to grow: families, checks and the setups of rows."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.bayes.graph import marginal_graph
from mmlr_bayes.bayes.priors.joint import resolve_priors
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.estimators.choice import choose_likelihood
from mmlr_bayes.families.family import Family
from mmlr_bayes.likelihood.sojourns import simulate_response
from mmlr_bayes.results.trees import parameter_arrays
from tests.support.assertions import assert_mean
from tests.support.helpers import TABLE, WEATHER, design_of
from tests.support.marks import statistical


class Counts(Family):
    name, has_sigma = "counts", False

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


@statistical
def test_a_family_without_sigma_needs_no_other_code():

    data = TABLE[:30].assign(y=TABLE["k"])
    times = {state: f"sojourn_{state}" for state in WEATHER.states}
    design = design_of(mb.Model("y ~ x1", data, WEATHER, sojourns=times))
    rows = replace(design.rows, layout=replace(design.layout, family=Counts()))
    theta = np.array([0.1, 0.5, 0.2, -0.3])
    mean = (np.exp(rows.x @ theta.reshape(2, 2)) * data[list(times.values())]).sum(axis=1)
    assert list(parameter_arrays(rows.layout, theta)) == ["beta"]
    assert_mean(
        simulate_response(
            rows, Draws.of(rows.layout, np.tile(theta, (4000, 1))), np.random.default_rng(1)
        ),
        mean,
    )

    likelihood = choose_likelihood("exact", rows)
    value, gradient = likelihood.objective(theta)
    assert_allclose(value, stats.poisson.logpmf(data["y"], mean).sum())
    steps = [likelihood.objective(theta + step)[0] - value for step in 1e-7 * np.eye(4)]
    assert_allclose(gradient, np.array(steps) / 1e-7, rtol=1e-4)
    priors = resolve_priors(rows, None)
    model = marginal_graph(replace(design, rows=rows), priors, likelihood).model
    logp = model.compile_logp(model["y"], mode="FAST_COMPILE")({"beta": theta.reshape(2, 2)})
    assert_allclose(logp, value)
    assert (
        "counts family" in choose_likelihood("exact", replace(rows, measured=None)).obstacle.cause
    )
