import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.results.fit import fitted_of
from mmlr_bayes.storage.container import read_container, write_container
from tests.support.helpers import DATA, design_of, paper_model, quietly, short_fit
from tests.support.storage import assert_same_fit

ALL_FITS = sorted(DATA.glob("fits-v*/*.nc"))


@pytest.mark.parametrize("path", ALL_FITS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_stored_fits_forecast_as_they_predict(path):
    fit = quietly(mb.load, path)
    names = design_of(fit).columns
    new = fit.data.drop(columns=[names.end, *names.sojourns], errors="ignore")
    new = new[new[names.start].isin(fit.environment.states)][:5].assign(**{names.duration: 2.0})
    # A row's date stands still.
    still = {"time": 0} if "cycle" in path.stem else None
    found = fit.forecast(new, 2, advance=still).total().iloc[0]
    # With autocorrelation a response learns from the rows before it, and a forecast does not.
    interval = "mean" if design_of(fit).autocorrelated else "response"
    expected = fit.predict(new, interval=interval)["mean"].mean()
    assert abs(found["estimate"] - expected) < 0.25 * found["sd"]


STORED = json.loads((DATA / "fits-v1" / "expected.json").read_text())
LATER = {v: json.loads((DATA / f"fits-v{v}" / "expected.json").read_text()) for v in range(2, 6)}
AWKWARD = json.loads((DATA / "fits-v1" / "awkward.json").read_text())


def test_draws_that_cannot_be_made_again_are_kept(tmp_path):
    old = DATA / "fits-v1" / "nuts.nc"
    mb.load(old).save(tmp_path / "old.nc")
    tree, arrays = mb.load(tmp_path / "old.nc").idata, read_container(old)[1]
    assert np.array_equal(tree["posterior"]["sojourn"], arrays["sojourn"])
    assert np.array_equal(tree["posterior_predictive"]["y"], arrays["predictive"])
    explicit = short_fit(paper_model(), marginalize=False, draws=20)
    assert_same_fit(explicit, tmp_path / "explicit.nc", explicit.data)


NEWER = {"balance", "mean", "memory"}


@pytest.mark.parametrize("kind", STORED)
@pytest.mark.unshifted
def test_version_one_files_still_open(kind):
    """Another process wrote these on the PyMC 5 stack. They are never to be regenerated."""
    fit, expected = mb.load(DATA / "fits-v1" / f"{kind}.nc"), STORED[kind]
    assert fit.label == expected["label"]
    assert_allclose(fit.summary(), np.array(expected["summary"], float), rtol=1e-9)
    assert_allclose(fit.predict(fit.data[:3]), expected["prediction"], rtol=1e-7)
    # Findings made with the fit are stored. Of those made now, an "ok" may have become a note that
    # so few rows cannot tell, and some checks are newer.
    stored, found = (
        [list(f[:2]) for f in part] for part in (fitted_of(fit).findings, fit.diagnose())
    )
    assert all(pair in expected["findings"] for pair in stored)
    unsure = [f.check for f in fit.diagnose() if re.search("cannot tell|too few to", f.message)]
    then = [[c, "note" if c in unsure and s == "ok" else s] for c, s in expected["findings"]]
    assert sorted(pair for pair in found if pair[0] not in NEWER) == sorted(then)


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in LATER for name in LATER[v]])
@pytest.mark.unshifted
def test_later_files_still_open(version, name, tmp_path):
    """These too are never to be regenerated. Draws for each row are not held to old values."""
    mb.load(DATA / f"fits-v{version}" / f"{name}.nc").save(tmp_path / "again.nc")
    fit, expected = mb.load(tmp_path / "again.nc"), LATER[version][name]
    assert (fit.rates_fit is not None) == ("rates" in expected)
    if fit.rates_fit:
        assert_allclose(fit.rates_fit.summary().iloc[:, :4], expected["rates"], rtol=1e-9)
    assert fit.label == expected["label"]
    assert_allclose(fit.summary().iloc[:, :4], np.array(expected["summary"], float), rtol=1e-9)
    assert_allclose(fit.effects(), expected["effects"], rtol=1e-7)
    new = fit.data[:3].drop(columns="end")
    assert_allclose(fit.predict(new, interval="mean"), expected["means"], rtol=1e-6)
    assert "not be run" not in " ".join(map(str, fit.diagnose()))
    if "lumps" in expected:  # The residuals depend on the links between the rows.
        assert fit.power == expected["power"]
        assert_allclose(fit.lumps(), np.reshape(expected["lumps"], (-1, 4)), rtol=1e-7)
        assert_allclose(fit.residuals[:20], expected["residuals"], rtol=1e-6)
    if "findings" in expected:
        kept = [[f.check, f.status, f.affects, f.remedy] for f in fitted_of(fit).findings]
        assert json.loads(json.dumps(kept)) == expected["findings"]
    if "e_bfmi" in expected:
        assert_allclose(fit.idata["sample_stats"].attrs["e_bfmi"], expected["e_bfmi"])
    if "sojourn" in expected:
        assert_allclose(
            fit.idata["posterior"]["sojourn"].mean(("chain", "draw"))[0], expected["sojourn"]
        )


def test_the_options_of_version_five_outlast_its_files():
    def load(name):
        return mb.load(DATA / "fits-v5" / f"{name}.nc")

    lingering = load("robust-autocorrelation")
    assert "10 blocks" in repr(lingering)
    assert lingering.autocorrelation().loc["share", "estimate"] > 0.3  # The truth is 0.9.
    own = load("gls-own-discrete")
    assert "Probabilities for one period" in repr(own.rates_fit)
    assert own.validate(folds=2, progressbar=False).table["crps"].notna().all()
    # A month that is "high" is always followed by one that is "low".
    future = load("gls-probabilities-months").forecast({"start": ["high"]}, 2, draws=20)
    assert_allclose(future.time()["estimate"], 1)
    assert "2 (months)" in repr(future)


def test_placeholders_in_older_files_do_not_reach_arviz():
    path = DATA / "fits-v2" / "paths.nc"
    assert "stat_energy" in read_container(path)[1]
    stats = mb.load(path).idata["sample_stats"]
    assert set(stats) <= {"lp", "moved", "diverging"}
    assert not stats["diverging"].any()
    assert {"diverging", "energy"} <= set(
        mb.load(DATA / "fits-v1" / "nuts.nc").idata["sample_stats"]
    )


def test_a_pareto_k_that_was_overwritten_loads_as_unknown(tmp_path, monkeypatch):
    settings, arrays = read_container(DATA / "fits-v3" / "robust-patients.nc")
    settings["fit"]["info"]["pareto_k"] = 0.0
    monkeypatch.setattr("mmlr_bayes.storage.container.FORMAT_VERSION", 3)
    write_container(tmp_path / "fit.nc", settings, arrays)
    assert np.isnan(mb.load(tmp_path / "fit.nc").pareto_k)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.unshifted
def test_version_one_fits_predict_as_they_did(name, tmp_path):
    """The first release wrote these too, from input that it handled in its own way."""
    with collect_warnings() as messages:
        fit = mb.load(DATA / "fits-v1" / f"{name}.nc")
    assert len(messages) == (name == "integer-arithmetic")
    assert_allclose(fit.predict(fit.data[:3]), AWKWARD[name], rtol=1e-7)
    assert_same_fit(fit, tmp_path / "fit.nc", fit.data[:3])
