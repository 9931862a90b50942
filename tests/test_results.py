"""Programs keep working: results hold what they held, and pickles load."""

import json
import pickle

import arviz_stats as azs
import numpy as np
import pandas as pd
import pytest
from holdings import LIFE, holdings
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from helpers import DATA, TABLE, WEATHER, gls, laplace, nuts, quietly, short_fit, small_model

# All that any release's results held.
RELEASED = json.loads((DATA / "holdings.json").read_text())
# These misled ArviZ. docs/upgrading.md says what to use instead.
WITHDRAWN = {
    "robust": ("log_likelihood/",),
    "estimated": ("log_likelihood/",),
    "explicit": tuple(
        f"sample_stats/{x}" for x in ("energy", "n_steps", "step_size", "tree_depth")
    ),
}


@nuts
@pytest.mark.unshifted
def test_results_hold_what_they_held():
    today = quietly(holdings)
    for name, held in RELEASED.items():
        kept = [item for item in held if not item.startswith(WITHDRAWN.get(name.split(".")[0], ()))]
        assert set(kept) <= set(today[name]), name
        for kind in ("column", "row"):  # Programs take these by position, too.
            ordered = [item for item in kept if item.startswith(kind)]
            assert [item for item in today[name] if item in ordered] == ordered, name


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


@pytest.mark.parametrize("index", [np.arange(200) * 2, np.zeros(200), list(TABLE["g"])])
def test_rows_after_a_death_keep_their_places(index, tmp_path):
    rows = mb.simulate(LIFE, [[1, 3, 0]], 1, n=200, start="well", inactive=["dead"], seed=1)
    after = np.arange(200) % 4 == 1
    rows.loc[after, ["start", "end", "y"]] = "dead", "dead", 0
    rows.loc[5, "y"] = 7
    rows = rows.set_axis(index)
    quietly(lambda: mb.Model("y ~ 1", rows, LIFE, inactive=["dead"]).fit_gls()).save(tmp_path / "f")
    fit = mb.load(tmp_path / "f")
    pd.testing.assert_series_equal(fit.predict()["mean"], fit.predict(rows)["mean"])
    assert not fit.predict()[after].any(axis=None)
    assert fit.residuals.index.equals(rows.index)
    assert_allclose(fit.residuals, rows["y"] - fit.predict(rows)["mean"])
    assert not fit.predict_draws()[..., after].any()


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


@pytest.mark.parametrize(
    ("families", "warns"),
    [
        (("tweedie", "gaussian"), True),
        (("poisson", "gaussian"), True),
        (("poisson", "tweedie"), True),
        (("poisson", "negative_binomial"), False),
    ],
)
def test_loo_warns_when_it_sets_a_mass_against_a_density(families, warns):
    rows = mb.simulate(WEATHER, [[-1, 0.5]], 0, n=100, seed=1, family="poisson")
    times = {state: f"sojourn_{state}" for state in WEATHER.states}
    models = (quietly(mb.Model, "y ~ 1", rows, sojourns=times, family=name) for name in families)
    with collect_warnings() as messages:
        mb.compare(*(laplace(model, draws=100) for model in models)).loo()
    assert any("another unit could reverse" in message for message in messages) == warns


def test_too_many_draws_are_refused_at_once():
    fit, new = gls("y ~ 1"), {"start": ["dry"], "x1": [0]}
    for ask in (
        lambda: fit.forecast(new, 1, draws=10**9),
        lambda: fit.to_datatree(10**7),
        lambda: laplace(small_model(), draws=10**9),
    ):
        with pytest.raises(mb.InputError, match="the limit is 10,000,000"):
            ask()
    assert laplace(small_model()).forecast(new, 1, draws=10**9).draws.sizes["draw"] == 400
