import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.checks import replicates
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.checks.replicates import Replicates
from mmlr_bayes.findings import ALPHA
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_usually
from tests.support.families import BETA, model_of, sample
from tests.support.findings import finding, plain_rows
from tests.support.helpers import WEATHER, gls, laplace, quietly, weather_rows
from tests.support.marks import statistical


@statistical
def test_the_ranks_of_small_counts_are_uniform():
    fit = model_of("poisson", sample("poisson", 1000, beta=BETA - [[3], [0]])).fit_mle()
    assert (fit.data["y"] == 0).mean() > 0.5
    assert stats.kstest(fitted_of(fit).replicates.pit, "uniform").pvalue > 1e-3


@statistical
@pytest.mark.parametrize("family", ["negative_binomial", "gamma"])
def test_a_gaussian_fit_is_told_which_family_to_try(family):
    def advised(seed):
        data = mb.simulate(WEATHER, BETA, 1, n=600, seed=seed, family=family)
        findings = model_of("gaussian", data).fit_gls().diagnose()
        return next(f for f in findings if f.check == "calibration").remedy.get("family")

    assert_usually(advised, family)

    def calibrated(seed):
        rows = mb.simulate(WEATHER, BETA, 1, n=600, seed=seed, family=family)
        fit = laplace(model_of(family, rows), likelihood="auto")
        return next(f.status for f in fit.diagnose() if f.check == "calibration")

    assert_usually(calibrated, "ok")


@statistical
def test_no_log_link_is_advised_for_counts_in_proportion_to_a_term():
    def advised(seed):
        rng = np.random.default_rng(seed)
        data = mb.simulate(WEATHER, [[1, 3]], 0, n=1500, seed=seed)
        data["x1"] = rng.exponential(size=len(data))
        data["y"] = rng.poisson(data.eval("y * x1") * rng.gamma(10, 0.1, len(data)))
        found = next(
            f for f in model_of("gaussian", data).fit_gls().diagnose() if f.check == "calibration"
        )
        return found.status != "ok" and "family" not in found.remedy

    assert_usually(advised, True)


def test_a_slight_misfit_is_a_note():
    pit = ((np.arange(4000) + 0.5) / 4000) ** 1.1
    case = fitted_of(model_of("gamma").fit_mle()).case()
    case = replace(case, replicates=lambda: Replicates(pit, pit[None], pit, None, None))
    assert run_named(case, "calibration")[0].status == "note"


def options_in(advice):
    """Read the options that a finding advises, as a user would copy them."""
    text = re.search(r"A model with (.*?)(?:, under .*)? may predict better.*validate", advice)[1]
    return eval(f"dict({text.replace(' and ', ', ')})")


@statistical
def test_calibration_is_the_coverage_of_the_predicted_intervals():
    rng = np.random.default_rng(2)
    data = mb.simulate(WEATHER, [[1, 2]], 0, n=3000, seed=1)
    data["y"] += 3 * np.sqrt(data["duration"]) * (rng.gamma(4, 0.5, 3000) - 2)
    fit = gls("y ~ 1", data)
    found = finding(fit, "calibration")
    assert found.status == "note"  # The skew is certain, but the intervals hold what they should.
    said = re.search(r"hold (\d+)% and (\d+)% of 3,000 rows", found.message).groups()
    limits = [fit.predict(prob=prob) for prob in (0.5, 0.9)]
    held = [data["y"].between(table["lower"], table["upper"]).mean() for table in limits]
    assert_allclose(np.array(said, float) / 100, held, atol=0.015)
    # The same misfit can bias an exact fit.
    exact = finding(quietly(mb.Model("y ~ 1", data, WEATHER).fit_mle), "calibration")
    assert (exact.status, "fit('robust')" in exact.advice) == ("warning", True)


