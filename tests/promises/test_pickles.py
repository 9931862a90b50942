import inspect
import pickle
import threading
import typing

import pytest

import mmlr_bayes as mb
from tests.support.helpers import DATA, TABLE, WEATHER, gls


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
