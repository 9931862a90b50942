"""Plain `import arviz as az`, on whichever stack is installed."""

import copy
import inspect
import pickle
from functools import cache

import arviz as az
import arviz_stats
import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.results import export, row_draws
from mmlr_bayes.results.fit import fitted_of
from tests.support.helpers import (
    ENV,
    TABLE,
    WEATHER,
    awkward_paper_rows,
    gls,
    laplace,
    quietly,
    short_fit,
    small_model,
)
from tests.support.marks import nuts, statistical

mpl.use("Agg")
CLASSIC = az.__version__.startswith("0.")
# What ArviZ's plots tell matplotlib and numba, or hear from them, is not ours to mend.
pytestmark = pytest.mark.filterwarnings("ignore::Warning:(arviz|matplotlib|numba|xarray)")
MODEL = mb.Model("y ~ x1", TABLE, WEATHER)
RICH = {"shared": ["x1"], "noise": "~ x1", "noise_by_state": True, "lumps": ["wet"]}
FITS = {
    "gls": MODEL.fit_gls,
    "mle": MODEL.fit_mle,
    "laplace": lambda: laplace(MODEL, draws=1000),
    "robust": lambda: laplace(MODEL.update(environment=None, **RICH), likelihood="robust"),
    "estimated": lambda: laplace(MODEL.update(environment=None)),
}


@cache
def fit_and_tree(name):
    fit = quietly(FITS[name])
    return fit, fit.to_arviz()


def groups(tree):
    return set(tree.groups() if CLASSIC else tree.children)


def elpd(result):
    return result["elpd_loo"] if CLASSIC else result.elpd


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


def assert_labelled(fit, tree, **options):
    ours, theirs = fit.summary(), az.summary(tree, round_to="none", **options)
    theirs = theirs.rename({"beta[x1, dry]": "beta[x1]"} if "beta[x1]" in ours.index else {})
    theirs = theirs.loc[ours.index].astype(float)
    assert (abs(theirs["mean"] - ours["estimate"]) < 0.5 * ours["sd"]).all()
    assert_allclose(theirs["sd"], ours["sd"], rtol=0.1)
    return theirs


@pytest.mark.parametrize("name", FITS)
def test_the_summary_has_the_parameters_under_their_own_labels(name):
    fit, tree = fit_and_tree(name)
    assert isinstance(tree, az.InferenceData) if CLASSIC else type(tree).__name__ == "DataTree"
    assert tree["posterior"]["beta"].shape[:2] == (4, 1000)
    assert "obs" not in tree["posterior"].dims
    theirs = assert_labelled(fit, tree)
    if isinstance(fit, mb.BayesFit):  # Repeated draws must not pass for new ones.
        assert (theirs["ess_bulk"] < 1.5 * len(fitted_of(fit).paired.flat.theta)).all()
        assert {"prior", "prior_predictive", "sample_stats"} <= groups(tree)
    valid = name in ("laplace", "estimated")
    assert ("log_likelihood" in groups(tree), "log_prior" in groups(tree)) == (
        valid,
        name == "laplace",
    )


@nuts
def test_a_posterior_from_chains(post600):
    tree = post600.to_arviz()
    theirs = assert_labelled(post600, tree)
    assert_allclose(theirs["ess_bulk"], post600.summary()["ess"], rtol=1e-6)
    assert elpd(az.loo(tree)) == pytest.approx(post600.loo().elpd, abs=0.1)
    az.plot_trace(tree, var_names=["sigma"])
    assert plt.gcf().axes


@statistical
@pytest.mark.unshifted
def test_a_poor_laplace_fit_looks_poor():
    fit = laplace(mb.Model("y ~ x1 + x2", awkward_paper_rows(), ENV), draws=1000)
    theirs = az.summary(fit.to_arviz(), var_names=["beta", "sigma"], round_to="none")
    assert theirs["ess_bulk"].median() < 3 * fit.summary()["ess"].median() + 10


@pytest.mark.parametrize("name", ["gls", "laplace"])
def test_the_plots(name):
    tree = fit_and_tree(name)[1]
    az.plot_trace(tree)
    assert 2 <= len(plt.gcf().axes) <= 10
    (az.plot_posterior if CLASSIC else az.plot_dist)(tree)
    assert 5 <= len(plt.gcf().axes) <= 8
    az.plot_ppc(tree, num_pp_samples=5) if CLASSIC else az.plot_ppc_dist(tree, num_samples=5)
    assert len(plt.gcf().axes[0].lines) >= 6


