import pickle
from types import SimpleNamespace

import arviz_plots as azp
import arviz_stats as azs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from xarray.core import indexing

import mmlr_bayes as mb
from mmlr_bayes.results.fit import fitted_of
from tests.support.helpers import (
    TABLE,
    WEATHER,
    laplace,
    paper_model,
    quietly,
    short_fit,
    small_model,
)
from tests.support.marks import nuts, statistical


@statistical
@nuts
def test_replicates_use_fresh_sojourns(post600):
    """Re-using the fitted ones would leave only the noise, σ² ≈ 1."""
    spread = post600.idata["posterior_predictive"]["y"].var(("chain", "draw"))
    per_time = float((spread / post600.idata["constant_data"]["duration"]).mean())
    assert_allclose(per_time, post600.variance_split().loc["total", "estimate"], rtol=0.01)


@nuts
def test_arviz_reads_the_tree():
    post = short_fit(small_model(), draws=500)
    tree = post.idata
    assert_allclose(azs.loo(tree).elpd, quietly(post.loo).elpd, atol=0.05)
    assert_allclose(azs.loo_pit(tree)["y"], fitted_of(post).replicates.pit, atol=0.01)
    r_hat = post.summary().loc["sigma", "r_hat"]
    assert_allclose(azs.rhat(tree, var_names="sigma")["sigma"], r_hat)


@statistical
@nuts
def test_prior_predictive(post15):
    tree = post15.to_datatree()
    assert tree["prior_predictive"]["y"].shape == (1, 1000, 15)
    assert abs(tree["prior"]["sigma"].mean() - 5) < 4 * np.sqrt(12.5 / 1000)
    assert abs(tree["prior"]["beta"].std() - 10) < 4 * 10 / np.sqrt(18_000)


@statistical
@nuts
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


@nuts
@pytest.mark.parametrize("by_state", [False, True])
def test_arviz_puts_numbers_under_their_own_labels(by_state):
    model = mb.Model("y ~ x1", TABLE[:30], WEATHER, noise_by_state=by_state)
    fit = short_fit(model, marginalize=False, draws=20)
    posterior = fit.idata["posterior"]
    for names in (None, ["beta", "sigma"]):
        table = azs.summary(fit.idata, var_names=names, kind="stats", round_to="none")["mean"]
        assert_allclose(table[fit.summary().index].astype(float), fit.summary()["estimate"])
    table = azs.summary(fit.idata, kind="stats", round_to="none")["mean"].astype(float)
    assert_allclose(table["sojourn[3, wet]"], posterior["sojourn"].sel(obs=3, state="wet").mean())
    time = fit.idata["constant_data"]["sojourn_mean"].sum("obs")
    assert_allclose(table["mean_coefficient[x1]"], np.average(fit.beta.loc["x1"], weights=time))


def test_a_robust_fit_has_its_rows_densities_and_no_pareto_k():
    model = small_model()
    robust, exact = (laplace(model, likelihood=name) for name in ("robust", "exact"))
    assert "log_likelihood" not in robust.idata.children
    draw, first = robust.idata["posterior"].isel(chain=0, draw=0), TABLE.iloc[0]
    drift = np.array([1, first["x1"]]) @ draw["beta"].to_numpy()
    expected = mb.response_logpdf(
        first["y"], drift, float(draw["sigma"]), WEATHER, *first[["duration", "start", "end"]]
    )
    assert_allclose(robust.idata["row_log_density"]["y"][0, 0, 0], expected, rtol=1e-5)
    scores = pickle.loads(pickle.dumps(robust.loo()))
    assert scores.pareto_k.isnull().all()
    assert ("elpd_loo" in repr(scores), "Pareto" in repr(scores)) == (True, False)
    assert set(azs.compare({"a": scores, "b": quietly(exact.loo)}).index) == {"a", "b"}


@pytest.mark.parametrize("name", ["LazilyIndexedArray", "explicit_indexing_adapter"])
def test_a_change_in_xarrays_internals_costs_only_the_laziness(name, monkeypatch):
    expected = laplace(small_model(), draws=100).idata.load()
    others = {key: value for key, value in vars(indexing).items() if key != name}
    monkeypatch.setattr("mmlr_bayes.results.deferred.indexing", SimpleNamespace(**others))
    assert laplace(small_model(), draws=100).idata.identical(expected)
