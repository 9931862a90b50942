import arviz_plots as azp
import arviz_stats as azs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.findings import LEVEL

from helpers import (
    ENV,
    FORMULA,
    TRUTH,
    assert_usually,
    laplace,
    nuts,
    paper_model,
    quietly,
    simulated,
)

pytestmark = nuts


def warned(fit):
    return {finding.check for finding in fit.diagnose() if finding.status == "warning"}


def test_checks_pass_on_the_right_model_and_flag_faster_rates(post600):
    def posterior(seed):
        return post600 if seed == 1 else laplace(paper_model(600, seed), draws=2000)

    assert_usually(lambda seed: warned(posterior(seed)), set())
    assert_usually(lambda seed: warned(paper_model(600, seed).fit_gls("variance")), set())
    data = simulated(600, 1, env=mb.Environment(ENV.rates * 10))
    seen, blind = (laplace(mb.Model(FORMULA, data, ENV, end=end)) for end in ("end", None))
    found = run_named(seen._finished_case(), "rates", "speed")
    assert {"rates", "speed"} == {f.check for f in found if f.status == "warning"}
    assert "ran faster" in str(run_named(blind._finished_case(), "speed"))


def test_calibration_flags_unequal_noise():
    data = simulated(600, 1, sigma=np.tile([5, 80], 300))
    assert "calibration" in warned(laplace(mb.Model(FORMULA, data, ENV)))


def test_replicates_use_fresh_sojourns(post600):
    """Re-using the fitted ones would leave only the noise, σ² ≈ 1."""
    spread = post600.idata["posterior_predictive"]["y"].var(("chain", "draw"))
    per_time = float((spread / post600.idata["constant_data"]["duration"]).mean())
    assert_allclose(per_time, post600.variance_split().loc["total", "estimate"], rtol=0.01)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")  # One row in 600 may.
def test_arviz_reads_the_tree(post600):
    tree = post600.idata
    assert_allclose(azs.loo(tree).elpd, quietly(post600.loo).elpd, atol=0.05)
    assert_allclose(azs.loo_pit(tree)["y"], post600._replicates.pit, atol=0.01)
    assert_allclose(
        azs.rhat(tree, var_names="sigma")["sigma"], post600.summary().loc["sigma", "r_hat"]
    )


def test_prior_sensitivity_matters_at_fifteen_rows(post15, post600):
    few = post15.prior_sensitivity()
    assert few.loc["beta[Intercept, 0]", "diagnosis"] != "ok"
    assert "priors" in warned(post15)
    assert set(post600.prior_sensitivity()["diagnosis"]) == {"ok"}
    for group in ("prior", "likelihood"):
        theirs = azs.psense(post15.idata, var_names=["sigma"], group=group)["sigma"]
        assert_allclose(few.loc["sigma", group], theirs, rtol=0.02)


def test_prior_predictive(post15):
    tree = post15.to_datatree()
    assert tree["prior_predictive"]["y"].shape == (1, 1000, 15)
    assert abs(tree["prior"]["sigma"].mean() - 5) < 4 * np.sqrt(12.5 / 1000)
    assert abs(tree["prior"]["beta"].std() - 10) < 4 * 10 / np.sqrt(18_000)


def test_loo_prefers_the_true_likelihood(post600):
    moments = laplace(paper_model(600), likelihood="moments")
    table = quietly(mb.compare(moments, post600, paper_model(600).fit_gls()).loo)
    assert list(table.index) == ["Bayes (exact)", "Laplace (moments)"]
    assert table["elpd_diff"].iloc[1] < -3 * table["dse"].iloc[1]
    with pytest.raises(mb.InputError, match="same responses"):
        mb.compare(post600, laplace(paper_model(300))).loo()


def test_a_frequentist_fit_shares_a_plot_with_a_posterior(post600):
    gls = paper_model(600).fit_gls()
    tree = gls.to_datatree()
    assert "not a posterior" in tree["posterior"].attrs["distribution"]
    sd = tree["posterior"]["beta"].std(("chain", "draw")).to_numpy().ravel()
    assert_allclose(sd, gls.summary()["sd"][:9], rtol=0.06)
    plt.switch_backend("agg")
    plot = azp.plot_forest({"GLS": tree, "Bayes": post600.idata}, var_names=["beta"], combined=True)
    assert list(plot.aes["color"].dataset["model"]) == ["GLS", "Bayes"]
    lines = plot.viz["figure"].item().axes[1].lines
    assert sum(np.isfinite(line.get_xdata()).all() for line in lines) == 2 * 2 * 9
    plt.close("all")


def test_comparison_table(post600):
    gls = paper_model(600).fit_gls()
    comparison = mb.compare(gls, post600, gls, prob=0.9, truth=TRUTH)
    assert list(comparison.table.columns.unique(0)) == [
        "GLS (paper) 1",
        "Bayes (exact)",
        "GLS (paper) 2",
    ]
    assert comparison.table["GLS (paper) 2"].equals(gls.summary(0.9))
    assert post600.agreement.p_value > 1e-4
    assert ("agrees with GLS" in repr(comparison)) == (post600.agreement.p_value >= LEVEL)
    for bad in ((), (gls, "fit")):
        with pytest.raises(mb.InputError, match="takes fits"):
            mb.compare(*bad)
