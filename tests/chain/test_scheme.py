"""Exact entries, censored ends, inactive states and covariates on the rates."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.chain.paths import sample_paths
from mmlr_bayes.likelihood.exact import Exact
from tests.support import reference
from tests.support.assertions import assert_mean
from tests.support.helpers import design_of
from tests.support.marks import statistical
from tests.support.schemes import DEAD, LIFE, REPAIRED, UNSURE, patients


@cache
def brute_force(env, start):
    """Walk until time 2 or an entry to the last state; return the sojourns and the last states."""
    rng, q, n = np.random.default_rng(1), reference.generator(env), 1_500_000
    state, sojourns, going = np.full(n, start), np.zeros((n, 3)), np.arange(n)
    while len(going):
        left, exits = 2 - sojourns[going].sum(axis=1), -q.diagonal()[state[going]]
        stay = rng.exponential(1 / exits)
        sojourns[going, state[going]] += np.minimum(stay, left)
        going, exits = going[stay < left], exits[stay < left]
        bars = np.maximum(q, 0).cumsum(axis=1)[state[going]]
        state[going] = (bars < (rng.random(len(going)) * exits)[:, None]).sum(axis=1)
        going = going[state[going] != 2]
    return sojourns, state


@statistical
@pytest.mark.parametrize(("env", "start"), [(LIFE, 0), (LIFE, 1), (REPAIRED, 0), (REPAIRED, 2)])
@pytest.mark.parametrize("end", ["dead", "alive", "ill"])
def test_moments_paths_and_densities_match_brute_force(env, start, end):
    sojourns, last = brute_force(env, start)
    time = 1.5 if end == "dead" else 2
    # Entries within a hundredth of the time stand for those at it.
    kept = np.abs(sojourns.sum(axis=1) - time) < 0.015
    kept &= np.isin(last, {"dead": [2], "alive": [0, 1], "ill": [1]}[end])
    paths = sojourns[kept][:50_000]
    paths *= time / paths.sum(axis=1, keepdims=True)
    y = np.linspace(1, 8, 5)
    data = {"y": y, "duration": time, "start": env.states[start], "end": end}
    inactive = None if start == 2 else ["dead"]
    rows = design_of(
        mb.Model("y ~ 1", pd.DataFrame(data), env, **DEAD, **UNSURE, inactive=inactive)
    ).rows
    mean, cov = rows.spans.mean[0], rows.spans.cov[0]
    for draws in (
        paths,
        sample_paths(rows.spans.take([0]), np.random.default_rng(2), 20_000)[0][:, 0],
    ):
        assert_mean(draws, mean)
        assert_mean((draws - mean)[:, :, None] * (draws - mean)[:, None], cov)
    theta = np.append([1, 4, 2][: rows.layout.beta.stop], 0.5)
    densities = stats.norm.pdf(y, (paths @ [1, 4, 2])[:, None], 0.5 * time**0.5)
    assert_mean(densities, np.exp(Exact(rows).density(theta, gradient=False).logp))


@statistical
@pytest.mark.parametrize("env", [LIFE, REPAIRED])
def test_simulate_stops_rows_at_an_entry(env):
    data = mb.simulate(env, [[1, 3, 9]], 0, n=20_000, duration=2, start="well", seed=1, **DEAD)
    sojourns, last = brute_force(env, 0)
    assert_mean(data.filter(like="sojourn_").to_numpy(), sojourns.mean(axis=0))
    assert_mean((data[["end"]] == "dead").to_numpy(float), np.mean(last == 2))
    assert_allclose(data["duration"], data.filter(like="sojourn_").sum(axis=1))
    assert_allclose(data["y"], data["sojourn_well"] + 3 * data["sojourn_ill"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"start": "alive"},
            DEAD | UNSURE,
            "start is censored at row 3.*unit= and time=",
        ),
        ({"start": "dead", "end": "ill"}, DEAD | UNSURE, "row 3: no path leads from 'dead'"),
        ({}, DEAD, "lacks: 'alive'.*censored="),
        ({}, UNSURE | {"exact_entry": ["gone"]}, "exact_entry names 'gone'"),
        ({}, {"censored": {"alive": "well"}}, "must map each end label"),
        ({}, {"censored": {"ill": ["well", "ill"]}}, "'ill', which is a state already"),
        ({}, UNSURE | {"inactive": LIFE.states}, "Every state is inactive"),
    ],
)
def test_bad_schemes(change, options, message):
    data = patients(60, 1).astype({"start": object})
    for name, value in change.items():
        data.loc[3, name] = value
    with pytest.raises(mb.InputError, match=message):
        mb.Model("y ~ 1", data, LIFE, **options)
