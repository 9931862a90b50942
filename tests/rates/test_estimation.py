import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import mmlr_bayes as mb
from mmlr_bayes.rates.rates_fit import estimate_of
from tests.support.helpers import ENV, FORMULA, TABLE, quietly, simulated
from tests.support.marks import statistical
from tests.support.rates import PAIRS, ROWS, copied


def test_a_model_takes_the_result_of_estimate_rates():
    rates = mb.estimate_rates(TABLE)
    model = mb.Model("y ~ x1", TABLE, rates)
    assert model.rates_fit is rates
    assert "from these rows" in repr(model)
    assert model.fit_gls().beta.equals(mb.Model("y ~ x1", TABLE).fit_gls().beta)
    assert "from other rows" in repr(mb.Model("y ~ x1", TABLE[:100], rates))


@statistical
def test_a_rate_that_cannot_be_told_from_zero_is_not_ok():
    tables = [quietly(mb.estimate_rates, simulated(300, seed)).summary() for seed in range(8)]
    table = pd.concat(tables)
    assert (table.query("status == 'ok'").eval("upper / lower") < 400).all()
    vague = table.query("status == 'imprecise'")
    assert len(vague)
    assert (vague["lower"] == 0).all()
    assert (vague["upper"] < 1).all()


def test_a_formula_for_each_transition_is_the_maximum_of_the_likelihood():
    from scipy import optimize

    rng = np.random.default_rng(2)
    rows = ROWS.assign(a=rng.normal(size=300), g=rng.choice(["p", "q"], 300))
    rates = mb.estimate_rates(rows, covariates={PAIRS[0]: "~ a + g", PAIRS[1]: "~ a"})
    a, q = rows["a"].to_numpy(), (rows["g"] == "q").to_numpy()

    def cost(b):
        up, down = np.exp(b[0] + b[2] * a + b[4] * q), np.exp(b[1] + b[3] * a)
        moved = (
            np.where(rows["start"] == "dry", up, down) / (up + down) * -np.expm1(-2 * (up + down))
        )
        return -np.log(np.where(rows["start"] != rows["end"], moved, 1 - moved)).sum()

    best = optimize.minimize(cost, np.zeros(5))
    assert_allclose(rates.log_likelihood, -best.fun, atol=1e-4)
    assert list(rates.rate_ratios().index) == [
        ("a", *PAIRS[0]),
        ("a", *PAIRS[1]),
        ("g[T.q]", *PAIRS[0]),
    ]
    assert_allclose(rates.rate_ratios()["slope"], best.x[2:], atol=2e-3)
    assert rates.slopes.loc[PAIRS[1], "g[T.q]"] == 0
    assert_allclose(rates.at(a=0, g="q").rates.loc["wet", "dry"], np.exp(best.x[1]), rtol=2e-3)


@statistical
@pytest.mark.parametrize(
    "options", [{}, {"priors": "weak"}, {"paths": True}, {"covariates": "~ a"}]
)
def test_copies_of_a_path_count_once(options):
    rows = ROWS.assign(a=np.resize([0, 1, 2], 300))
    single = mb.estimate_rates(rows, **options)
    plain, grouped = (mb.estimate_rates(copied(rows), groups=g, **options) for g in (None, "day"))
    for view in ["summary", "rate_ratios"][: 1 + ("covariates" in options)]:
        widths = [getattr(fit, view)().eval("upper - lower") for fit in (single, plain, grouped)]
        assert_allclose(widths[2], widths[0], rtol=0.15)
        assert (widths[1] < 0.55 * widths[0]).all()
    assert "in 300 groups by 'day'" in repr(grouped)


ALLOWED = [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0)]


def rows(*counts, duration=1.0):
    table = [(duration, start, end) for start, end, count in counts for _ in range(count)]
    return pd.DataFrame(table, columns=["duration", "start", "end"])


