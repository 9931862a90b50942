"""The models, rows and short cuts that tests of every package use."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.model import fitter_of
from mmlr_bayes.results.fit import fitted_of
from tests.support.marks import only_if_statistical

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
CHAINS = json.loads((DATA / "chains.json").read_text())
FORMULA = "y ~ x1 + x2"
ENV = mb.datasets.paper_environment()
TRUTH = mb.datasets.paper_truth()
BETA = TRUTH["beta"].to_numpy()
REFERENCE_PRIORS = {
    "beta": mb.Prior("Normal", mu=0, sigma=10),
    "sigma": mb.Prior("Gamma", alpha=2, beta=0.4),
}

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


def awkward_paper_rows():
    """Twenty rows, under any shift of seeds, whose posterior has a mode but is far from normal."""
    return mb.datasets.simulate_paper(20, np.random.Generator(np.random.PCG64(5)))


def simulated(n, seed, *, sigma=1.0, env=ENV, beta=BETA):
    rng = np.random.default_rng(seed)
    return mb.simulate(env, beta, sigma, mb.datasets.paper_design(n, rng), seed=rng)


def quietly(function, *args, **options):
    """Call a fit that is too short or small for its warnings to mean anything."""
    with collect_warnings():
        return function(*args, **options)


def said(function, *args, **options):
    """Return a call's result, and its warnings as one text."""
    with collect_warnings() as messages:
        return function(*args, **options), " ".join(messages)


def one_line(item):
    """Return what prints, without the line breaks that could split a phrase."""
    return " ".join(str(item).split())


def short_fit(model, **options):
    options = {"draws": 200, "chains": 2, "tune": 200, "seed": 1, "progressbar": False} | options
    return quietly(model.fit, **options)


def laplace(model, **options):
    return quietly(model.fit, **{"method": "laplace", "draws": 400, "seed": 1} | options)


def by_state(values):
    """Turn β listed state by state into the term × state table."""
    return np.reshape(values, (3, 3)).T


@only_if_statistical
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


def design_of(model_or_fit):
    if isinstance(model_or_fit, mb.Model):
        return fitter_of(model_or_fit).design
    return fitted_of(model_or_fit).design
