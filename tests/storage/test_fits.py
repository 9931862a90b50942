import h5netcdf
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.storage.container import read_container, write_container
from tests.support.helpers import (
    ENV,
    TABLE,
    gls,
    laplace,
    paper_model,
    quietly,
    short_fit,
    simulated,
    small_model,
)
from tests.support.marks import nuts, slow
from tests.support.rates import FITS, cohort
from tests.support.storage import assert_same_fit


@pytest.mark.parametrize("method", ["gls", "ml", "robust"])
def test_the_rates_survive_saving(method, tmp_path):
    data, rates = cohort()
    fit = quietly(FITS[method], mb.Model("y ~ x1", data, rates, groups="id"))
    fit.save(tmp_path / "fit.nc")
    again, new = mb.load(tmp_path / "fit.nc"), data[:4].drop(columns="end")
    assert repr(again.rates_fit) == repr(rates)
    assert again.rates_fit.at(age=1).rates.equals(rates.at(age=1).rates)
    for view in (
        lambda f: f.summary(),
        lambda f: f.predict(new),
        lambda f: f.predict(new, interval="mean"),
    ):
        assert view(again).equals(view(fit))
    assert list(again.to_datatree(10)["posterior"]["slope"]) == ["age: well -> ill"]
    anew = (
        quietly(mb.Model("y ~ 1", data, r, groups="id").fit_gls) for r in (rates, again.rates_fit)
    )
    assert next(anew).effects().equals(next(anew).effects())


@pytest.mark.parametrize("states", [[10, 20, 30], ["sèche", "雨", "None"], [("a", 1), 2.5, True]])
@pytest.mark.parametrize("method", ["gls", pytest.param("mle", marks=slow), "laplace"])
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
def test_round_trip_of_nuts(tmp_path):
    fit = short_fit(small_model(), draws=50)
    assert_same_fit(fit, tmp_path / "fit.nc", fit.data[:5])


@slow
@nuts
def test_round_trip_of_the_papers_posterior(tmp_path, post15):
    assert_same_fit(post15, tmp_path / "fit.nc", post15.data)


@slow
@nuts
def test_a_saved_posterior_is_small_unless_it_is_to_be_full(tmp_path, post600, monkeypatch):
    post600.save(tmp_path / "small.nc")
    assert (tmp_path / "small.nc").stat().st_size < 3e6
    fit = laplace(paper_model(100))
    fit.save(tmp_path / "full.nc", full=True)
    tree = fit.idata
    monkeypatch.setattr("mmlr_bayes.results.row_draws.posterior_sojourns", None)
    assert mb.load(tmp_path / "full.nc").idata.identical(tree)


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
