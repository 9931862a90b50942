import arviz_stats as azs
import numpy as np
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_usually
from tests.support.helpers import ENV, FORMULA, laplace, paper_model, simulated
from tests.support.marks import nuts, statistical


def warned(fit):
    return {finding.check for finding in fit.diagnose() if finding.status == "warning"}


@statistical
@nuts
def test_checks_pass_on_the_right_model_and_flag_faster_rates(post600):
    def posterior(seed):
        return post600 if seed == 1 else laplace(paper_model(600, seed), draws=2000)

    assert_usually(lambda seed: warned(posterior(seed)), set())
    assert_usually(lambda seed: warned(paper_model(600, seed).fit_gls("variance")), set())
    data = simulated(600, 1, env=mb.Environment(ENV.rates * 10))
    seen, blind = (laplace(mb.Model(FORMULA, data, ENV, end=end)) for end in ("end", None))
    found = run_named(fitted_of(seen).case(), "rates", "speed")
    assert {"rates", "speed"} == {f.check for f in found if f.status == "warning"}
    assert "ran faster" in str(run_named(fitted_of(blind).case(), "speed"))


@statistical
def test_calibration_flags_unequal_noise():
    data = simulated(600, 1, sigma=np.tile([5, 80], 300))
    assert "calibration" in warned(laplace(mb.Model(FORMULA, data, ENV)))


@statistical
@nuts
def test_prior_sensitivity_matters_at_fifteen_rows(post15, post600):
    few = post15.prior_sensitivity()
    assert few.loc["beta[Intercept, 0]", "diagnosis"] != "ok"
    assert "priors" in warned(post15)
    assert set(post600.prior_sensitivity()["diagnosis"]) == {"ok"}
    for group in ("prior", "likelihood"):
        theirs = azs.psense(post15.idata, var_names=["sigma"], group=group)["sigma"]
        assert_allclose(few.loc["sigma", group], theirs, rtol=0.02)
