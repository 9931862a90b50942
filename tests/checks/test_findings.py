"""Each check on data that should trip it, that should not, and that cannot tell; and its advice."""

import re

import numpy as np
import pytest
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.checks import sensitivity
from tests.support.assertions import assert_usually
from tests.support.findings import ROWS, finding, plain_rows
from tests.support.helpers import (
    ENV,
    FORMULA,
    WEATHER,
    awkward_paper_rows,
    gls,
    laplace,
    paper_model,
    quietly,
    simulated,
    weather_rows,
)
from tests.support.marks import statistical
from tests.support.stays import lognormal, series


@statistical
@pytest.mark.parametrize("check", ["balance", "calibration", "dependence", "rates"])
def test_few_rows_cannot_tell_and_many_can(check):
    def on_few(seed):
        found = finding(quietly(gls, "y ~ 1", weather_rows(seed)[:32]), check)
        return found.status, bool(re.search("cannot tell|too few to tell", found.message))

    assert_usually(on_few, ("note", True))
    assert_usually(lambda seed: finding(gls("y ~ 1", plain_rows(seed)), check).status, "ok")


@statistical
@pytest.mark.parametrize("check", ["agreement", "speed"])
def test_loud_noise_hides_what_the_checks_of_an_exact_fit_look_for(check):
    def hidden(seed):
        loud = quietly(mb.Model(FORMULA, simulated(150, seed, sigma=60), ENV).fit_mle)
        return "cannot tell" in finding(loud, check).message

    assert_usually(hidden)
    assert_usually(lambda seed: finding(paper_model(600, seed).fit_mle(), check).status, "ok")


@statistical
def test_what_was_fitted_to_pass_is_not_ok():
    data = plain_rows()
    for env in (None, mb.estimate_rates(data).environment):
        found = [f for f in mb.Model("y ~ 1", data, env).fit_gls().diagnose() if f.check == "rates"]
        assert {f.status for f in found} == {"note"}
        assert "fitted to the same rows" in found[-1].message
    robust = laplace(mb.Model("y ~ 1", data, WEATHER), likelihood="robust", max_memory=1e-9)
    assert finding(robust, "balance").status == "note"


def test_a_sensitivity_that_was_not_measured_is_not_ok(monkeypatch):
    fit = laplace(mb.Model("y ~ 1", ROWS, WEATHER))
    monkeypatch.setattr(sensitivity, "power_sensitivity", lambda *_: np.array([0, np.nan, 1]))
    assert fit.prior_sensitivity()["diagnosis"].to_list()[:2] == ["ok", "could not be measured"]


@statistical
def test_noise_that_is_most_of_the_variance_is_no_upper_limit():
    rows = mb.simulate(WEATHER, [[1, 1.5]], 3, n=500, seed=1)
    rows.loc[0, "y"] += 300
    fit = laplace(mb.Model("y ~ 1", rows, WEATHER), likelihood="robust")
    assert "upper limit" not in repr(fit)
    assert fit.summary().loc["sigma", "lower"] > 0


def test_the_agreement_figures_agree():
    message = next(
        f for f in quietly(paper_model(150).fit_mle).diagnose() if f.check == "agreement"
    )
    pattern = r"F = ([\d.]+) on (\d+) and ([\d.]+) degrees of freedom, p = ([\d.]+)"
    *law, p_value = map(float, re.search(pattern, message.message).groups())
    assert stats.f.sf(*law) == pytest.approx(p_value, abs=0.015)


@statistical
@pytest.mark.unshifted
def test_checks_survive_importance_weights_that_collapse(tmp_path):
    data = awkward_paper_rows()
    fit = laplace(mb.Model(FORMULA, data, ENV), draws=1000)
    assert {"sampler", "influence"} <= {f.check for f in fit.diagnose() if f.status == "warning"}
    assert "could not be run" not in " ".join(map(str, fit.diagnose()))
    with pytest.warns(mb.MMLRWarning, match="LOO is unreliable"):
        assert np.isfinite(fit.loo().elpd)
    assert fit.prior_sensitivity().shape == (10, 3)
    assert fit.plot_sigma().axes


@statistical
def test_a_robust_fit_is_not_told_to_be_robust():
    rows = series(1, 40, 30, lognormal(1.5)).assign(y=lambda rows: rows["y"].clip(0.1) ** 1.5)
    post = laplace(mb.Model("y ~ 1", rows, groups="unit"), likelihood="robust")
    warnings = [finding for finding in quietly(post.diagnose) if finding.status == "warning"]
    assert {"memory", "calibration"} <= {finding.check for finding in warnings}
    assert "robust" not in " ".join(map(str, warnings))
