import enum
import inspect
import io
import pickle
import threading
import typing

import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import DATA, TABLE, WEATHER, gls, laplace, quietly
from tests.support.panels import LEVELLED, SHOPS, shops


@pytest.mark.parametrize("release", [1, 2, 3])
def test_pickles_of_each_release_load(release):
    found = pickle.loads((DATA / "pickles" / f"release-{release}.pickle").read_bytes())
    assert found["prior"] == mb.Prior("Gamma", alpha=2, beta=0.4)
    assert found["environment"].rates.equals(WEATHER.rates)
    assert found["agreement"].p_value == pytest.approx(0.0814343)
    assert "agreement" in found["diagnosis"].table["check"].to_list()
    assert isinstance(found["error"], mb.InputError)


def test_public_classes_can_be_inspected_and_found_under_the_names_that_old_pickles_give():
    for name in mb.__all__:
        if isinstance(kind := getattr(mb, name), type):
            assert pickle.loads(f"cmmlr_bayes\n{name}\n.".encode()) is kind
            assert f"class {name}(" in inspect.getsource(kind).replace(":", "(")
            typing.get_type_hints(kind)


def test_a_model_pickles_without_the_columns_that_cannot():
    model = mb.Model("y ~ 1", TABLE.assign(lock=[threading.Lock()] * len(TABLE)), WEATHER)
    again = pickle.loads(pickle.dumps(model)).update(". ~ . + x1")
    assert again.fit_gls().summary().equals(gls("y ~ x1").summary())


def test_a_forecast_pickles():
    future = gls("y ~ x1").forecast(TABLE[:3], 5, draws=20)
    assert repr(pickle.loads(pickle.dumps(future))) == repr(future)


class _Recording(pickle.Unpickler):
    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


def through_a_pickle(value):
    """Return the copy, and those of our modules that the pickle names."""
    unpickler = _Recording(io.BytesIO(pickle.dumps(value)))
    unpickler.modules = set()
    return unpickler.load(), {name for name in unpickler.modules if name.startswith("mmlr_bayes")}


def linked_model(formula="y ~ 1"):
    priors = {"sigma": mb.Prior("HalfNormal", sigma=5)}
    return quietly(mb.Model, formula, shops(1, 12, 8), unit="id", time="time", priors=priors)


@pytest.mark.parametrize(
    "make",
    [
        lambda: linked_model().fit_gls(),
        lambda: linked_model().fit_mle("moments"),
        lambda: laplace(linked_model(LEVELLED), likelihood="robust", draws=100),
    ],
)
def test_a_fit_pickles_through_the_saved_format_and_loses_nothing(make):
    fit = quietly(make)
    again, modules = through_a_pickle(fit)
    assert modules == {"mmlr_bayes.pickles"}
    assert type(again) is type(fit)
    assert repr(again) == repr(fit)
    assert again.predict().equals(fit.predict())
    # Only a fit that knows its units' columns is checked for levels.
    assert "levels" in again.diagnose().table["check"].to_list()
    assert again.diagnose().details() == fit.diagnose().details()
    ours, theirs = (quietly(each.validate, folds=2, progressbar=False) for each in (again, fit))
    assert_allclose(ours.table, theirs.table)


@pytest.mark.parametrize("rates", [None, SHOPS])
def test_a_model_pickles_through_its_options_and_keeps_its_rates(rates, monkeypatch):
    model = quietly(linked_model().update, environment=rates)
    with monkeypatch.context() as patch:
        patch.setattr("mmlr_bayes.recipe.estimate", None)  # They are not estimated again.
        again, modules = through_a_pickle(model)
    assert modules == {"mmlr_bayes.pickles"}
    assert repr(again) == repr(model)
    # Its own rates still follow its rows.
    ours, theirs = (quietly(each.update, data=shops(2, 12, 8)) for each in (again, model))
    assert repr(ours) == repr(theirs)
    assert ours.environment.rates.equals(model.environment.rates) == (rates is not None)


class Weather(enum.Enum):
    DRY = 1
    WET = 2


def test_what_cannot_be_saved_still_pickles(tmp_path):
    labels = dict(zip(WEATHER.states, Weather, strict=True))
    rows = TABLE.assign(start=TABLE["start"].map(labels), end=TABLE["end"].map(labels))
    for fit in (gls("y ~ np.hypot(x1, 1)"), quietly(mb.Model("y ~ x1", rows).fit_gls)):
        with pytest.raises(mb.InputError):
            fit.save(tmp_path / "fit.nc")
        fit.diagnose()
        again = pickle.loads(pickle.dumps(fit))
        assert again.predict().equals(fit.predict())
        assert repr(again.rates_fit) == repr(fit.rates_fit)


def test_the_pickle_of_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mmlr_bayes.storage.container.FORMAT_VERSION", 99)
        pickled = pickle.dumps(gls("y ~ x1"))
    with pytest.raises(mb.InputError, match="Upgrade the package"):
        pickle.loads(pickled)
