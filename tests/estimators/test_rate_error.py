"""Estimated rates: their groups, priors and formulas, and their error in every answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.rates.rates_fit import estimate_of
from tests.support.assertions import assert_mean
from tests.support.helpers import WEATHER, laplace, quietly, short_fit
from tests.support.marks import nuts, statistical
from tests.support.rates import FITS, NO_ROWS, PAIRS, ROWS, copied

METHODS = {
    "gls": lambda model: model.fit_gls(),
    "variance": lambda model: model.fit_gls("variance"),
    "moments": lambda model: model.fit_mle("moments"),
    "exact": lambda model: model.fit_mle(),
    "robust": lambda model: laplace(model, likelihood="robust", draws=4000, max_memory=1e-9),
}


@statistical
@pytest.mark.parametrize("method", METHODS)
def test_the_rates_error_is_what_refitting_gives(method):
    """Rates from few other rows dominate the error. Refit a standard error either side of each.

    That is a first-order error. So the rates are known well enough for their law to have little
    skew, and the noise is large enough that no step takes σ to 0, where a refit would bend.
    """
    data = mb.simulate(WEATHER, [[0, 10]], 6, n=8000, duration=3, seed=1)
    rates = mb.estimate_rates(mb.simulate(WEATHER, [[0, 0]], 0, n=600, duration=1.5, seed=2))
    point = rates.summary()["estimate"].to_numpy()

    def fit(environment):
        return quietly(METHODS[method], mb.Model("y ~ 1", data, environment))

    def refit(step):
        other = mb.Environment(dict(zip(rates.summary().index, point + step, strict=True)))
        return fit(other).beta.to_numpy()[0]

    root = np.linalg.cholesky(np.linalg.inv(estimate_of(rates).solved.solution.information))
    shifts = np.array([(refit(column) - refit(-column)) / 2 for column in root.T])
    known, estimated = (fit(given).summary()["sd"][:2] for given in (rates.environment, rates))
    assert_allclose(estimated, np.sqrt(known**2 + (shifts**2).sum(axis=0)), rtol=0.1)
    assert (estimated > 1.3 * known).any()


@statistical
@pytest.mark.parametrize("method", ["ml", "laplace"])
def test_intervals_hold_when_estimated_rates_leave_no_room_for_the_noise(method):
    """Rates that are too fast enlarge the contrast, whose sojourn variance then exceeds the rows'.

    The moments likelihood sets σ to 0, and there its coefficients hardly move with the rates.
    """
    held = []
    for seed in range(100):
        data = mb.simulate(WEATHER, [[0, 10]], 2, n=2000, duration=3, seed=seed)
        others = mb.simulate(WEATHER, [[0, 0]], 0, n=300, duration=2, seed=1000 + seed)
        model = quietly(mb.Model, "y ~ 1", data, quietly(mb.estimate_rates, others))
        fit = quietly(model.fit_mle, "moments")
        if fit.sigma < 0.01:
            fit = fit if method == "ml" else FITS["moments"](model)
            _, _, lower, upper = fit.summary().iloc[1, :4]
            held.append(lower < 10 < upper)
    # These are the worst sixth of the data sets. By the derivative at σ = 0, a quarter would hold.
    assert len(held) > 5
    assert np.mean(held) > 0.6


@statistical
def test_rates_from_the_same_rows_match_the_jackknife():
    # In longer rows the rates' error is skewed, which the jackknife's small steps do not see.
    data = mb.simulate(WEATHER, [[0, 10]], 0.5, n=900, duration=2, seed=1).assign(
        g=np.arange(900) // 10
    )
    left_out = [mb.Model("y ~ 1", data[data["g"] != g]).fit_gls().beta.iloc[0] for g in range(90)]
    fit = mb.Model("y ~ 1", data, groups="g").fit_gls()
    assert_allclose(fit.summary()["sd"][:2], np.sqrt(89) * np.std(left_out, axis=0), rtol=0.1)
    known = mb.Model("y ~ 1", data, fit.environment, groups="g").fit_gls()
    assert (fit.summary()["sd"][:2] > 1.05 * known.summary()["sd"][:2]).any()


NEW = pd.DataFrame({"start": ["dry", "wet"], "duration": [3, 10]})


def width(fit):
    return fit.predict(NEW, interval="mean").eval("upper - lower").to_numpy()


@statistical
def test_a_model_allows_for_its_groups_however_its_own_rates_reach_it():
    rows, single = copied(ROWS), width(mb.Model("y ~ 1", ROWS).fit_gls())
    gaps = rows.assign(y=rows["y"].mask(rows.index % 10 == 3))
    rates = mb.estimate_rates(rows)
    for data, env in ((rows, None), (rows, rates), (gaps, rates), (gaps.dropna(), rates)):
        model = mb.Model("y ~ 1", data.reset_index(drop=True), env, groups="day", dropna=True)
        assert "rates estimated from these rows" in " ".join(repr(model).split())
        assert_allclose(width(model.fit_gls()), single, rtol=0.15)
    other = mb.simulate(WEATHER, [[1, 6]], 2, n=1000, duration=2, seed=2)
    assert "from other rows" in repr(mb.Model("y ~ 1", other, rates))


# Few rows move little with the rates, so it takes many draws to see it.
LONGER = {
    "exact": lambda model: laplace(model, draws=16_000, **NO_ROWS),
    "paths": lambda model: short_fit(model, marginalize=False, draws=5000, **NO_ROWS),
}


@statistical
@nuts
@pytest.mark.parametrize(
    ("method", "rows", "options"),
    [
        *((name, 600, {}) for name in list(FITS)[:5]),
        ("exact", 80, {}),
        ("paths", 80, {}),
        ("paths", 80, {"noise_by_state": True}),
        ("robust", 600, {"family": "poisson"}),
        ("ml", 600, {"family": "gamma"}),
    ],
)
def test_a_draw_moves_as_a_refit_at_its_rates_would(method, rows, options):
    family = options.get("family", "gaussian")
    beta, sigma = ([[0, 10]], 6) if family == "gaussian" else ([[0, 1.5]], 0.5)
    data = mb.simulate(WEATHER, beta, sigma, n=rows, duration=3, seed=1, family=family)
    rates = mb.estimate_rates(ROWS)

    def fit(environment):
        return quietly(
            (LONGER if rows == 80 else FITS)[method],
            mb.Model("y ~ 1", data, environment, **options),
        )

    paired = fit(rates)
    tree = (paired.idata if hasattr(paired, "idata") else paired.to_datatree())["posterior"]
    drawn, moved = (tree[name].to_numpy().reshape(-1, 2) for name in ("rates", "beta"))
    assert list(tree["transition"]) == ["dry -> wet", "wet -> dry"]
    assert len(np.unique(drawn[:, 0])) == len(drawn)
    step = 2 * drawn.std(axis=0) * [1, -1] * np.sqrt(1 - np.corrcoef(drawn.T)[0, 1])
    ends = [rates.summary()["estimate"] + side * step for side in (-1, 1)]
    low, high = (fit(mb.Environment(end.to_dict())) for end in ends)
    refit = (high.beta - low.beta).to_numpy()[0] / 2
    slopes = np.linalg.lstsq(drawn - drawn.mean(axis=0), moved, rcond=None)[0]
    # The regression on the draws and the refits each have a Monte Carlo error.
    table = low.summary()[:2]
    error = table["sd"].to_numpy() * np.sqrt(
        8 / len(drawn) + 0.5 / np.min(table.get("ess", np.inf))
    )
    assert (np.abs(step @ slopes - refit) < 4 * error + 0.15 * np.abs(refit).max()).all()
    assert np.abs(refit).max() > 4 * error.max()


@statistical
def test_predictions_and_the_split_use_the_pairs():
    data = ROWS[:100]
    fit = laplace(mb.Model("y ~ 1", data, mb.estimate_rates(data, priors="weak")), draws=1000)
    tree, means, spreads, draws = fit.idata["posterior"], [], [], []
    for k, (rates, beta) in enumerate(
        zip(tree["rates"][0].values, tree["beta"][0, :, 0].values, strict=True)
    ):
        env = mb.Environment(dict(zip(PAIRS, rates, strict=True)))
        means.append(env.sojourn_mean(NEW["duration"], NEW["start"]) @ beta)
        draws.append(env.sample_sojourns(NEW["duration"], NEW["start"], seed=k) @ beta)
        if k % 5 in (0, 2):
            spreads.append(
                np.mean(env.sojourn_cov(2, data["start"], data["end"]) @ beta @ beta) / 2
            )
    limits = fit.predict(NEW, interval="mean")[["lower", "upper"]]
    assert_allclose(limits.T, np.quantile(means, [0.025, 0.975], axis=0), rtol=1e-6)
    split = fit.variance_split().loc["sojourn randomness", ["lower", "upper"]]
    assert_allclose(split, np.quantile(spreads, [0.025, 0.975]), rtol=1e-6)
    # Under one set of rates, a draw's response would not follow that draw's own mean.
    surprise = fit.predict_draws(NEW).to_numpy()[0] - means
    assert_mean(surprise * (means - np.mean(means, axis=0)), 0)
    assert_mean(
        surprise**2 - (np.subtract(draws, means) ** 2 + fit.sigma**2 * NEW["duration"].values), 0
    )


def test_known_rates_have_no_draws():
    for env in (WEATHER, mb.estimate_rates(ROWS).environment):
        model = mb.Model("y ~ 1", ROWS, env)
        assert "rates" not in laplace(model).idata["posterior"]
        assert "rates" not in model.fit_gls().to_datatree()["posterior"]
        assert model.fit_gls().rates_fit is None
