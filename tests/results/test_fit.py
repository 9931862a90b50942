"""Programs keep working: results hold what they held, and pickles load."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import TABLE, gls, laplace, quietly, small_model
from tests.support.holdings import LIFE


@pytest.mark.parametrize("index", [np.arange(200) * 2, np.zeros(200), list(TABLE["g"])])
def test_rows_after_a_death_keep_their_places(index, tmp_path):
    rows = mb.simulate(LIFE, [[1, 3, 0]], 1, n=200, start="well", inactive=["dead"], seed=1)
    after = np.arange(200) % 4 == 1
    rows.loc[after, ["start", "end", "y"]] = "dead", "dead", 0
    rows.loc[5, "y"] = 7
    rows = rows.set_axis(index)
    quietly(lambda: mb.Model("y ~ 1", rows, LIFE, inactive=["dead"]).fit_gls()).save(tmp_path / "f")
    fit = mb.load(tmp_path / "f")
    pd.testing.assert_series_equal(fit.predict()["mean"], fit.predict(rows)["mean"])
    assert not fit.predict()[after].any(axis=None)
    assert fit.residuals.index.equals(rows.index)
    assert_allclose(fit.residuals, rows["y"] - fit.predict(rows)["mean"])
    assert not fit.predict_draws()[..., after].any()


def test_too_many_draws_are_refused_at_once():
    fit, new = gls("y ~ 1"), {"start": ["dry"], "x1": [0]}
    for ask in (
        lambda: fit.forecast(new, 1, draws=10**9),
        lambda: fit.to_datatree(10**7),
        lambda: laplace(small_model(), draws=10**9),
    ):
        with pytest.raises(mb.InputError, match="the limit is 10,000,000"):
            ask()
    assert laplace(small_model()).forecast(new, 1, draws=10**9).draws.sizes["draw"] == 400