def test_two_states_at_one_duration_have_a_closed_form():
    fit = mb.estimate_rates(rows(("a", "a", 80), ("a", "b", 20), ("b", "a", 15), ("b", "b", 35)))

    def closed(p):
        return -np.log(1 - p.sum()) * p / p.sum()

    p = np.array([0.2, 0.3])
    slopes = np.array([closed(p + h) - closed(p - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    assert_allclose(fit.summary()["estimate"], closed(p), rtol=1e-5)
    assert_allclose(fit.summary()["sd"], np.sqrt(p * (1 - p) / [100, 50] @ slopes**2), rtol=1e-4)
    assert_allclose(fit.counts["expected"], fit.counts["observed"], rtol=1e-5)


def test_the_maximum_matches_a_generic_optimiser():
    data = simulated(400, 1).assign(duration=lambda d: d["duration"].round() + 0.5)
    fit = mb.estimate_rates(data, allowed=ALLOWED)
    times, which = np.unique(data["duration"], return_inverse=True)

    def cost(log_rates):
        q = np.zeros((3, 3))
        q[tuple(np.transpose(ALLOWED))] = np.exp(log_rates)
        matrices = linalg.expm((q - np.diag(q.sum(axis=1))) * times[:, None, None])
        return -np.log(matrices[which, data["start"], data["end"]]).sum()

    theirs = optimize.minimize(cost, np.full(5, -1.5))
    assert_allclose(fit.log_likelihood, -theirs.fun, atol=1e-5)
    assert_allclose(fit.summary()["estimate"], np.exp(theirs.x), atol=1e-3)
    assert fit.environment.rates.loc[2, 1] == 0


@statistical
@pytest.mark.parametrize("unit", [1e-6, 1, 1e8])
def test_absorbing_states_in_any_unit(unit):
    truth = {(1, 2): 0.2, (1, 3): 0.05, (2, 1): 0.1, (2, 3): 0.3}
    data = mb.simulate(mb.Environment(truth), [[0, 0, 0]], 0, n=2000, start=[1, 2] * 1000, seed=1)
    with pytest.warns(mb.MMLRWarning, match="No row starts in 3"):
        summary = mb.estimate_rates(data.assign(duration=data["duration"] * unit)).summary()
    assert list(summary.index) == list(truth)
    assert (
        abs(summary["estimate"] - np.array(list(truth.values())) / unit) < 4 * summary["sd"]
    ).all()


def test_boundaries_and_lack_of_identification_are_reported():
    one_way = rows((0, 0, 50), (0, 1, 10), (1, 1, 30))
    zero = mb.estimate_rates(one_way, allowed=[(0, 1), (1, 0)]).summary().loc[(1, 0)]
    assert (zero["estimate"], zero["status"]) == (0, "at zero")
    assert 0.05 < zero["upper"] < 0.1  # About 2 jumps in 30 units of time.
    with pytest.warns(mb.MMLRWarning, match="no upper bound"):
        mixed = mb.estimate_rates(rows((0, 0, 20), (0, 1, 22), (1, 0, 21), (1, 1, 19)))
    assert np.isinf(mixed.summary()["upper"]).all()
    with pytest.warns(mb.MMLRWarning, match="not identified"):
        blind = mb.estimate_rates(rows((0, 0, 80), (0, 1, 20)), allowed=[(0, 1), (1, 0)])
    assert "ok" not in set(blind.summary()["status"])


def test_fully_observed_paths():
    stays = pd.DataFrame(
        {"duration": [2, 1, 3, 4, 2], "start": list("ababa"), "end": [*"baba", None]}
    )
    fit = mb.estimate_rates(stays, paths=True)
    assert_allclose(fit.summary()["estimate"], [2 / 7, 2 / 5])
    assert_allclose(fit.summary()["sd"], np.sqrt(2) / [7, 5])
    assert_allclose(fit.log_likelihood, 2 * np.log(2 / 7) + 2 * np.log(2 / 5) - 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allowed": [(0, 1)]}, "impossible"),
        ({"allowed": [0, 1]}, "pairs"),
        ({"start": "x1"}, "1 to 20"),
        ({"states": [0, 1]}, "lacks: 2"),
        ({"allowed": ALLOWED, "paths": True}, "not in allowed"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.estimate_rates(simulated(100, 1), **options)


@statistical
def test_a_model_estimates_its_own_rates_and_says_so():
    data = simulated(3000, 1)
    model = mb.Model(FORMULA, data.assign(end=data["end"].mask(data.index < 10)), None)
    assert model.environment.states == (0, 1, 2)
    assert "10 without a start or end" in repr(model.rates_fit)
    summary = model.rates_fit.summary().loc[ALLOWED]
    assert (
        abs(summary["estimate"] - [ENV.rates.loc[pair] for pair in ALLOWED]) < 4 * summary["sd"]
    ).all()
    for item in (model, model.fit_gls(), model.fit_gls().diagnose().details()):
        assert "estimated from these rows" in " ".join(repr(item).split())


@pytest.mark.parametrize(("paths", "upper"), [(False, 0.077), (True, 1.92 / 30)])
def test_a_state_that_no_row_leaves_absorbs_and_has_its_exits_listed_at_zero(paths, upper):
    one_way = rows((0, 0, 50), (0, 1, 10), (1, 1, 30))
    with pytest.warns(mb.MMLRWarning, match="taken as absorbing"):
        fit = mb.estimate_rates(one_way, paths=paths)
    free = mb.estimate_rates(one_way, allowed=[(0, 1), (1, 0)], paths=paths)
    pd.testing.assert_frame_equal(fit.summary(0.9), free.summary(0.9), rtol=1e-5)
    assert fit.summary().loc[(1, 0), "upper"] == pytest.approx(upper, abs=5e-4)
    assert estimate_of(fit).solved.law.cells.tolist() == [[0, 0, 1]]


def test_those_exits_are_in_the_slopes_too_but_not_where_the_user_ruled_them_out():
    one_way = rows((0, 0, 50), (0, 1, 10), (1, 1, 30)).assign(x=np.arange(90) % 3)
    fit = quietly(mb.estimate_rates, one_way, covariates="~ x")
    assert fit.slopes["x"].isna().to_dict() == {(0, 1): False, (1, 0): True}
    assert list(fit.rate_ratios().index) == [("x", 0, 1), ("x", 1, 0)]
    assert not fit.problems
    for options in ({"allowed": [(0, 1)]}, {"exact_entry": [1]}, {"priors": "weak"}):
        assert list(quietly(mb.estimate_rates, one_way, **options).summary().index) == [(0, 1)]


def test_a_rate_whose_maximum_is_zero_reaches_it():
    env = mb.Environment({(0, 1): 0.4, (0, 2): 0.2, (1, 2): 0.6})
    for seed in range(40):
        data = mb.simulate(env, [[1, 5, 0]], 1, n=100, start=[0, 1] * 50, duration=1, seed=seed)
        back = quietly(mb.estimate_rates, data).summary().loc[1, 0]
        assert back["estimate"] == 0 or back["estimate"] > 1e-6
        assert back["upper"] > 0.01
