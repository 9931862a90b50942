"""Messages name the cause, print anywhere, and never cost a fit."""

import io
import sys

import pytest

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from tests.support.helpers import TABLE, WEATHER, gls, laplace, paper_model


def test_our_own_words_are_ascii():
    model = mb.Model("y ~ x1", TABLE, WEATHER, noise="~ x1")
    with collect_warnings() as messages:
        fits = [model.fit_gls(), model.fit_mle(), laplace(model), paper_model().fit_mle("moments")]
        fits.append(paper_model(150, noise_by_state=True).fit_gls("variance"))
    study = mb.study(WEATHER, [[1, 2]], 1, sizes=[50], estimators=["gls"], replicates=2, seed=1)
    shown = [model, study, mb.compare(*fits), *fits, *(fit.diagnose() for fit in fits), *messages]
    assert [item for item in map(str, shown) if not item.isascii()] == []


def test_labels_and_errors_print_on_a_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(gls("y ~ g", TABLE.replace({"a": "Bath", "b": "Rīga", "c": "sèche"})))
    with pytest.raises(mb.InputError) as error:
        paper_model(noise="~ 0 + x1")
    print(error.value, flush=True)
    assert all(text in stream.buffer.getvalue() for text in (b"R\\u012bga", b"s\xe8che", b"sigma"))
