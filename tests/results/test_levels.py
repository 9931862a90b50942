import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.results import export
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_intervals_hold
from tests.support.helpers import quietly
from tests.support.levels import MEASURED, NAMED, NEW, ROWS, exact, named, robust, weighted
from tests.support.marks import nuts, slow, statistical
from tests.support.panels import LEVELLED, SHOPS, shops


@statistical
@pytest.mark.parametrize("kind", ["robust", "variance", "duration"])
def test_known_and_new_units(kind):
    fit = named(kind)
    levels = fit.levels()
    assert (levels.index.name, list(levels)) == ("id", ["estimate", "sd", "lower", "upper"])
    top = levels["estimate"].idxmax()
    new = pd.DataFrame(NEW).loc[[0] * 4].assign(id=[top, "new 77", "new 77", "new 78"])
    table = fit.predict(new, interval="mean")
    assert table["mean"].iloc[0] - table["mean"].iloc[1] == pytest.approx(
        2 * levels["estimate"].max()
    )
    width = (table["upper"] - table["lower"]).to_numpy()
    assert width[1] == pytest.approx(2 * 2 * 1.96 * fit.summary()["estimate"].iloc[-1], rel=0.15)
    assert width[0] < 0.3 * width[1]
    together = np.corrcoef(fit.predict_draws(new).to_numpy().reshape(-1, 4).T)
    assert together[1, 2] > 0.4 > 0.2 > together[1, 3]
    alone = np.corrcoef(fit.predict_draws(new.drop(columns="id")).to_numpy().reshape(-1, 4).T)
    assert alone[1, 2] < 0.2
    assert fit.predict(new[:0]).empty
    assert fit.predict(new[:0], interval="mean").empty

    scenarios = {"top": {"id": top}, "new": {"id": "new 77"}, "later": {"id": "new 77", "x": 1}}
    future = fit.forecast(NEW, 2, scenarios=scenarios)
    assert_allclose(future.total()["estimate"][:2], table["mean"][:2], rtol=0.01)
    assert_allclose(np.ptp(future.total()[["lower", "upper"]][:2], axis=1), width[:2], rtol=0.15)
    assert future.total("new").loc["later", "sd"] < 0.1 * future.total().loc["new", "sd"]
    many = fit.forecast(pd.DataFrame(NEW).loc[[0] * 100], 2)
    assert many.total()["sd"].item() < 0.4 * future.total().loc["new", "sd"]
    assert "no 'id' that was fitted" in " ".join(str(many).split())


@pytest.mark.parametrize("label", ["Shop 3", "shop3", "shpo 3", "shop 03"])
def test_a_misspelt_label_gets_a_warning(label):
    with pytest.warns(mb.MMLRWarning, match=f"misspelt: '{label}' for 'shop 3'"):
        named().predict(NEW | {"id": [label]})


def test_labels_by_type_and_from_files(tmp_path):
    fit, rows = weighted(ROWS), pd.DataFrame(NEW).loc[[0, 0]]
    known = fit.predict(rows.assign(id=[3, 31]))
    assert known.equals(fit.predict(rows.assign(id=[3.0, 31.0])))
    with pytest.warns(mb.MMLRWarning, match="'3' for 3"):
        fit.predict(rows.assign(id="3"))
    with pytest.warns(mb.MMLRWarning, match="'id' is missing at"):
        assert_allclose(fit.predict(rows.assign(id=[3, None]))["mean"], known["mean"])
    rows.assign(id=["SHOP 3", "shop 31"]).to_csv(tmp_path / "new.csv", index=False)
    from_file = named().predict(mb.read_table(tmp_path / "new.csv"))
    assert_allclose(from_file, named().predict(rows.assign(id=["shop 3", "shop 31"])))


@statistical
def test_no_row_is_checked_or_scored_by_its_own_level():
    data = shops(1, 100, 2)
    data.loc[0, "y"] += 12 * data.loc[0, "duration"]
    fit = robust(data)
    lifted, other = fitted_of(fit).replicates.draws.mean(axis=0)[:2] / data["duration"][:2]
    assert other - lifted > 4

    # LOO takes each row for a new unit's, whose Gaussian density is known.
    data = shops(1, 200, 6, spread=20)
    fit = robust(data, env=None, sojourns=MEASURED)
    *_, sigma, spread = fit.summary()["estimate"]
    time, mean = data["duration"], fit.predict(data.drop(columns="id"), interval="mean")["mean"]
    marginal = stats.norm.logpdf(data["y"], mean, np.sqrt(sigma**2 * time + (spread * time) ** 2))
    assert np.abs(fit.loo().elpd_i.to_numpy() - marginal).mean() < 0.1


