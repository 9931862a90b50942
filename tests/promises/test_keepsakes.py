"""The fits that release 0.2.0 saved and pickled. They are never to be regenerated."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import DATA, quietly
from tests.support.keepsakes import readings

FOLDER = DATA / "release-0.2.0"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())["fits"]
# With estimated rates, the limits come from draws under the seed that the fit holds.
pytestmark = pytest.mark.unshifted


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def loaded(name):
    return mb.load(FOLDER / f"{name}.nc")


def assert_reads_as(fit, name, rtol=1e-6):
    assert fit.label == EXPECTED[name]["label"]
    today = readings(fit)
    for part, expected in EXPECTED[name]["readings"].items():
        assert_allclose(today[part], expected, rtol=rtol, atol=1e-8, err_msg=part)


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("opened", [loaded, unpickled])
def test_a_kept_fit_reads_as_it_did_and_can_be_saved_again(opened, name, tmp_path):
    fit = opened(name)
    assert_reads_as(fit, name)
    fit.save(tmp_path / "again.nc")
    assert_reads_as(mb.load(tmp_path / "again.nc"), name)


@pytest.mark.parametrize("name", ["gls-levels", "gls-fresh-start", "robust-periods"])
@pytest.mark.parametrize("opened", [loaded, unpickled])
def test_a_kept_fit_can_be_made_again_without_some_rows(opened, name):
    fit = opened(name)
    held = quietly(fit.validate, folds=2, progressbar=False)
    assert held.table.loc["model", "n"] == len(fit.data)
    assert np.isfinite(held.table.loc["model", "crps"])


def test_a_kept_exact_posterior_has_the_draws_of_its_levels():
    level = loaded("nuts-levels").idata["posterior"]["level"]
    assert level.dims == ("chain", "draw", "id")
    assert_allclose(level.mean(["chain", "draw"]), EXPECTED["nuts-levels"]["readings"]["levels"])


def test_a_pickled_model_fits_as_it_did():
    assert_reads_as(quietly(unpickled("model").fit_gls, "variance"), "gls-levels", rtol=1e-4)


def test_pickled_rates_read_as_they_did():
    rates = unpickled("rates")
    assert_allclose(rates.summary()["estimate"], EXPECTED["mle-patients"]["readings"]["rates"])
    assert rates.at(x=0).states == rates.environment.states
