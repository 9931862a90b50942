import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mmlr_bayes as mb
from mmlr_bayes.bayes.ops import ExactDensity
from mmlr_bayes.chain.environment import spans_of
from mmlr_bayes.likelihood.plan import make_plan
from tests.support.assertions import assert_mean
from tests.support.helpers import ENV, paper_model
from tests.support.marks import slow, statistical

ROWS = {"duration": [2.0, 5.0, 3.0], "start": [0, 1, 2], "end": [0, 2, None]}
DRIFT = np.array([1.0, 5.0, 9.0])
SAMPLE = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


@statistical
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


@statistical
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


def test_a_graph_prints_the_variables_by_name():
    variables = mb.Response.dist([1, 2, 3], 1, ENV, **ROWS), mb.Sojourn.dist(ENV, **ROWS)
    assert [str(variable.owner.op) for variable in variables] == ["response_rv", "sojourn_rv"]


@statistical
@pytest.mark.parametrize(
    ("rows", "options", "shape"),
    [
        ({"duration": 2.0, "start": 0}, {"size": 3}, (3,)),
        ({"duration": 2.0, "start": 0}, {"shape": (4, 5)}, (4, 5)),
        (ROWS, {"size": (2, 3)}, (2, 3)),
    ],
)
def test_size_and_shape(rows, options, shape):
    duration = np.broadcast_to(rows["duration"], shape)
    response = mb.Response.dist(DRIFT, 1e-3, ENV, **rows, **options)
    y = pm.draw(response, 2000, random_seed=1)
    assert (np.abs(y / duration - 5) < 4.01).all()
    assert_mean(y, np.broadcast_to(ENV.sojourn_mean(**rows) @ DRIFT, shape))
    assert abs(np.corrcoef(y.reshape(2000, -1).T)[0, -1]) < 4.5 / np.sqrt(2000)
    expected = [mb.response_logpdf(row, DRIFT, 1e-3, ENV, **rows) for row in np.atleast_2d(y[0])]
    for mode in ("FAST_COMPILE", "NUMBA"):
        assert_allclose(pm.logp(response, y[0]).eval(mode=mode), np.reshape(expected, shape))
    sojourn = mb.Sojourn.dist(ENV, **rows, size=shape)
    assert_allclose(pm.draw(sojourn, random_seed=1).sum(axis=-1), duration)
    assert pm.logp(sojourn, pm.draw(sojourn)).eval(mode="FAST_COMPILE").shape == shape


def test_dims_observations_and_parameters_set_the_shape():
    drifts = np.outer([1, 10], DRIFT)[:, None]
    y = pm.draw(mb.Response.dist(drifts, 1e-3, ENV, **ROWS), random_seed=1) / ROWS["duration"]
    assert y[0].max() < 9.1 < y[1].min()
    coords = {"unit": range(2), "obs": range(4), "state": range(3)}
    with pm.Model(coords=coords) as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        mb.Response("free", DRIFT, 1, ENV, 2.0, 0, dims=("unit", "obs"))
        mb.Response("seen", DRIFT, 1, ENV, 2.0, 0, observed=np.array([3.0, 9.0]))
        sojourn = mb.Sojourn("sojourn", ENV, 2.0, 0, dims=("unit", "obs", "state"))
        pm.Normal("y", sojourn[..., 0], 1, observed=np.ones((2, 4)))
        point = model.initial_point()
        assert point["free"].shape == (2, 4)
        assert_allclose(
            model.compile_logp(model["seen"], sum=False)(point)[0],
            mb.response_logpdf([3, 9], DRIFT, 1, ENV, 2, 0),
        )
        moved = mb.SojournStep([sojourn], rng=1).step(point)[0]["sojourn"]
    assert moved.shape == (2, 4, 3)
    assert_allclose(moved.sum(axis=-1), 2)


@pytest.mark.parametrize("size", [4, (3, 2), ()])
def test_a_size_that_the_rows_do_not_fit_is_refused(size):
    with pytest.raises(ValueError, match=r"does not fit|incompatible"):
        mb.Response.dist(DRIFT, 1, ENV, **ROWS, size=size)
    with pytest.raises(ValueError, match=r"does not fit|incompatible"):
        mb.Sojourn.dist(ENV, **ROWS, size=size)


@slow
@pytest.mark.parametrize("route", [("exact", True), ("moments", True), ("exact", False)])
def test_set_data_is_applied_whole_or_not_at_all(route):
    with paper_model().build(*route) as model:
        x, duration = model["x"].get_value(), model["duration"].get_value()
        for change in ({"x": 2 * x, "duration": 2 * duration}, {"x": x[:5]}):
            with pytest.raises(mb.InputError, match="fixed when the model is built"):
                pm.set_data(change, coords={"obs": range(len(change["x"]))})
            assert (model["x"].get_value() == x).all()
            assert (model["duration"].get_value() == duration).all()
        pm.set_data({"x": 0 * x})
        y = pm.draw(pm.do(model, {"sigma": 1e-9})["y"], random_seed=1)
    assert np.abs(y).max() < 1e-6


@slow
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_failure_inside_the_kernel_is_an_error():
    plan = make_plan(spans_of(ENV, **ROWS))
    plan.schedule[:, 3] = 2**50  # No machine has the memory for so many terms.
    y = pt.dvector()
    logp = ExactDensity(0)(y, np.tile(DRIFT, (3, 1)), np.ones(3), *plan)[0]
    with pytest.raises(MemoryError, match="exact density failed"):
        pytensor.function([y], logp, mode="NUMBA")(np.ones(3))
