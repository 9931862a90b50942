import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mmlr_bayes as mb

from helpers import ENV, assert_mean, paper_model

ROWS = {"duration": [2.0, 5.0, 3.0], "start": [0, 1, 2], "end": [0, 2, None]}
DRIFT = np.array([1.0, 5.0, 9.0])
SAMPLE = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def test_distributions_draw():
    mean, cov = ENV.sojourn_mean(**ROWS), ENV.sojourn_cov(**ROWS)
    sojourns = pm.draw(mb.Sojourn.dist(ENV, **ROWS, size=(4000, 3)), random_seed=1)
    assert_mean(sojourns, mean)
    y = pm.draw(mb.Response.dist(DRIFT, 2.0, ENV, **ROWS), 4000, random_seed=1)
    assert_mean(y, mean @ DRIFT)
    assert_mean((y - mean @ DRIFT) ** 2, cov @ DRIFT @ DRIFT + 4 * np.array(ROWS["duration"]))


def test_response_logp_and_its_gradient_in_the_value():
    y, value = np.array([3.0, 30.0, 20.0]), pt.dvector()
    logp = pm.logp(mb.Response.dist(DRIFT, 2.0, ENV, **ROWS), value)
    function = pytensor.function([value], [logp, pt.grad(logp.sum(), value)], mode="FAST_COMPILE")
    below, here, above = (
        mb.response_logpdf(y + h, DRIFT, 2, ENV, **ROWS) for h in (-1e-4, 0, 1e-4)
    )
    assert_allclose(function(y), [here, (above - below) / 2e-4], atol=1e-6)
    with pytest.raises(mb.InputError, match="one row for each"):
        function(y[:2])


def test_prior_predictive_of_the_built_model():
    with paper_model().build():
        prior = pm.sample_prior_predictive(20, random_seed=1)
    assert prior["prior_predictive"]["y"].shape == (1, 20, 15)


def test_a_poisson_model_of_ones_own():
    """With one free rate, the posterior can be had on a grid, from the count's own chain."""
    import arviz_stats as azs
    from scipy.linalg import expm

    env, rng = mb.Environment([[0, 0.3], [0.5, 0]]), np.random.default_rng(1)
    rows = mb.simulate(env, [[0, 0]], 0, n=40, duration=2, seed=rng)
    counts = rng.poisson(rows[["sojourn_0", "sojourn_1"]] @ [0.5, 3])
    with pm.Model():
        sojourn = mb.Sojourn("sojourn", env, rows["duration"], rows["start"], rows["end"])
        rate = pm.Gamma("rate", alpha=2, beta=0.5)
        pm.Poisson("count", 0.5 * sojourn[:, 0] + rate * sojourn[:, 1], observed=counts)
        draws = pm.sample(1500, tune=300, **SAMPLE)["posterior"]["rate"]

    size, grid = counts.max() + 1, np.linspace(0.5, 8, 151)
    step, q = np.eye(size, k=1) - np.eye(size), np.array([[-0.3, 0.3], [0.5, -0.5]])
    joint = [expm(2 * (np.kron(np.eye(size), q) + np.kron(step, np.diag([0.5, r])))) for r in grid]
    logp = [np.log(matrix[rows["start"], 2 * counts + rows["end"]]).sum() for matrix in joint]
    weights = special.softmax(logp + stats.gamma.logpdf(grid, 2, scale=2))
    error = float(draws.std() / np.sqrt(azs.ess(draws, method="mean")))
    assert abs(draws.mean() - weights @ grid) < 4 * error


def test_random_rates_and_rows_are_refused():
    with pm.Model():
        rate = pm.Exponential("rate", 1)
        for rates in ([[0, rate], [1, 0]], {(0, 1): rate}, pt.ones((2, 2)) * rate):
            with pytest.raises(mb.InputError, match="random rates"):
                mb.Environment(rates)
        with pytest.raises(mb.InputError, match="fixed, numeric rates"):
            mb.Sojourn("sojourn", pt.ones((3, 3)) * rate, **ROWS)
        with pytest.raises(mb.InputError, match="fixed arrays"):
            mb.Sojourn("sojourn", ENV, rate, 0)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda time, slope: pm.Normal("y", time.sum(), observed=1),
        lambda time, slope: pm.Normal("y", slope * time.cumsum(), observed=[1, 2, 3]),
        lambda time, slope: pm.Normal("y", time[:2], observed=[1, 2]),
    ],
)
def test_coupled_rows_are_refused(likelihood):
    with pm.Model(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        sojourn = mb.Sojourn("sojourn", ENV, **ROWS)
        likelihood(sojourn[:, 0], pm.Normal("slope"))
        with pytest.raises(mb.InputError, match="couples the rows"):
            mb.SojournStep([sojourn])


def test_other_samplers_are_refused():
    model = paper_model().build(marginalize=False)
    assert model["sojourn"] in model.free_RVs
    with model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        with pytest.raises(Exception, match="only by SojournStep"):
            pm.NUTS([model["sojourn"]])
        with pytest.raises(mb.InputError, match="only by SojournStep"):
            pm.sample(5, tune=5, step=pm.Metropolis(model.free_RVs), **SAMPLE)
        with pytest.raises(ValueError, match=r"NUTS|nutpie"):
            pm.sample(5, tune=5, nuts_sampler="nutpie", **SAMPLE)
        with pytest.raises(mb.InputError, match="only Sojourn"):
            mb.SojournStep([model["sigma"]])