def test_no_fit_vanishes_from_a_forest():
    def marks(*names):
        trees = {name: fit_and_tree(name)[1] for name in names}
        given = {"data": list(trees.values()), "model_names": names} if CLASSIC else {"dt": trees}
        az.plot_forest(**given, var_names=["beta"], combined=True)
        panel = plt.gcf().axes[-1]
        points = [line.get_xdata() for line in panel.lines]
        points += [each.get_offsets()[:, 0] for each in panel.collections if not CLASSIC]
        return sum(np.isfinite(np.ma.filled(np.asarray(x, float), np.nan)).all() for x in points)

    assert (
        2 * marks("gls", "mle")
        == 2 * marks("gls", "laplace")
        > marks("gls", "mle", "laplace")
        >= 12
    )


def test_loo_and_compare():
    (first, one), (second, other) = fit_and_tree("laplace"), fit_and_tree("estimated")
    ours = mb.compare(first, second, names=["given", "estimated"]).loo()
    theirs = az.compare({"given": one, "estimated": other}, **({} if CLASSIC else rounding()))
    assert_allclose(
        theirs.loc[ours.index, "elpd_loo" if CLASSIC else "elpd"], ours["elpd"], atol=0.2
    )
    with pytest.raises((TypeError, ValueError, KeyError), match=r"log.likelihood"):
        az.loo(fit_and_tree("robust")[1])


def rounding():
    return {"round_to": "none"} if "round_to" in inspect.signature(az.compare).parameters else {}


def test_robust_fits_are_compared_through_their_loo():
    fits = {f: laplace(MODEL.update(f), likelihood="robust") for f in ("y ~ 1", "y ~ x1")}
    fits["exact"] = fit_and_tree("laplace")[0]
    results, ours = (
        {k: fit.loo() for k, fit in fits.items()},
        mb.compare(*fits.values(), names=list(fits)).loo(),
    )
    for compare in (az.compare, arviz_stats.compare):
        theirs = compare(results, **rounding())
        assert list(theirs.index) == list(ours.index)
        assert_allclose(theirs.filter(regex="^elpd(_loo)?$").iloc[:, 0], ours["elpd"])
    for result in results.values():
        for again in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
            assert (str(again), again["elpd"], again.p) == (repr(result), result.elpd, result.p)
        assert isinstance(result, arviz_stats.utils.ELPDData)


@statistical
def test_sensitivity_is_right_or_refused():
    tight = {"beta[x1]": mb.Prior("Normal", mu=0, sigma=0.5)}
    fit = laplace(MODEL.update(priors=tight), draws=1000)
    theirs = arviz_stats.psense(fit.to_arviz(), var_names=["beta"])["beta"].to_numpy().ravel()
    assert_allclose(theirs, fit.prior_sensitivity()["prior"][:4], rtol=0.15, atol=0.005)
    with pytest.raises((TypeError, ValueError), match=r"log.prior"):
        arviz_stats.psense(fit_and_tree("estimated")[1])


@statistical
@pytest.mark.parametrize("name", ["mle", "robust"])
def test_sojourns_on_request(name):
    fit = fit_and_tree(name)[0]
    few = quietly(laplace, mb.Model("y ~ x1", TABLE[:12], WEATHER), likelihood="robust")
    tree = quietly(fit.to_arviz, sojourns=True)
    sojourns = tree["posterior"]["sojourn"].mean(["chain", "draw"]).to_numpy()
    truth, blind = TABLE.filter(like="sojourn_").to_numpy(), tree["constant_data"]["sojourn_mean"]
    assert np.abs(sojourns - truth).mean() < 0.8 * float(np.abs(blind - truth).mean())
    assert_labelled(few, quietly(few.to_arviz, sojourns=True), kind="stats")


def test_many_rows_thin_all_but_the_parameters(monkeypatch):
    for module in (export, row_draws):
        monkeypatch.setattr(module, "MEMORY_MB", 1.6)
    fit = laplace(MODEL, draws=1000, max_memory=1)
    tree = fit.to_arviz(sojourns=True)
    assert tree["posterior"]["beta"].shape[:2] == (4, 1000)
    for group in ("posterior_predictive", "log_likelihood"):
        assert tree[group]["y"].shape == (4, 125, 200)
    assert tree["sojourns"]["sojourn"].shape == (4, 125, 200, 2)
    assert elpd(az.loo(tree)) == pytest.approx(fit.loo().elpd, abs=1.5)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "gamma", "tweedie"])
