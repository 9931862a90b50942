"""Amounts at jumps: their counts, their estimate, and the check that finds them missing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_mean, assert_usually
from tests.support.helpers import design_of, laplace, quietly, true_sojourns
from tests.support.lumps import AMOUNTS, CHAIN, ENDS, LUMPS, assert_near
from tests.support.marks import statistical
from tests.support.stays import DRIFTS, STATES, patients


@statistical
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_drifts_and_lumps_are_recovered_and_saved(family, tmp_path):
    rows = patients(1)
    model = mb.Model("y ~ 1", rows, lumps=LUMPS, family=family, **ENDS)
    post = laplace(model, likelihood="auto", draws=200)
    assert post.likelihood == "robust"
    new = pd.DataFrame({"start": ["low"], "duration": 4.0})
    for fit in (post, quietly(model.fit_gls)):
        assert list(fit.lumps().index) == ["mid -> high", "dead"]
        assert_near(fit.lumps(), AMOUNTS)
        assert_near(fit.effects().loc[STATES], DRIFTS)
        fit.save(tmp_path / "fit.nc")
        assert mb.load(tmp_path / "fit.nc").lumps().equals(fit.lumps())

    def mean_check(seed):
        fit = post
        if seed != 1:
            other = mb.Model("y ~ 1", patients(seed), lumps=LUMPS, family=family, **ENDS)
            fit = laplace(other, likelihood="robust", draws=200)
        return [f.status for f in fitted_of(fit).findings if f.check == "mean"]

    assert_usually(mean_check, ["ok"])
    truth = mb.simulate(
        CHAIN, [DRIFTS], 0, n=40_000, start="low", duration=4, exact_entry=["dead"],
        lumps=dict(zip(LUMPS, AMOUNTS, strict=True)), seed=1,
    )["y"]  # fmt: skip
    limits = post.predict(new, 0.9999, interval="mean").iloc[0]
    assert limits["lower"] < truth.mean() < limits["upper"]
    assert_mean(
        post.predict_draws(new.iloc[[0] * 10]).mean("obs").to_numpy().ravel(), limits["mean"]
    )
    assert list(quietly(post.to_datatree, 5, rows=[0])["posterior"]["jump"]) == [
        "mid -> high",
        "dead",
    ]


@statistical
def test_the_variance_split_counts_the_randomness_of_the_lumps():
    data = patients(2, noise="gaussian")
    fit = mb.Model("y ~ 1", data, CHAIN, lumps=LUMPS, **ENDS).fit_gls("variance")
    time = design_of(fit).rows.weight_time
    split, squares = fitted_of(fit).variance_split(0.9999), fit.residuals**2 / time
    noise = np.mean(data["duration"] / time)
    assert split.loc["noise", "lower"] < noise < split.loc["noise", "upper"]
    assert_mean(squares.to_numpy(), split.loc["total", "estimate"])


@statistical
def test_lumps_work_with_phases_and_covariates():
    data = patients(3, 150).assign(age=lambda d: d["unit"] % 2, y=lambda d: d["y"].round())
    rates = mb.estimate_rates(
        data, phases=2, unit="unit", covariates={("low", "mid"): "~ age"}, exact_entry=["dead"]
    )
    model = mb.Model("y ~ 1", data, rates, lumps=LUMPS, family="negative_binomial", groups="unit")
    assert_near(laplace(model, likelihood="robust", draws=100).lumps(), AMOUNTS)


@statistical
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_exact_likelihood_takes_a_lump_that_is_seen(family):
    data = patients(4, 120, lumps=(0, 15), noise=family)
    model = mb.Model("y ~ 1", data, CHAIN, lumps=["dead"], family=family, exact_entry=["dead"])
    fit = quietly(model.fit_mle)
    assert_near(fit.lumps(), 15)
    exact, point = Exact(design_of(model).rows), fitted_of(fit).estimate.free + 0.05
    assert_allclose(
        exact.objective(point)[1],
        central_differences(lambda p: exact.objective(p)[0], point),
        rtol=2e-3,
        atol=2e-2,
    )
    built, theta = model.build(), design_of(model).layout.constrain(point)
    values = {"beta": theta[:3][None], "lump": theta[3:4], "sigma_log__": point[4]}
    logp = built.compile_logp(built["y"], mode="FAST_COMPILE")(values)
    assert_allclose(logp, exact.objective(point)[0])
    with pytest.raises(mb.InputError, match=r"not built for a lump.*mid -> high.*robust"):
        mb.Model("y ~ 1", data, CHAIN, lumps=LUMPS, family=family, exact_entry=["dead"]).fit()


@pytest.mark.parametrize("env", [CHAIN, None], ids=["with rates", "without"])
def test_measured_sojourns_take_a_lump_that_is_seen(env):
    data = patients(4, 120, lumps=(0, 15), noise="gaussian").assign(sojourn_dead=0.0)
    times = {state: f"sojourn_{state}" for state in CHAIN.states}
    fit = mb.Model(
        "y ~ 1", data, env, sojourns=times, lumps=["dead"], exact_entry=["dead"]
    ).fit_mle()
    design = np.column_stack([true_sojourns(data)[:, :3], data["end"] == "dead", data["y"]])
    design /= np.sqrt(data[["duration"]].to_numpy())
    expected = np.linalg.lstsq(design[:, :4], design[:, 4], rcond=None)[0]
    assert_allclose(fit.lumps()["estimate"], expected[3], rtol=1e-5)
    assert_allclose(fit.predict(data[:20])["mean"], (data["y"] - fit.residuals)[:20])


def central_differences(function, point, step=1e-4):
    return [
        (function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))
    ]


@statistical
def test_short_rows_that_end_in_death_do_not_unbalance_the_variance():
    env = mb.Environment({("well", "dead"): 0.3})
    options = {"exact_entry": ["dead"], "family": "tweedie", "power": 1.4}
    durations = np.append(np.ones(1500), np.full(3, 1e-4))
    rows = mb.simulate(
        env, [[1]], 1.2, n=1503, duration=durations, start="well", lumps={"dead": 15}, seed=1,
        **options,
    )  # fmt: skip
    rows.loc[1500:, ["end", "y"]] = "dead", 0.0  # So short a row almost surely has no amount.
    post = laplace(mb.Model("y ~ 1", rows, env, lumps=["dead"], **options), likelihood="robust")
    gls = quietly(mb.Model("y ~ 1", rows, env, lumps=["dead"], **options).fit_gls)
    # Those three rows' variance lies in a rare, huge amount, which the residuals cannot show.
    unseen = 3 * (1.2**2 * 15**1.4 * 1e-4**-0.4 - 15**2) / 1503
    total = post.variance_split().loc["total", "estimate"]
    assert total == pytest.approx(gls.sigma**2 + unseen, rel=0.3)
