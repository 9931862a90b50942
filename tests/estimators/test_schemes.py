from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from tests.support.assertions import assert_recovers, assert_same_posterior, assert_usually
from tests.support.helpers import alarms, design_of, laplace, quietly, short_fit
from tests.support.marks import nuts, statistical
from tests.support.schemes import BETA, DEAD, LIFE, RATES, UNSURE, patients, rates_of


@statistical
def test_the_slopes_error_matches_the_jackknife():
    """The chain must be the rows' own: the rates' error is not meant to hold under a wrong one."""
    data = patients(900, 1, slope=0.6).assign(g=np.arange(900) // 30)

    def fit(rows):
        rates = rates_of(rows, covariates={("well", "ill"): "~ age"}, allowed=list(RATES))
        return quietly(mb.Model("y ~ age", rows, rates, groups="g").fit_gls)

    left_out = [fit(data[data["g"] != g]).beta.to_numpy().ravel() for g in range(30)]
    jackknife = np.sqrt(29) * np.std(left_out, axis=0)
    assert_allclose(fit(data).summary()["sd"][:4], jackknife, rtol=0.15)


@statistical
def test_a_mean_without_an_end_carries_the_rates_error():
    data = patients(900, 1, family="gamma", sigma=0.2)
    rates, new = rates_of(data), pd.DataFrame({"x1": [0], "duration": 5, "start": "well"})
    fit = mb.Model("y ~ x1", data, rates, family="gamma").fit_mle()
    known = mb.Model("y ~ x1", data, rates.environment, family="gamma", **DEAD, **UNSURE)
    known = quietly(known.fit_mle)
    wide, narrow = (np.ptp(np.log(f.predict(new, interval="mean"))) / 3.92 for f in (fit, known))
    law = design_of(fit).rows.rate_law
    draws = np.random.default_rng(1).multivariate_normal(
        rates.summary()["estimate"], law.first_order, 400
    )
    chains = (
        mb.Environment(dict(zip(rates.summary().index, q, strict=True))) for q in np.abs(draws)
    )
    costs = [env.sojourn_mean(5, "well")[0, :2] @ np.exp(fit.beta.iloc[0]) for env in chains]
    assert wide == pytest.approx(np.hypot(narrow, np.log(costs).std()), rel=0.2)
    assert wide > 1.5 * narrow


@statistical
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_every_estimator_recovers_the_costs(family, tmp_path):
    @cache
    def fitted(seed):
        data = patients(900, seed, slope=0.6, family=family)
        model = mb.Model("y ~ x1", data, rates_of(data, covariates="~ age"), family=family)
        fits = [model.fit_mle(), *(laplace(model, likelihood=name) for name in ("auto", "robust"))]
        if family == "gaussian":
            fits += [model.fit_gls("variance"), model.fit_mle("moments")]
        return data, fits

    def warned(seed):
        return set().union(*(alarms(fit, "sampler") for fit in fitted(seed)[1]))

    assert_usually(warned, set(), seed=2)
    data, fits = fitted(2)
    for fit in fits:
        assert_recovers(fit, [*BETA.ravel(), 0.5])
        assert list(fit.beta) == ["well", "ill"]
        assert not fit.effects().loc["dead"].any()
    fits[1].save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    assert again.predict(data[:9]).equals(fits[1].predict(data[:9]))
    assert again.idata.identical(fits[1].idata)
    assert not again.idata["posterior"]["sojourn"].sel(state="dead").any()
    assert mb.compare(*fits, truth={"beta": BETA}).plot().axes
    assert again.plot_sojourns(int((data["end"] == "alive").argmax())).axes


@statistical
@nuts
def test_the_samplers_agree_with_an_inactive_state():
    data = mb.simulate(LIFE, BETA, 1, n=60, start=["well", "ill"] * 30, inactive="dead", seed=1)
    model = mb.Model("y ~ x1", data, LIFE, inactive=["dead"], shared="x1")
    explicit = short_fit(model, marginalize=False, draws=800)
    assert_same_posterior(explicit, short_fit(model, draws=800))
    assert explicit.idata["posterior"]["beta"].dims[2:] == ("term", "active_state")


@statistical
def test_an_inactive_state_has_no_noise_of_its_own():
    options = {
        "n": 1500,
        "duration": 3,
        "start": np.resize(["well", "ill"], 1500),
        "inactive": ["dead"],
    }
    data = mb.simulate(LIFE, BETA, {"well": 1, "ill": 2}, seed=1, **options)
    model = mb.Model("y ~ x1", data, LIFE, inactive=["dead"], noise_by_state=True)
    small = mb.Model("y ~ x1", data[:150], LIFE, inactive=["dead"], noise_by_state=True)
    fits = (
        model.fit_mle("moments"),
        laplace(model, likelihood="robust"),
        short_fit(small, marginalize=False),
    )
    for fit in fits:
        assert list(fit.sigma.index) == ["well", "ill"]
        assert_recovers(fit, [*BETA.ravel(), 1, 2])
    paths = fits[2].to_datatree(seed=1)["posterior"]["sojourn"]
    assert_allclose(
        paths.mean(("chain", "draw", "obs")),
        fits[2].idata["posterior"]["sojourn"].mean(("chain", "draw", "obs")),
        rtol=0.03,
    )


@statistical
def test_rows_that_stop_at_a_death_are_noticed():
    data = patients(300, 1).query("end != 'alive'")
    with collect_warnings() as messages:
        fit = mb.Model("y ~ x1", data, LIFE).fit_gls()
    assert "exact_entry=['dead']" in messages[0]
    assert "no constant rates" not in " ".join(map(str, fit.diagnose()))

    def on_snapshots(seed):
        rows = mb.simulate(LIFE, [[1, 3, 0]], 1, n=3000, start="well", seed=seed)
        return alarms(mb.Model("y ~ 1", rows, LIFE).fit_gls())

    assert_usually(on_snapshots, set())
