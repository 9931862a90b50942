import pickle

import pytest

import mmlr_bayes as mb
from tests.support.helpers import DATA, WEATHER


@pytest.mark.parametrize("release", [1, 2, 3])
def test_pickles_of_each_release_load(release):
    found = pickle.loads((DATA / "pickles" / f"release-{release}.pickle").read_bytes())
    assert found["prior"] == mb.Prior("Gamma", alpha=2, beta=0.4)
    assert found["environment"].rates.equals(WEATHER.rates)
    assert found["agreement"].p_value == pytest.approx(0.0814343)
    assert "agreement" in found["diagnosis"].table["check"].to_list()
    assert isinstance(found["error"], mb.InputError)


def test_public_classes_pickle_under_their_public_names():
    for name in mb.__all__:
        if isinstance(kind := getattr(mb, name), type):
            assert pickle.dumps(kind, 0).startswith(f"cmmlr_bayes\n{name}\n".encode())
