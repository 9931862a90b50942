import numpy as np
import pytest

import mmlr_bayes as mb
from tests.support.assertions import assert_recovers, assert_usually
from tests.support.helpers import alarms, laplace, quietly
from tests.support.marks import statistical
from tests.support.panels import ACCOUNTS, accounts


@statistical
@pytest.mark.parametrize("periods", [1, 3])
def test_the_check_names_the_period_and_that_mends_the_effects(periods):
    def verdict(seed):
        model = mb.Model("y ~ 1", accounts(seed, periods))
        found = next(f for f in quietly(model.fit_gls).diagnose() if f.check == "mean")
        return found.status, found.remedy

    assert_usually(verdict, ("warning", {"period": 1}))
    model = mb.Model("y ~ 1", accounts(1, periods), period=1)
    assert_recovers(laplace(model, likelihood="auto"), [10, 1, 1], 4.5)
    assert_usually(lambda seed: alarms(model.update(data=accounts(seed, periods)).fit_gls()), set())


@statistical
@pytest.mark.parametrize(
    ("made", "fitted", "remedy"),
    [
        ({}, {}, {}),
        ({"lumps": {"low": 15}}, {}, {"lumps": [("high", "low")]}),
        ({}, {"period": 1}, {"period": None}),
    ],
)
def test_the_check_on_continuous_paths_with_whole_durations(made, fitted, remedy):
    def verdict(seed):
        duration = np.resize([1, 2, 3], 3000)
        rows = mb.simulate(ACCOUNTS, [[1, 10]], 1, n=3000, duration=duration, seed=seed, **made)
        fit = quietly(mb.Model("y ~ 1", rows, **fitted).fit_gls)
        return next(found.remedy for found in fit.diagnose() if found.check == "mean")

    assert_usually(verdict, remedy)


@statistical
@pytest.mark.parametrize("lengths", [[1, 2, 3], [1, 2.37, 3.11]])
def test_a_negative_lump_points_to_a_period_only_if_the_durations_allow_one(lengths):
    def advised(seed):
        made = {"duration": np.resize(lengths, 3000), "lumps": {"low": -40}}
        rows = mb.simulate(ACCOUNTS, [[1, 10]], 1, n=3000, seed=seed, **made)
        found = next(
            f for f in quietly(mb.Model("y ~ 1", rows).fit_gls).diagnose() if f.check == "mean"
        )
        return "seldom real" in found.advice, "pass period=1." in found.advice

    assert_usually(advised, (True, lengths[1] == 2))
