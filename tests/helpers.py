"""What the tests share."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

DATA = Path(__file__).parent / "data"
CHAINS = json.loads((DATA / "chains.json").read_text())
FORMULA = "y ~ x1 + x2"
ENV = mb.datasets.paper_environment()
TRUTH = mb.datasets.paper_truth()
BETA = TRUTH["beta"].to_numpy()
REFERENCE_PRIORS = {
    "beta": mb.Prior("Normal", mu=0, sigma=10),
    "sigma": mb.Prior("Gamma", alpha=2, beta=0.4),
}

# Tests that sample share a worker, and so its compiled models and its fits.
nuts = pytest.mark.xdist_group("nuts")
# For fixed rows, or a fit that only its warning stops: no warning is taken for a false alarm.
strict = pytest.mark.filterwarnings("error::mmlr_bayes.MMLRWarning")
each_chain = pytest.mark.parametrize("chain", CHAINS, ids=lambda chain: chain["name"])


def paper_model(n=None, seed=1, **options):
    """Without options the tests share one model, and so its search for the mode."""
    return new_paper_model(n, seed, **options) if options else _shared_model(n, seed)


@cache
def _shared_model(n, seed):
    return new_paper_model(n, seed)


def new_paper_model(n=None, seed=1, **options):
    data = mb.datasets.load_paper() if n is None else mb.datasets.simulate_paper(n, seed)
    return mb.Model(FORMULA, data, ENV, **options)


def simulated(n, seed, *, sigma=1.0, env=ENV, beta=BETA):
    rng = np.random.default_rng(seed)
    return mb.simulate(env, beta, sigma, mb.datasets.paper_design(n, rng), seed=rng)


def quietly(function, *args, **options):
    """Call a fit that is too short or small for its warnings to mean anything."""
    with collect_warnings():
        return function(*args, **options)


def short_fit(model, **options):
    options = {"draws": 200, "chains": 2, "tune": 200, "seed": 1, "progressbar": False} | options
    return quietly(model.fit, **options)


def laplace(model, **options):
    return quietly(model.fit, **{"method": "laplace", "draws": 400, "seed": 1} | options)


def assert_same_posterior(first, second):
    first, second = first.summary(), second.summary()
    error = np.sqrt(first["sd"] ** 2 / first["ess"] + second["sd"] ** 2 / second["ess"])
    assert (np.abs(first["estimate"] - second["estimate"]) < 4 * error).all()
    assert (np.abs(first["sd"] - second["sd"]) < 5 * error).all()


def by_state(values):
    """Turn β listed state by state into the term × state table."""
    return np.reshape(values, (3, 3)).T


def assert_mean(samples, expected, sds=4.5):
    """Hold the mean of independent samples (axis 0) to its Monte Carlo error."""
    error = samples.std(axis=0) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - expected)
    assert (gap <= sds * error + 1e-9 * np.abs(samples).max() + 1e-30).all(), (gap, error)


def assert_recovers(fit, truth, sds=4.0):
    summary = fit.summary()
    z = (summary["estimate"] - truth) / summary["sd"]
    assert (z.abs() < sds).all(), z


def assert_usually(verdict, expected=True, seed=1):
    """Hold `verdict(seed)`, which chance overturns on a few data sets in 100, on most of them.

    Data sets are drawn until the hits outnumber the misses, and a third miss fails. Misses at a
    rate r do that at a rate under 5r³, which is 0.0006 for r = 0.05.
    """
    found, hits = [], 0
    while 2 * hits <= len(found):
        found.append(verdict(seed + 100 * len(found)))
        hits = found.count(expected)
        assert len(found) - hits < 3, found


def alarms(fit, *ignored):
    """Name the checks that warn of a fit, or that could not be run."""
    found = (f for f in fit.diagnose() if f.status == "warning" or "not be run" in f.message)
    return {f.check for f in found} - set(ignored)


def true_sojourns(data):
    return data.filter(like="sojourn_").to_numpy()


WEATHER = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})


def weather_rows(seed, n=200):
    return mb.simulate(WEATHER, [[1, 6], [0.5, 2]], 1, n=n, seed=seed)


TABLE = weather_rows(1).assign(g=np.resize(list("abc"), 200), k=np.arange(200) % 7 + 1)


def small_model(n=200, seed=1):
    """A model that is quick to fit, and shares the compiled form of the paper's."""
    return mb.Model("y ~ x1", weather_rows(seed, n), WEATHER)


def gls(formula, data=TABLE, **options):
    return mb.Model(formula, data, WEATHER, **options).fit_gls()


def flights():
    data = mb.datasets.load_flights()
    time = data["time"].dt
    return data.assign(day=time.date, week=time.isocalendar().week, month=time.month)


def shocked(seed):
    """Skewed noise, and a shift in the drift that each day's rows share."""
    rng = np.random.default_rng(seed)
    data = mb.simulate(WEATHER, [[1, 6], [0.5, 2]], 0, n=600, seed=rng).assign(
        day=np.arange(600) // 12
    )
    noise = np.sqrt(data["duration"]) * (rng.exponential(size=600) - 1)
    return data.assign(
        y=data["y"] + 2 * noise + data["duration"] * rng.normal(0, 1.5, 50)[data["day"]]
    )
