import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import mmlr_bayes as mb
from mmlr_bayes.chain.paths import sample_paths
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.likelihood.exact import Exact
from tests.support.helpers import design_of, quietly
from tests.support.marks import statistical
from tests.support.schemes import BETA, DEAD, LIFE, RATES, REPAIRED, UNSURE, patients, rates_of


def plain_log_likelihood(data, generator_at):
    total = 0
    for age, part in data.groupby("age"):
        q = generator_at(age)
        ends = {"well": [1, 0, 0], "ill": [0, 1, 0], "alive": [1, 1, 0], "dead": [*q[:2, 2], 0]}
        prob = linalg.expm(q * part["duration"].to_numpy()[:, None, None])
        prob = prob[np.arange(len(part)), (part["start"] == "ill").to_numpy(int)]
        total += np.log((prob * [ends[end] for end in part["end"]]).sum(axis=1)).sum()
    return total


@statistical
def test_rates_and_slopes_match_a_plain_maximisation():
    data = patients(1800, 1, slope=0.6)
    rates = rates_of(data, covariates="~ age")

    def cost(point):
        def generator_at(age):
            a, b, c, d = np.exp(point[:4] + age * point[4:])
            return np.array([[-a - b, a, b], [c, -c - d, d], [0, 0, 0]])

        return -plain_log_likelihood(data, generator_at)

    ours = np.append(np.log(rates.summary()["estimate"]), rates.slopes["age"])
    assert_allclose(rates.log_likelihood, -cost(ours))
    hessian = optimize.approx_fprime(ours, lambda x: optimize.approx_fprime(x, cost, 1e-5), 1e-4)
    sd = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert (
        np.abs(np.linalg.solve(hessian, optimize.approx_fprime(ours, cost, 1e-7))) < 1e-2 * sd
    ).all()
    ratios = rates.rate_ratios()
    assert_allclose(np.append(rates.summary().eval("sd / estimate"), ratios["sd"]), sd, rtol=0.01)
    assert abs(ratios["slope"].iloc[0] - 0.6) < 4 * ratios["sd"].iloc[0]
    limits = np.exp(ours[4:, None] + np.outer(sd[4:], [-1.96, 1.96]))
    assert_allclose(ratios[["lower", "upper"]], limits, rtol=0.01)
    assert rates.log_likelihood > rates_of(data).log_likelihood + 5
    older = rates.at(age=2).rates / rates.at(age=1).rates
    assert_allclose(older.loc["well", "ill"], ratios["estimate"].iloc[0])
    with pytest.raises(mb.InputError, match="'age'"):
        rates.at(sex=1)


@statistical
def test_a_state_that_is_left_again_has_its_rates_recovered():
    start = np.resize(REPAIRED.states, 3000)
    options = {"n": 3000, "start": start, "seed": 1, **DEAD}
    data = mb.simulate(REPAIRED, [[1, 3, 0]], 1, duration=1 + 20 * (start == "dead"), **options)
    with pytest.warns(mb.MMLRWarning, match="never left"):
        mb.simulate(REPAIRED, [[1, 3, 0]], 1, duration=1, **options)
    allowed = [*RATES, ("dead", "well")]
    table = mb.estimate_rates(data, states=LIFE.states, allowed=allowed, **DEAD).summary()
    truth = [REPAIRED.rates.loc[pair] for pair in table.index]
    assert (abs(table["estimate"] - truth) < 4 * table["sd"]).all()


def test_a_slope_that_cannot_be_identified_is_named():
    data = patients(600, 1)
    data["kind"] = np.where(
        (data["start"] == "well") & (data["end"] == "well") & (data.index < 99), "b", "a"
    )
    with collect_warnings() as messages:
        rates = rates_of(data, covariates="~ kind")
    assert "slopes of 'kind[T.b]' on the rates ('well', 'ill')" in messages[0]
    assert rates.slopes.isna().iloc[0, 0]
    assert np.isfinite(quietly(mb.Model("y ~ 1", data, rates).fit_gls).summary()).all().all()


def test_each_row_has_its_own_generator():
    data = patients(300, 1, slope=0.6)
    data["age"] += np.random.default_rng(1).normal(0, 0.3, 300)
    data.loc[0, "duration"] = 400  # Past the series' limit.
    rates = rates_of(data[1:], covariates="~ age")
    model = mb.Model("y ~ x1", data, rates)
    rows, theta = design_of(model).rows, np.append(BETA, 0.5)
    fit, logp = quietly(model.fit_gls), Exact(rows).density(theta, gradient=False).logp
    for k in range(8):
        env = rates.at(age=data["age"][k])
        one = design_of(mb.Model("y ~ x1", data[k : k + 1], env, **DEAD, **UNSURE)).rows
        assert_allclose(rows.spans.mean[k], one.spans.mean[0], 1e-9, 1e-12)
        assert_allclose(rows.spans.cov[k], one.spans.cov[0], 1e-7, 1e-10)
        assert_allclose(logp[k], Exact(one).density(theta, gradient=False).logp, rtol=1e-6)
    new = pd.DataFrame({"x1": 0, "age": [-1, 2], "duration": 5, "start": "well"})
    times = [rates.at(age=age).sojourn_mean(5, "well")[0, :2] for age in new["age"]]
    assert_allclose(fit.predict(new)["mean"], times @ fit.beta.loc["Intercept"].to_numpy())
    with pytest.raises(mb.InputError, match="no column 'age'"):
        fit.predict(new.drop(columns="age"))
    with pytest.raises(mb.InputError, match=r"only in 'dead'.*Give the start"):
        fit.predict(new.drop(columns="start"))


@statistical
def test_each_rows_paths_follow_its_own_generator():
    data = patients(300, 1, slope=0.6)
    data["age"] += np.random.default_rng(1).normal(0, 0.3, 300)
    model = mb.Model("y ~ x1", data, rates_of(data, covariates="~ age"))
    some = design_of(model).rows.spans.take(np.arange(1, 9))
    gap = sample_paths(some, np.random.default_rng(1), 4000)[0].mean(axis=0) - some.mean
    # A very short row may change state in no draw, so the error is the exact one, plus one draw.
    error = np.sqrt(np.einsum("njj->nj", some.cov).clip(0) / 4000) + some.duration[:, None] / 4000
    assert (np.abs(gap) < 4.5 * error).all()
