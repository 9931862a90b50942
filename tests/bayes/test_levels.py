import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import mmlr_bayes as mb
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_recovers, assert_usually
from tests.support.helpers import quietly
from tests.support.levels import NAMED, NEW, ROWS, assert_levels_recovered, exact, named
from tests.support.marks import nuts, statistical
from tests.support.panels import LEVELLED, SHOPS, shops


@statistical
@nuts
def test_the_exact_posterior():
    fit = exact()
    assert not fitted_of(fit).sample.divergences
    assert_recovers(fit, [8, 5, 1, 0.5, 1, 2], 4.5)
    assert_levels_recovered(fit, NAMED)
    ours, theirs = fit.levels(), named().levels()
    assert (abs(ours["estimate"] - theirs["estimate"]) < 2 * theirs["sd"]).all()
    assert not any("not be run" in found.message for found in fit.diagnose())
    with pytest.warns(mb.MMLRWarning, match="a level from its unit's other rows"):
        assert fit.loo().p > 20
    top = {"id": [ours["estimate"].idxmax()]}
    gain = fit.predict(NEW | top)["mean"] - fit.predict(NEW)["mean"]
    assert gain.item() == pytest.approx(2 * ours["estimate"].max())
    assert fit.forecast(NEW | top, 2).total()["estimate"].item() == pytest.approx(
        fit.predict(NEW | top)["mean"].item(), rel=0.01
    )
    sojourns = fit.idata["posterior"]["sojourn"].mean(["chain", "draw"]).sel(state="busy")
    blind = fit.idata["constant_data"]["sojourn_mean"].sel(state="busy")
    assert np.std(sojourns - ROWS["sojourn_busy"]) < 0.95 * np.std(blind - ROWS["sojourn_busy"])
    assert fit.to_datatree(50, rows=[0, 20])["posterior"]["level"].shape[-1] == 30


@statistical
def test_the_built_model_has_normal_levels():
    built = mb.Model(LEVELLED, ROWS, SHOPS).build()
    spread, level = pm.draw(
        [built["spread"], built["level"]], 300, random_seed=1, mode="FAST_COMPILE"
    )
    assert built.named_vars_to_dims["level"] == ("id",)
    assert stats.kstest((level / spread).ravel(), special.ndtr).pvalue > 1e-4


@statistical
@nuts
def test_units_of_two_rows_and_of_two_hundred_give_no_divergences():
    def divergences(seed):
        data = pd.concat([shops(seed, 20, 2), shops(seed + 1, 2, 200).eval("id = id + 20")])
        model = mb.Model(LEVELLED, data, SHOPS)
        fit = quietly(model.fit, draws=300, chains=2, tune=300, seed=seed, progressbar=False)
        return fitted_of(fit).sample.divergences

    assert_usually(divergences, 0)
