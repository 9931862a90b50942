import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import TABLE, WEATHER, gls, laplace, quietly
from tests.support.marks import only_if_statistical, statistical

FORMULA = "y ~ x1 + I(x1**2) + g"
DATA = TABLE.set_axis([f"r{k}" for k in range(200)])


@pytest.fixture(scope="module", params=["gls", "variance", "mle", "exact", "robust"])
def fit(request):
    model = mb.Model(FORMULA, DATA, WEATHER, shared=["g"], noise="~ x1")
    if request.param in {"exact", "robust"}:
        return laplace(model, likelihood=request.param, draws=2000, max_memory=1e-9)
    return quietly(
        {"gls": model.fit_gls, "variance": lambda: model.fit_gls("variance"), "mle": model.fit_mle}[
            request.param
        ]
    )


def regressors(data):
    return np.column_stack(
        [np.ones(len(data)), data["x1"], data["x1"] ** 2, data["g"] == "b", data["g"] == "c"]
    )


def beta_draws(fit):
    return (
        fit.to_datatree(**{"rows": ["r0"]} if isinstance(fit, mb.BayesFit) else {})["posterior"][
            "beta"
        ]
        .to_numpy()
        .reshape(-1, 5, 2)
    )


@only_if_statistical
def assert_matches(table, draws):
    """A frequentist tree holds 4,000 draws of a t, whose 2.5% points are good to 0.05 sd."""
    for column, value in zip(
        ("lower", "upper"), np.quantile(draws, [0.025, 0.975], axis=0), strict=True
    ):
        assert (np.abs(table[column] - value) < 0.25 * draws.std(axis=0)).all()


def test_effects_average_the_drifts_by_duration(fit):
    x = np.average(regressors(DATA), axis=0, weights=DATA["duration"])
    effects, gap = fit.effects(), fit.effects(baseline="wet")
    assert (list(effects), effects.index.name) == (["estimate", "sd", "lower", "upper"], "state")
    assert_allclose(effects["estimate"], x @ fit.beta)
    assert list(gap.index) == ["dry"]
    pd.testing.assert_frame_equal(fit.effects(DATA), effects)
    new = DATA[["x1", "g"]][:7]
    assert_allclose(fit.effects(new)["estimate"], regressors(new).mean(axis=0) @ fit.beta)


@statistical
def test_the_limits_of_effects_and_means_are_those_of_the_draws(fit):
    x = np.average(regressors(DATA), axis=0, weights=DATA["duration"])
    assert_matches(fit.effects(), x @ beta_draws(fit))
    assert_matches(fit.effects(baseline="wet"), x @ beta_draws(fit) @ [[1], [-1]])
    # At an extreme x1 few rows give the error, and the two routes' degrees of freedom differ.
    new = DATA[DATA["x1"].abs() < 1.5][:5]
    time = WEATHER.sojourn_mean(new["duration"], new["start"], new["end"])
    means = (regressors(new) @ beta_draws(fit) * time).sum(axis=-1)
    assert_matches(fit.predict(new, interval="mean"), means)


def test_an_interval_for_the_mean(fit):
    new = DATA[DATA["x1"].abs() < 1.5][:5]
    mean, response = fit.predict(new, interval="mean"), fit.predict(new)
    pd.testing.assert_series_equal(mean["mean"], response["mean"])
    assert ((mean["lower"] > response["lower"]) & (mean["upper"] < response["upper"])).all()
    assert fit.predict(new[:0], interval="mean").shape == (0, 3)


def test_cov_and_residuals_are_labelled(fit):
    summary = fit.summary()
    assert fit.cov.index.equals(summary.index)
    assert fit.cov.columns.equals(summary.index)
    assert_allclose(np.sqrt(np.diag(fit.cov)), summary["sd"])
    assert fit.residuals.index.equals(DATA.index)
    assert_allclose(fit.residuals, DATA["y"] - fit.predict(interval="mean")["mean"])


def test_the_plot_draws_the_effects(fit):
    line = fit.plot_effects("x1").axes[0].lines[1]
    for x, drift in line.get_xydata()[[0, -1]]:
        assert_allclose(drift, fit.effects(DATA.assign(x1=x)).loc["wet", "estimate"])
    points = fit.plot_effects("g").axes[0].lines[0].get_ydata()
    assert_allclose(points, [fit.effects(DATA.assign(g=g)).loc["dry", "estimate"] for g in "abc"])


def test_one_coefficient_is_its_own_effect():
    fit = gls("y ~ 1")
    assert_allclose(fit.effects(prob=0.8), fit.summary(0.8)[:2])


def test_codes_and_odd_labels_are_plotted_as_categories():
    fit = gls("y ~ C(k) + `$a^{$`", TABLE.assign(**{"$a^{$": TABLE["g"].replace("a", "$\\x{$")}))
    assert [tick.get_text() for tick in fit.plot_effects("k").axes[0].get_xticklabels()] == list(
        "1234567"
    )
    fit.plot_effects("$a^{$").savefig(io.BytesIO(), dpi=30)  # Mathtext would raise.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effects(baseline="damp"), "'dry', 'wet'"),
        (lambda fit: fit.effects(TABLE[:0]), "no rows"),
        (lambda fit: fit.effects(TABLE[["g"]]), "no column 'x1'"),
        (lambda fit: fit.plot_effects("g"), "columns are 'x1'"),
        (lambda fit: fit.predict(interval="confidence"), "'response', 'mean'"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(mb.InputError, match=message):
        call(gls("y ~ x1"))
