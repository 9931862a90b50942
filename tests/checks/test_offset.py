"""Offsets as they are written for other tools."""

import numpy as np
import pandas as pd
import pytest

import mmlr_bayes as mb
from mmlr_bayes.results.fit import fitted_of
from tests.support.helpers import WEATHER, laplace, quietly
from tests.support.marks import statistical


def wards(family, duration=None):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"beds": rng.integers(5, 41, 500), "z": rng.uniform(0, 6, 500)})
    table["duration"] = duration or rng.uniform(0.5, 4, 500)
    table = table.eval("at_risk = beds * duration\nbedDays = at_risk\ntotal = z * duration")
    if family == "gaussian":
        return mb.simulate(WEATHER, [[1, 6]], 1, table, formula="y ~ offset(z)", seed=rng)
    formula = "y ~ offset(np.log(beds))"
    return mb.simulate(WEATHER, [[-3, -1.4]], 0.5, table, formula=formula, seed=rng, family=family)


def assert_offset_finding(family, duration, offset, status, phrase):
    model = mb.Model(f"y ~ offset({offset})", wards(family, duration), WEATHER, family=family)
    for fit in (quietly(model.fit_gls), laplace(model, likelihood="robust", draws=100)):
        table = pd.DataFrame(
            fitted_of(fit).findings, columns=["check", "status", "message", "advice"]
        )
        found = table.query("check == 'offset'")
        assert found["status"].to_list() == ([status] if status else [])
        assert found["message"].str.contains(phrase or "").all()
        assert found["message"].str.contains(f"offset({offset})", regex=False).all()
        assert not table["advice"].str.contains("lumps=").any()


@pytest.mark.parametrize(
    ("family", "duration", "offset", "phrase"),
    [
        ("poisson", None, "np.log(duration)", "counted already.*fit better"),
        ("poisson", 0.25, "np.log(duration)", "counted already.*vary too little"),
        ("poisson", None, "beds", "logarithm is missing"),
        ("gaussian", 1, "duration", "counted already"),
    ],
)
def test_an_offset_that_is_plainly_wrong(family, duration, offset, phrase):
    assert_offset_finding(family, duration, offset, "warning", phrase)


@statistical
@pytest.mark.parametrize(
    ("family", "duration", "offset", "status", "phrase"),
    [
        ("poisson", 0.25, "np.log(bedDays)", "warning", "counted already"),
        ("gamma", None, "np.log(at_risk)", "warning", "counted already"),
        ("gaussian", None, "total", "warning", "counted already"),
        ("poisson", 0.25, "np.log(at_risk)", "note", "cannot tell"),
        ("poisson", 0.25, "np.log(bedDays / duration)", "note", "cannot tell"),
        ("poisson", None, "np.log(bedDays / duration)", None, None),
        ("gamma", None, "np.log(beds)", None, None),
        ("gaussian", None, "total / duration", None, None),
    ],
)
def test_the_offset_check(family, duration, offset, status, phrase):
    assert_offset_finding(family, duration, offset, status, phrase)


@statistical
def test_an_offset_that_is_a_logarithm_already_passes():
    table = wards("poisson").eval("size = log(beds)")
    fit = mb.Model("y ~ offset(size)", table, WEATHER, family="poisson").fit_gls()
    assert "offset" not in fit.diagnose().table["check"].to_list()