def steps():
    """Nothing is counted in one state, but the stays are far from exponential."""
    rng, n = np.random.default_rng(1), 1500
    stays = rng.lognormal(1, 1.6, (4 * n, 2)) * [1, 0.5]
    edges = np.append(0, np.cumsum(stays))
    times = np.arange(n + 1) * 4.0
    busy = np.interp(times, edges, np.append(0, np.cumsum(stays * [0, 1])))
    state = np.array(["idle", "busy"])[(np.searchsorted(edges, times, side="right") - 1) % 2]
    y = rng.poisson(30 * np.diff(busy) * rng.gamma(6, 1 / 6, n))
    return pd.DataFrame({"y": y, "duration": 4.0, "start": state[:-1], "end": state[1:]})


def noisier(by):
    data = mb.simulate(WEATHER, [[1, 2], [0.5, 0]], 0, n=1500, seed=1)
    sd = np.exp(data["x1"]) if by == "x1" else data["duration"]
    noise = 3 * sd * np.sqrt(data["duration"]) * np.random.default_rng(2).normal(size=1500)
    return data.assign(y=data["y"] + noise)


def overdispersed():
    return mb.simulate(WEATHER, [[1, 2], [0.3, 0]], 0.8, n=800, seed=1, family="negative_binomial")


@statistical
@pytest.mark.parametrize(
    ("make", "formula", "family", "expected"),
    [
        (overdispersed, "y ~ x1", "poisson", {"family": "negative_binomial"}),
        (lambda: noisier("x1"), "y ~ x1", "gaussian", {"noise": "~ x1"}),
        (lambda: noisier("time"), "y ~ x1", "gaussian", {"noise": "~ np.log(duration)"}),
        (steps, "y ~ 1", "negative_binomial", {"inactive": ["idle"]}),
    ],
)
def test_the_advice_on_calibration_helps_when_it_is_followed(make, formula, family, expected):
    data = make()

    def judged(**options):
        model = mb.Model(formula, data, **{"family": family} | options)
        return finding(laplace(model, likelihood="robust", max_memory=1e-9), "calibration")

    before = judged()
    assert (before.status, options_in(before.advice)) == ("warning", expected)
    assert judged(**expected).status != "warning"


@statistical
def test_no_option_is_advised_where_none_helps():
    def judged(seed):
        data = plain_rows(seed)
        data["y"] += np.resize([30, *[0] * 9, -30, *[0] * 9], 1000)  # Alike in every kind of row.
        found = finding(gls("y ~ 1", data), "calibration")
        return found.status, found.advice[:15]

    assert_usually(judged, ("warning", "No other family"))


@statistical
def test_the_plot_marks_where_the_curve_leaves_the_band():
    def marked(power, seed):
        rows = weather_rows(seed).eval(f"y = y ** {power}")
        panel = quietly(gls, "y ~ x1", rows).plot_predictive().axes[1]
        outside = "outside" in panel.get_title()
        assert any(line.get_marker() == "o" for line in panel.lines) == outside
        return outside

    assert_usually(lambda seed: [marked(power, seed) for power in (1, 3)], [False, True])


@statistical
def test_advice_on_the_noise_wins_on_held_out_rows_and_a_wrong_shape_is_not_close_enough():
    rows = mb.simulate(WEATHER, [[0, 1.5]], 1, n=1500, seed=1, family="gamma")
    model = mb.Model("y ~ 1", rows, WEATHER)
    found = finding(fit := model.fit_gls(), "calibration")
    assert "close enough" not in found.message
    better = laplace(model.update(**found.remedy), **found.refit)
    assert "gamma)] predicts best" in repr(mb.compare(fit, better).validate(folds=2))


@statistical
@pytest.mark.parametrize("n", [15, 400])
def test_the_band_and_the_test_agree_and_hold_their_level(n):
    rng = np.random.default_rng(1)
    bands = [
        replicates.uniformity_band(rng.random(n) ** power) for power in [1] * 100 + [1.3, 4] * 10
    ]
    outside = [((b.ecdf < b.lower) | (b.ecdf > b.upper)).any() for b in bands]
    assert outside == [band.p_value < ALPHA for band in bands]
    assert sum(outside[:100]) <= stats.binom.isf(1e-3, 100, ALPHA)
    assert sum(outside[100:]) >= 8
