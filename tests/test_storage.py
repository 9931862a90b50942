import json
import re

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.storage.container import read_container, write_container

from helpers import DATA, ENV, TABLE, gls, laplace, nuts, paper_model, quietly, short_fit, simulated

STORED = json.loads((DATA / "fits-v1" / "expected.json").read_text())
LATER = {v: json.loads((DATA / f"fits-v{v}" / "expected.json").read_text()) for v in (2, 3, 4)}
AWKWARD = json.loads((DATA / "fits-v1" / "awkward.json").read_text())


def assert_same_fit(fit, path, new):
    fit.save(path)
    again = mb.load(path)
    assert type(again) is type(fit)
    assert again.environment.states == fit.environment.states
    assert repr(again) == repr(fit)
    assert list(again.diagnose()) == list(fit.diagnose())
    pd.testing.assert_frame_equal(again.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(again.predict(new), fit.predict(new), check_exact=True)
    pd.testing.assert_frame_equal(again.data, fit.data)
    assert again.to_datatree().identical(fit.to_datatree())
    return again


@pytest.mark.parametrize("states", [[10, 20, 30], ["sèche", "雨", "None"], [("a", 1), 2.5, True]])
@pytest.mark.parametrize("method", ["gls", "mle", "laplace"])
def test_round_trip(tmp_path, states, method):
    env = mb.Environment(ENV.rates.to_numpy(), states)
    data = simulated(200, 1, env=env, sigma=5).assign(
        site=pd.Categorical(["é", "b"] * 100, ["é", "b"]), k=[1, 2, 2, 1] * 50
    )
    data.index = list(pd.date_range("2024-03-01", periods=200, tz="Europe/Riga"))
    priors = {
        "beta[site[T.b]]": mb.Prior("Normal", mu=(0, 1, 2), sigma=np.array([5, 6, 7])),
        "noise": mb.Prior("Normal", sigma=[1]),
    }
    model = mb.Model(
        "y ~ poly(x1, 2) + scale(x2) + site + C(k, contr.sum)",
        data,
        env,
        shared=["C(k, contr.sum)"],
        noise="~ center(x1)",
        priors=priors,
    )
    fit = {
        "gls": model.fit_gls,
        "mle": lambda: quietly(model.fit_mle, "moments"),
        "laplace": lambda: laplace(model, likelihood="moments", draws=100),
    }[method]()
    again = assert_same_fit(fit, tmp_path / "fit.nc", data[5:8])
    if method == "laplace":
        assert (again.priors, again.seed) == (model.priors, 1)


def test_round_trip_of_measured_sojourns_and_time_spans(tmp_path):
    data = simulated(60, 1).assign(a=1, b=range(60)).set_index(["a", "b"])
    data["duration"] = pd.to_timedelta(data["duration"], "h")
    model = mb.Model(
        "y ~ bs(x1, df=3)", data, sojourns={k: f"sojourn_{k}" for k in range(3)}, time_unit="h"
    )
    assert_same_fit(model.fit_gls(), tmp_path / "fit.nc", data[:2])


@nuts
def test_round_trip_of_nuts(tmp_path, post15):
    assert_same_fit(post15, tmp_path / "fit.nc", post15.data)


@nuts
def test_a_saved_posterior_is_small_unless_it_is_to_be_full(tmp_path, post600, monkeypatch):
    post600.save(tmp_path / "small.nc")
    assert (tmp_path / "small.nc").stat().st_size < 3e6
    fit = laplace(paper_model(100))
    fit.save(tmp_path / "full.nc", full=True)
    tree = fit.idata
    monkeypatch.setattr("mmlr_bayes.results.row_draws.posterior_sojourns", None)
    assert mb.load(tmp_path / "full.nc").idata.identical(tree)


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
    stored, found = ([list(f[:2]) for f in part] for part in (fit._findings, fit.diagnose()))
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
    if "e_bfmi" in expected:
        assert_allclose(fit.idata["sample_stats"].attrs["e_bfmi"], expected["e_bfmi"])
    if "sojourn" in expected:
        assert_allclose(
            fit.idata["posterior"]["sojourn"].mean(("chain", "draw"))[0], expected["sojourn"]
        )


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


@pytest.fixture
def saved(tmp_path):
    paper_model().fit_gls().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failed_save_leaves_the_old_file(saved, monkeypatch, error):
    def fail(*args, **options):
        raise error

    before = saved.read_bytes()
    monkeypatch.setattr(h5netcdf.File, "create_variable", fail)
    with pytest.raises(error):
        paper_model(60).fit_gls().save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_damaged_foreign_and_newer_files(saved):
    whole = saved.read_bytes()
    first_y = np.array([67.0, 230.0]).tobytes()
    for content, message in (
        (whole[: len(whole) // 2], "truncated or damaged"),
        (whole.replace(first_y, bytes(16)), "checksum"),
        (b"y,x\n1,2\n", "not a fit"),
        (b"", "not a fit"),
    ):
        saved.write_bytes(content)
        with pytest.raises(mb.InputError, match=message):
            mb.load(saved)
    for attrs, message in (
        ({"format_version": 99}, "version 99.*Upgrade"),
        ({"format": "other"}, "not a fit"),
    ):
        saved.write_bytes(whole)
        with h5netcdf.File(saved, "a") as file:
            file.attrs.update(attrs)
        with pytest.raises(mb.InputError, match=message):
            mb.load(saved)


@pytest.mark.parametrize("side", ["response", "regressors"])
@pytest.mark.parametrize(
    "term",
    [
        "I(open(PATH, 'w').write('x'))",
        "np.save(PATH, x1)",
        "I(x1.to_csv(PATH))",
        "C(x1, contrasts=open(PATH, 'w'))",
        "C(x1, eval)",
        "I((lambda: x1)())",
        "I(np.log.__class__)",
        "{[x1 for _ in (1,)][0]}",
    ],
)
def test_a_stored_formula_cannot_run_code(saved, side, term):
    settings, arrays = read_container(saved)
    term = term.replace("PATH", repr(str(saved.with_name("marker"))))
    settings["design"][side]["formula"] = f"{term} ~ {term}"
    write_container(saved, settings, arrays)
    with pytest.raises(mb.InputError, match="not an allowed transform"):
        mb.load(saved)
    assert list(saved.parent.iterdir()) == [saved]


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    fit = mb.Model("y ~ I(x1.abs())", simulated(60, 1), ENV).fit_gls()
    with pytest.raises(mb.InputError, match="compute that term as a column"):
        fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.unshifted
def test_version_one_fits_predict_as_they_did(name, tmp_path):
    """The first release wrote these too, from input that it handled in its own way."""
    with collect_warnings() as messages:
        fit = mb.load(DATA / "fits-v1" / f"{name}.nc")
    assert len(messages) == (name == "integer-arithmetic")
    assert_allclose(fit.predict(fit.data[:3]), AWKWARD[name], rtol=1e-7)
    assert_same_fit(fit, tmp_path / "fit.nc", fit.data[:3])


def test_a_fit_of_a_file_still_finds_its_states(tmp_path):
    TABLE.assign(start=TABLE["start"].str.title()).to_csv(tmp_path / "data.csv")
    fit = gls("y ~ x1", quietly(mb.read_table, tmp_path / "data.csv"))
    assert_same_fit(fit, tmp_path / "fit.nc", fit.data[:3])
    again = mb.load(tmp_path / "fit.nc")
    assert_allclose(again.predict(again.data[:3]), fit.predict(TABLE[:3]))


def test_a_zone_without_a_name_keeps_its_instants(tmp_path):
    times = pd.date_range("2024-03-01", periods=200, tz=tz.tzlocal())
    gls("y ~ x1", TABLE.set_axis(times)).save(tmp_path / "fit.nc")
    assert (mb.load(tmp_path / "fit.nc").data.index == times).all()
