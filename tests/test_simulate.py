import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import BETA, ENV, WEATHER, design_of, simulated
from tests.support.marks import statistical
from tests.support.panels import LEVELLED, SHOPS


@statistical
def test_simulated_rows_have_the_noise_and_the_starts_that_were_asked_for():
    env = mb.Environment(ENV.rates.to_numpy(), list("abc"))
    data = mb.simulate(env, BETA, {"c": 4, "a": 1, "b": 2}, n=20_000, seed=1)
    sojourns = data[["sojourn_a", "sojourn_b", "sojourn_c"]].to_numpy()
    assert_allclose(sojourns.sum(axis=1), data["duration"])
    mean = (np.column_stack([np.ones(len(data)), data[["x1", "x2"]]]) @ BETA * sojourns).sum(axis=1)
    assert abs(np.std((data["y"] - mean) / np.sqrt(sojourns @ [1, 4, 16])) - 1) < 4 / np.sqrt(
        40_000
    )
    assert_allclose(
        data["start"].value_counts(normalize=True).sort_index(), env.stationary, atol=4 * 0.0035
    )


def test_coefficients_are_matched_by_their_labels():
    env = mb.Environment(ENV.rates.to_numpy(), list("abc"))
    labelled = pd.DataFrame(BETA, ["Intercept", "x1", "x2"], list("abc")).iloc[::-1, ::-1]
    regressors = simulated(60, 1)[["x1", "x2"]]
    pd.testing.assert_frame_equal(
        *(mb.simulate(env, b, 1, regressors, seed=1) for b in (BETA, labelled))
    )
    with pytest.raises(mb.InputError, match="a row for each term"):
        mb.simulate(env, BETA[:2], 1, regressors)


def test_units_get_a_level_each():
    ids = {"id": np.arange(4000) // 2, "x": 0.0}
    options = {"formula": LEVELLED, "duration": 1.0, "seed": 1}
    rows = mb.simulate(SHOPS, [[1, 1], [0, 0]], 0, ids, spread=2, **options)
    assert_allclose(rows["y"], 1 + rows["level_id"])
    assert (rows.groupby("id")["level_id"].nunique() == 1).all()
    for more, message in (({}, "give both"), ({"spread": -1}, "negative")):
        with pytest.raises(mb.InputError, match=message):
            mb.simulate(SHOPS, [[1, 1], [0, 0]], 0, ids, **options, **more)


@statistical
def test_simulated_levels_have_their_spread():
    ids = {"id": np.arange(4000) // 2, "x": 0.0}
    rows = mb.simulate(SHOPS, [[1, 1], [0, 0]], 0, ids, formula=LEVELLED, spread=2, seed=1)
    assert rows.groupby("id")["level_id"].first().std() == pytest.approx(2, rel=0.08)


def test_a_units_rows_follow_each_other():
    data = pd.DataFrame({"id": np.arange(300) % 30, "duration": 2.0})
    env = mb.Environment({("a", "b"): 0.5, ("b", "a"): 0.5, ("b", "dead"): 0.2})
    options = {"start": "a", "exact_entry": ["dead"], "inactive": ["dead"], "lumps": {"dead": 7}}
    rows = mb.simulate(
        env, [[1, 5]], 0, data, unit="id", autocorrelation=(0.5, 3), seed=1, **options
    )
    before = rows.groupby("id").shift()
    assert rows["start"].tolist() == before["end"].astype(object).fillna("a").tolist()
    assert_allclose(rows["time"], (before["time"] + before["duration"]).fillna(0), atol=1e-9)
    assert ("dead" in set(rows["end"]), "dead" in set(rows["start"])) == (True, False)
    assert_allclose(rows["y"], rows.eval("sojourn_a + 5 * sojourn_b") + 7 * (rows["end"] == "dead"))
    assert (
        design_of(mb.Model("y ~ 1", rows, env, exact_entry=["dead"])).links.pairs == len(rows) - 30
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"unit": "id"}, "no column 'id'"),
        ({"unit": "id", "data": {"id": 1, "time": [2, 1], "x": [0, 1]}}, "Sort the table"),
        ({"autocorrelation": (0.5, 3)}, "unit="),
        ({"unit": "x1", "autocorrelation": True}, "a share from 0 to 1"),
        ({"unit": "x1", "autocorrelation": (70, 3)}, "a share from 0 to 1"),
    ],
)
def test_bad_panels(options, words):
    with pytest.raises(mb.InputError, match=words):
        mb.simulate(WEATHER, [[1, 6], [0, 0]], 1, **options)
