import importlib
import pkgutil
from collections import Counter

import pytest

import mmlr_bayes as mb
from mmlr_bayes.checks import registry
from mmlr_bayes.checks.case import Check, Stage
from mmlr_bayes.checks.registry import crashed
from mmlr_bayes.findings import Finding
from tests.support.findings import ROWS, finding
from tests.support.helpers import TABLE, WEATHER, gls, laplace


@pytest.mark.parametrize("check", ["agreement", "noise"])
def test_a_check_that_crashes_is_a_warning(check, monkeypatch):
    def crash(case):
        raise AttributeError("broken")

    broken = [each._replace(run=crash) if each.name == check else each for each in registry.CHECKS]
    monkeypatch.setattr(registry, "CHECKS", broken)
    model = mb.Model("y ~ x1", ROWS, WEATHER)
    with pytest.raises(AttributeError, match="broken"):  # In the tests, that is.
        laplace(model, likelihood="auto")
    monkeypatch.setattr(registry, "crashed", crashed)
    fit = laplace(model)
    assert (finding(fit, check).status, fit.diagnose().ok) == ("warning", False)
    assert fit.summary().loc["sigma", "lower"] > 0
    if check == "agreement":
        chosen = laplace(model, likelihood="auto")
        assert chosen.likelihood == "robust"
        assert "could not be run" in finding(chosen, "auto").message


@pytest.mark.parametrize("stage", Stage)
def test_a_check_is_one_line(stage, monkeypatch):
    finding = Finding("mine", "note", "Seen.")
    check = Check("mine", lambda case: stage if len(case.rows) > 99 else None, lambda _: [finding])
    monkeypatch.setattr(registry, "CHECKS", [*registry.CHECKS, check])
    assert list(gls("y ~ x1").diagnose()).count(finding) == 1
    assert finding not in gls("y ~ x1", TABLE[:99]).diagnose()


def test_each_check_is_listed_once():
    modules = pkgutil.iter_modules(mb.checks.__path__, "mmlr_bayes.checks.")
    found = [vars(importlib.import_module(module.name)).get("CHECK") for module in modules]
    assert Counter(registry.CHECKS) == Counter(filter(None, found))
