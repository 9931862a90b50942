import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import ENV, TRUTH
from tests.support.marks import slow


def run(**options):
    defaults = {"sizes": [8, 300], "estimators": ["gls", "mle_moments"], "replicates": 3, "seed": 1}
    return mb.study(
        ENV, **TRUTH, data=mb.datasets.paper_design, progressbar=False, **defaults | options
    )


def test_tables_and_failures():
    result = run()
    table = result.table.set_index(["n", "estimator"])
    assert table["failed"].tolist() == [3, 3, 0, 0]
    assert "at least 11 rows" in result.runs["error"][0]
    rows = result.estimates.query("estimator == 'gls' and parameter != 'sigma'")
    assert len(rows) == 27
    assert_allclose(
        table.loc[(300, "gls"), "rmse"], np.sqrt(np.mean((rows["estimate"] - rows["truth"]) ** 2))
    )
    assert [panel.get_xlabel() for panel in result.plot().axes] == ["rows"] * 4
    assert "6 fits failed" in repr(result)


@slow
@pytest.mark.unshifted
def test_the_seed_alone_decides():
    expected = run().estimates
    assert not expected.equals(run(seed=2).estimates)
    spawn = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, spawn)):
        with executor:
            pd.testing.assert_frame_equal(run(executor=executor).estimates, expected)


@slow
@pytest.mark.unshifted
def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        result = run(executor=client.get_executor())
    pd.testing.assert_frame_equal(result.estimates, run().estimates)


def test_ones_own_estimators_and_mistakes():
    result = run(
        sizes=[100],
        estimators={
            "mine": lambda model, seed: model.fit_gls(),
            "broken": lambda model, seed: 1 / 0,
        },
    )
    assert result.table["failed"].tolist() == [0, 3]
    for mistake in ({"estimators": ["ols"]}, {"sizes": []}, {"formula": "y ~ x9"}):
        with pytest.raises(mb.InputError):
            run(**mistake)
