"""Dependent rows and estimated rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.model import fitter_of
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_usually
from tests.support.helpers import (
    ENV,
    FORMULA,
    TABLE,
    WEATHER,
    flights,
    gls,
    laplace,
    quietly,
    shocked,
    simulated,
)
from tests.support.marks import statistical

# CR2 and Satterthwaite by the R package clubSandwich 0.5.8.
CLUB_SANDWICH = {
    "day": (
        [0.117720, 0.503389, 0.609284, 0.020087, 0.070186, 0.094822, 0.020918, 0.091445, 0.143587],
        [313.8, 49.7, 33.6, 200.9, 28.7, 20.4, 314.3, 51.4, 35.8],
    ),
    "month": (
        [0.312035, 0.532672, 0.471565, 0.038263, 0.066284, 0.113395, 0.046360, 0.110958, 0.134551],
        [10.87, 7.90, 7.39, 10.71, 7.33, 5.97, 10.88, 8.32, 7.84],
    ),
}


@pytest.mark.parametrize("groups", CLUB_SANDWICH)
def test_club_sandwichs_errors_and_degrees_of_freedom(groups):
    from scipy import stats

    data, (sd, dof) = flights(), CLUB_SANDWICH[groups]
    model = mb.Model(
        "y ~ scheduled + hour", data, mb.estimate_rates(data).environment, groups=groups
    )
    with collect_warnings() as messages:
        fit = model.fit_gls()
    table = fit.summary()[:9]
    assert_allclose(table["sd"], sd, atol=1e-6)
    assert_allclose(fitted_of(fit).estimate.dof[:9], dof, atol=0.051 if groups == "day" else 0.0051)
    assert_allclose(table["upper"] - table["estimate"], stats.t.ppf(0.975, dof) * sd, rtol=1e-3)
    (message,) = messages
    assert ("only 12 groups" if groups == "month" else "2.3 times too narrow") in message


@pytest.mark.parametrize("sizes", [[1500] + [1] * 1500, [2] * 1500, [700, 300] + [50] * 40])
def test_cr2_against_its_definition(sizes):
    data = (
        simulated(3000, 1)
        .assign(g=np.repeat(range(len(sizes)), sizes))
        .sample(frac=1, random_state=1)
    )
    fit = quietly(mb.Model("y ~ 1", data, ENV, groups="g").fit_gls)
    root = np.sqrt(data[["duration"]].to_numpy())
    x = ENV.sojourn_mean(data["duration"], data["start"], data["end"]) / root
    bread, residual = np.linalg.inv(x.T @ x), fit.residuals.to_numpy() / root[:, 0]
    weights = np.zeros((3, len(sizes), 3000))
    for g in range(len(sizes)):
        own = (data["g"] == g).to_numpy()
        values, vectors = np.linalg.eigh(np.eye(own.sum()) - x[own] @ bread @ x[own].T)
        weights[:, g, own] = bread @ x[own].T @ (vectors / np.sqrt(values)) @ vectors.T
    assert_allclose(fit.cov.iloc[:3, :3], (weights @ residual) @ (weights @ residual).T, rtol=1e-5)
    projected = weights - weights @ x @ bread @ x.T
    inner = projected @ projected.swapaxes(1, 2)
    dof = np.trace(inner, axis1=1, axis2=2) ** 2 / (inner**2).sum(axis=(1, 2))
    assert_allclose(fitted_of(fit).estimate.dof[:3], dof, rtol=5e-3)


@statistical
def test_a_coefficient_of_one_group_keeps_an_error_and_is_named():
    with pytest.warns(mb.MMLRWarning, match=r"'beta\[I\(day == 3\).*few groups inform"):
        fit = gls("y ~ I(day == 3)", TABLE.assign(day=TABLE.index // 8), groups="day")
    assert (fit.summary()["sd"] > 0.5 * gls("y ~ I(k == 3)").summary()["sd"].to_numpy()).all()


def test_what_one_group_alone_fixes_has_the_error_of_independent_rows():
    data = TABLE.assign(day=TABLE.index // 8)
    fit, own = quietly(lambda: gls("y ~ I(day == 3)", data, groups="day")), data.query("day == 3")
    x = WEATHER.sojourn_mean(own["duration"], own["start"], own["end"])
    bread = np.linalg.inv(x.T @ (x / own[["duration"]].to_numpy()))
    that_day = np.eye(2, 5) + np.eye(2, 5, 2)
    variance = that_day @ fit.cov.to_numpy() @ that_day.T / bread
    assert_allclose(variance, variance[0, 0], rtol=1e-6)
    assert 0.5 < variance[0, 0] / fit.sigma**2 < 2


@pytest.mark.parametrize("how", ["gls", "mle", "robust"])
def test_the_error_of_what_one_group_fixes_ignores_the_order_of_rows(how):
    def sd(data):
        model = mb.Model("y ~ I(day == 3)", data, groups="day")
        if how == "robust":
            return fitter_of(model).choose("robust", True).statistics[0].sd
        return getattr(model, f"fit_{how}")().summary()["sd"]

    data = TABLE.assign(day=TABLE.index // 8)
    expected = quietly(lambda: sd(data))
    for seed in range(4):
        shuffled = data.sample(frac=1, random_state=seed)
        assert_allclose(quietly(lambda rows=shuffled: sd(rows)), expected, rtol=1e-3)


@statistical
def test_grouped_intervals_cover_with_estimated_rates():
    covered = {"gls": [], "variance": [], "robust": [], "plain": []}
    for seed in range(60):
        data = shocked(seed)
        with collect_warnings():
            model = mb.Model("y ~ x1", data, groups="day")
            fits = (
                model.fit_gls(),
                model.fit_gls("variance"),
                laplace(model, likelihood="robust", max_memory=1e-9),
            )
            plain = mb.Model("y ~ x1", data, model.environment).fit_gls()
        assert fitted_of(plain).findings[0][:2] == ("dependence", "warning")
        for name, fit in zip(covered, (*fits, plain), strict=True):
            table = fit.summary()[:4]
            covered[name].append(
                (table["lower"] < [1, 6, 0.5, 2]) & (table["upper"] > [1, 6, 0.5, 2])
            )
    # The four intervals of a fit are dependent, so the error is taken from the fits' means.
    for name, inside in covered.items():
        means = np.mean(inside, axis=1)
        error = max(means.std() / np.sqrt(60), np.sqrt(0.95 * 0.05 / 240))
        if name == "plain":  # It lies about five errors short.
            assert means.mean() < 0.95 - 2 * error
        else:
            assert abs(means.mean() - 0.95) < 4 * error


@statistical
@pytest.mark.parametrize("method", ["exact", "moments"])
def test_grouped_maximum_likelihood_counts_copies_once(method):
    data = simulated(400, 1, sigma=20).assign(id=range(400))
    single = quietly(mb.Model("y ~ 1", data, ENV, groups="id").fit_mle, method).summary()
    copies = quietly(mb.Model("y ~ 1", pd.concat([data] * 4), ENV, groups="id").fit_mle, method)
    assert_allclose(copies.summary()["sd"][:3], single["sd"][:3], rtol=1e-3)

    def near_the_model_based(seed):
        """The two agree only if the model is right, and a few rows can sway the grouped one."""
        rows = simulated(400, seed, sigma=20).assign(id=range(400))
        models = (mb.Model(FORMULA, rows, ENV, groups=groups) for groups in ("id", None))
        grouped, plain = (quietly(model.fit_mle, method).summary()["sd"] for model in models)
        return np.median(np.abs(grouped / plain - 1)) < 0.15

    assert_usually(near_the_model_based)


def test_an_outlying_group_does_not_swamp_the_errors_of_maximum_likelihood():
    data = flights().query("month % 3 != 0")
    options = {"noise": "~ scheduled + hour", "noise_by_state": True}
    plain, grouped = (
        quietly(mb.Model("y ~ scheduled + hour", data, groups=g, **options).fit_mle, "moments")
        for g in (None, "day")
    )
    # No dependence can raise an error by more than the root of the group's size.
    assert (grouped.summary()["sd"] / plain.summary()["sd"]).between(0.8, 3).all()


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ x1", TABLE, "no column 'day', needed for the groups"),
        ("y ~ x1", TABLE.assign(day=1), "one group"),
        ("y ~ x1", TABLE.assign(day=TABLE["g"].mask(TABLE.index == 4)), "'day' at row 4"),
    ],
)
def test_bad_groups(formula, data, message):
    with pytest.raises(mb.InputError, match=message):
        gls(formula, data, groups="day")


def test_several_columns_name_a_group_and_new_rows_need_none():
    fit = gls("y ~ x1", groups=["g", "k"])
    assert "21 groups" in repr(fit)
    assert fit.summary().equals(
        gls("y ~ x1", TABLE.assign(gk=TABLE.index % 21), groups="gk").summary()
    )
    assert len(fit.predict(TABLE[:2].drop(columns=["g", "k"]))) == 2