@statistical
def test_held_out_scores():
    data, options = shops(1, 300, 20), {"unit": "id", "time": "time"}
    fits = robust(data, **options), robust(data, "y ~ x", groups="id", **options)
    held = mb.compare(*fits).validate("time", 5, progressbar=False)
    later = held.table
    assert later.loc[LEVELLED, "rmse"] < min(
        later.loc["own pace", "rmse"], 0.7 * later.loc["y ~ x", "rmse"]
    )
    assert_intervals_hold(held.rows.loc[LEVELLED], "unit")
    new = fits[0].validate(horizon=10, progressbar=False)
    assert_intervals_hold(new.rows, "unit")
    assert "levels are unknown" in " ".join(str(new).split())


@pytest.mark.parametrize(
    "kind",
    [
        "robust",
        "variance",
        pytest.param("duration", marks=slow),
        pytest.param("exact", marks=[nuts, slow]),
    ],
)
def test_saving_arviz_and_plots(kind, tmp_path):
    fit = exact() if kind == "exact" else named(kind)
    fit.save(tmp_path / "fit.nc")
    for again in (mb.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(again.summary(), fit.summary())
        assert again.levels().index.equals(fit.levels().index)
        assert_allclose(again.levels(), fit.levels(), atol=1e-6)
        assert_allclose(again.predict(NAMED[:5]), fit.predict(NAMED[:5]), atol=1e-6)
    tree = fit.to_arviz(draws=1000)
    assert tree["posterior"]["level"].dims == ("chain", "draw", "id")
    table = az.summary(tree, kind="stats", round_to="none").astype(float)
    ours = pd.concat([fit.levels().rename("level[{}]".format), fit.summary()[-1:]])
    assert (abs(table.loc[ours.index, "mean"] - ours["estimate"]) < 0.5 * ours["sd"]).all()
    predicted = tree["posterior_predictive"]["y"].mean(["chain", "draw"])
    assert_allclose(predicted, fit.predict(interval="mean")["mean"], atol=0.6)
    assert "level" in fit.to_datatree(50)["posterior"]
    assert len(fit.plot_levels().axes[0].get_yticklabels()) == 30
    assert fit.plot_residuals().get_suptitle()
    if isinstance(fit, mb.BayesFit):
        assert fit.plot_sigma().axes
        assert fit.plot_sojourns(0).axes


def test_many_units(monkeypatch):
    fit = robust(shops(1, 600, 2))
    panel = fit.plot_levels().axes[0]
    assert len(panel.get_yticks()) < 12
    assert len(panel.collections[0].get_segments()) <= 150
    monkeypatch.setattr(export, "MEMORY_MB", 4)
    assert fit.to_arviz()["levels"]["level"].shape == (4, 200, 600)


@pytest.mark.parametrize("name", ["state", "chain", "level", "shop id", "a/b"])
def test_awkward_column_names(name):
    fit = weighted(ROWS.drop(columns="level").rename(columns={"id": name}), f"y ~ (1|`{name}`) + x")
    assert fit.summary().index[-1] == f"spread[{name}]"
    assert fit.to_arviz()["posterior"]["level"].shape[-1] == 30


def test_update_and_compare():
    model = mb.Model(LEVELLED, ROWS, SHOPS)
    pooled = model.update(". ~ . - (1 | id)")
    assert "spread[id]" not in pooled.priors
    assert list(pooled.update(". ~ . + (1|id)").priors) == list(model.priors)
    comparison = mb.compare(quietly(pooled.fit_gls), weighted(ROWS), truth={"spread": 2})
    assert "spread[id]" in comparison.table.index
    assert len(comparison.plot().axes) == 4


@statistical
def test_the_prior_predictive_draws_a_level_for_each_unit():
    model = mb.Model(LEVELLED, ROWS, SHOPS)
    tight = {"beta": mb.Prior("Normal", sigma=1e-3), "sigma": mb.Prior("HalfNormal", sigma=1e-3)}
    tight["spread"] = mb.Prior("LogNormal", mu=np.log(3), sigma=1e-3)
    pace = model.update(priors=tight).prior_predictive()["prior_predictive"]["y"][0]
    pace = pace.to_numpy() / ROWS["duration"].to_numpy()
    assert pace.std() == pytest.approx(3, rel=0.02)
    assert np.corrcoef(pace[:, 0], pace[:, 1])[0, 1] > 0.99