def test_the_prior_predictive_needs_no_fit(family):
    rows = TABLE.assign(y=TABLE["y"].abs().round() + 1)
    tight = {
        "beta": mb.Prior("Normal", mu=1, sigma=1e-3),
        "sigma": mb.Prior("HalfNormal", sigma=0.1),
    }
    model = mb.Model(
        "y ~ 1", rows, WEATHER, family=family, power=1.5 if family == "tweedie" else None
    )
    assert np.isfinite(model.update("y ~ x1").prior_predictive()["prior_predictive"]["y"]).all()
    tight = {key: tight[key] for key in ("beta", "sigma") if key in "".join(model.priors)}
    tree = model.update(priors=tight).prior_predictive(draws=200)
    assert groups(tree) == {"prior", "prior_predictive", "observed_data", "constant_data"}
    pace = float(tree["prior_predictive"]["y"].mean()) / rows["duration"].mean()
    assert pace == pytest.approx(1 if family == "gaussian" else np.e, rel=0.01)


@pytest.mark.parametrize("max_memory", [128, 0.1])
def test_reading_the_parameters_makes_no_draws_for_the_rows(max_memory, tmp_path):
    post, twin = (laplace(MODEL, draws=200, max_memory=max_memory) for _ in range(2))
    tree, group = post.idata, "posterior" if max_memory == 128 else "sojourns"
    arviz_stats.summary(tree, var_names=["beta", "sigma"])
    assert "beta" in repr(tree) + tree._repr_html_()
    assert tree["posterior"]["beta"].mean() == pytest.approx(post.beta.mean(axis=None))
    assert not fitted_of(post).by_row._made
    assert tree.attrs["sampler"] == "laplace"
    expected = fitted_of(twin).by_row["sojourn"]
    assert_allclose(tree[group]["sojourn"].isel(obs=[3, 1]), expected[:, :, [3, 1]])
    assert list(fitted_of(post).by_row._made) == ["sojourn"]
    # Copies, pickles and files hold the values, and an edit reaches none of the others.
    tree.copy(deep=True)[group]["sojourn"].values[:] = 0
    pickled = pickle.dumps(tree)
    assert b"mmlr_bayes.results" not in pickled
    tree.to_netcdf(tmp_path / "tree.nc")
    for other in (tree, pickle.loads(pickled), xr.load_datatree(tmp_path / "tree.nc")):
        assert_allclose(other[group]["sojourn"], expected)
    tree[group]["sojourn"][0, 0] = 0
    assert not tree[group]["sojourn"][0, 0].any()
    assert_allclose(fitted_of(post).by_row["sojourn"], expected)


def test_a_posterior_whose_paths_are_too_long_still_has_its_parameters(monkeypatch):
    post = laplace(MODEL, draws=200)
    monkeypatch.setattr("mmlr_bayes.chain.paths.MAX_PATH_EVENTS", 0.1)
    with pytest.warns(mb.MMLRWarning, match="no sojourn draws. The largest exit rate"):
        assert list(post.idata.load()["posterior"]) == ["beta", "sigma"]


@nuts
def test_a_posterior_of_another_shape_gives_a_warning_or_takes_the_one_that_is_asked_for():
    post = short_fit(small_model(), draws=50)
    with pytest.warns(mb.MMLRWarning, match=r"to_arviz\(chains=2, draws=50\)"):
        assert post.to_arviz()["posterior"]["sigma"].shape == (2, 50)
    for fit in (post, small_model().fit_gls(), laplace(small_model(), draws=100)):
        for shape in ((2, 50), (4, 30), (1, 7)):
            tree = fit.to_arviz(chains=shape[0], draws=shape[1])
            assert tree["posterior"]["sigma"].shape == shape
            assert tree["posterior_predictive"]["y"].shape[:2] == shape
    with pytest.raises(mb.InputError, match="draws"):
        post.to_arviz(draws=0)


@statistical
def test_a_laplace_fit_has_no_false_r_hat_and_no_flattered_ess():
    for seed in range(10):
        post = laplace(small_model(), draws=1000, seed=seed)
        table = az.summary(post.to_arviz(), round_to="none").astype(float)
        assert (table["r_hat"] < 1.01).all()
        # An estimate of the ESS has an error of about a tenth.
        assert table["ess_bulk"].mean() < 1.3 * len(
            np.unique(fitted_of(post).fixed_rate_draws.theta[0], axis=0)
        )


@pytest.mark.parametrize("name", ["group", "model", "label", "variable", "column"])
def test_levels_by_a_column_whose_name_arviz_uses(name):
    rows = TABLE.rename(columns={"g": name})
    tree = gls(f"y ~ (1 | {name})", rows).to_arviz(draws=20)
    assert len(az.summary(tree, var_names=["level"])) == 3
    if az.__version__.startswith("0."):
        assert name in tree["posterior"].dims
    else:
        az.plot_forest({"a": tree, "b": tree}, var_names=["level"])
        plt.close("all")
