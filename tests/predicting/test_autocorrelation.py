import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.predicting.lingering import at_scores
from mmlr_bayes.predicting.process import Process, Series
from tests.support.assertions import assert_usually
from tests.support.findings import found
from tests.support.helpers import WEATHER, laplace, one_line, quietly, said
from tests.support.marks import statistical
from tests.support.rooms import ROOMS, ahead, lingering, lingering_rooms, rooms

ROWS = lingering_rooms(1, "gaussian", 0.9, units=4, rows=60)


def fit_to(rows, family="gaussian", **options):
    options = {"autocorrelation": True, "family": family} | ROOMS | options
    model = quietly(mb.Model, "y ~ 1", rows, **options)
    return quietly(model.fit_gls) if family == "gaussian" else laplace(model, likelihood="robust")


def test_the_filter_agrees_with_the_joint_normal():
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.exponential(size=12))
    series = np.arange(12) // 7
    loadings = rng.uniform(0.5, 1, 12)
    scores = rng.standard_normal(12)
    slow = 0.6 * np.exp(-abs(times - times[:, None]) / 2.5) * (series == series[:, None])
    cov = slow * np.outer(loadings, loadings)
    np.fill_diagonal(cov, 1)
    gaps = np.where(np.diff(series, prepend=-1), -1, np.diff(times, prepend=0))
    log_det, squares, known = Series(scores, loadings, gaps).filtered(Process(0.6, 2.5))
    assert log_det == pytest.approx(np.linalg.slogdet(cov)[1])
    assert squares == pytest.approx(scores @ np.linalg.solve(cov, scores))
    weights = np.linalg.solve(cov, slow[-1] * loadings)
    assert_allclose(known[:, -1], [weights @ scores, 0.6 - weights @ (slow[-1] * loadings)])


def test_a_score_picks_a_quantile_among_the_draws_with_the_same_ends():
    ends = np.arange(200)[None] % 2
    values = np.random.default_rng(1).permutation(100).repeat(2)[None] + 1000.0 * ends
    picked = at_scores(values, ends, np.ones((1, 200)), np.full((1, 200), stats.norm.ppf(0.755)))
    assert_allclose(picked, 75 + 1000 * ends)


def test_it_changes_nothing_but_the_predictions(tmp_path):
    fit = fit_to(ROWS)
    plain = fit_to(ROWS, autocorrelation=False)
    for table in ("summary", "variance_split", "effects"):
        assert getattr(fit, table)().equals(getattr(plain, table)())
    assert fit.forecast(ROWS[:2], 9).total().equals(plain.forecast(ROWS[:2], 9).total())
    fit.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    assert_allclose(again.autocorrelation(), fit.autocorrelation())
    assert_allclose(again.predict(ROWS[50:70]), fit.predict(ROWS[50:70]))
    with pytest.raises(mb.InputError, match="autocorrelation=True"):
        plain.autocorrelation()


@pytest.mark.parametrize("horizon", [None, 9])
def test_no_held_out_row_sees_its_own_response_or_a_later_one(horizon):
    before = fit_to(ROWS).validate("next", horizon).rows
    label = before.index[4]
    changed = ROWS.assign(y=ROWS["y"] + 30 * ((ROWS.index >= label) & (ROWS["unit"] == 0)))
    after = fit_to(changed).validate("next", horizon).rows
    same = (before == after)[["mean", "lower", "upper"]].all(axis=1)
    # The later rows of that unit do see the change, or this test could not fail.
    assert same.tolist() == ((before.index <= label) | (before["unit"] != 0)).tolist()


def test_a_new_row_learns_from_its_own_units_earlier_rows_alone():
    spell = (ROWS["unit"] == 0) & (ROWS.index >= 50)
    fit = fit_to(ROWS.assign(y=ROWS["y"] + 60 * spell))
    times = ROWS["time"][[59, 59, 59, 0]] + pd.to_timedelta([3, 3, 3e6, 0], unit="h")
    new = pd.DataFrame({"unit": [0, -1, 0, 0], "time": times.array, "duration": 3, "start": "busy"})
    shift = fit.predict(new)["mean"] - fit.predict(new, interval="mean")["mean"]
    assert shift[0] > 5 * shift[1:].abs().max()


def test_bad_input():
    alone = mb.simulate(WEATHER, [[1, 6]], 1, n=200, seed=1).sort_values(["start", "end"])
    with pytest.raises(mb.InputError, match="unit= and time="):
        mb.Model("y ~ 1", alone, WEATHER, autocorrelation=True)
    with pytest.raises(mb.InputError, match="True or False"):
        mb.Model("y ~ 1", ROWS, autocorrelation=(0.7, 24))
    short = rooms(1, units=100, rows=2)
    assert "too short to show" in said(mb.Model, "y ~ 1", short, autocorrelation=True, **ROOMS)[1]
    assert "too short" not in said(mb.Model, "y ~ 1", ROWS, autocorrelation=True, **ROOMS)[1]
    with pytest.raises(mb.InputError, match="the same type"):
        fit_to(ROWS).predict(ROWS[:2].assign(time=5))
    assert "straight after" in said(fit_to(ROWS).predict, ROWS[:2].drop(columns="time"))[1]


@statistical
def test_no_autocorrelation_is_an_ordinary_result():
    def ordinary(seed):
        rows = rooms(seed, units=10)
        table, text = said(fit_to(rows).autocorrelation)
        nothing = not (table["estimate"].any() or text or found("autocorrelation", rows, **ROOMS))
        return nothing and bool(np.isfinite(table).all(axis=None))

    assert_usually(ordinary)


@statistical
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_it_finds_what_was_simulated(family):
    """Small counts have many ties, which hide some of each score."""
    units = pd.DataFrame({"unit": np.arange(12_000) // 300, "duration": 1})
    options = {"unit": "unit", "autocorrelation": (0.6, 5), "family": family}
    table = fit_to(mb.simulate(WEATHER, [[-1, 1]], 1, units, seed=1, **options), family)
    table = table.autocorrelation()
    assert (abs(table["estimate"] - [0.6, 5]) < 4 * table["sd"]).all()


@statistical
@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_totals_hold_and_the_check_knows_when_they_do_not(family):
    past, later = ahead(lingering_rooms(1, family, 0.7, units=400, rows=40), 30, 10)
    real = later.groupby("unit")["y"].sum()
    plain = fit_to(past, family, autocorrelation=False, groups="unit")
    fit = fit_to(past, family, groups="unit")
    held = [
        real.between(*each.predict(later, 0.9, by="unit")[["lower", "upper"]].T.to_numpy()).mean()
        for each in (plain, fit)
    ]
    error = 0.3 / 20
    assert held[0] < 0.9 - 4 * error < held[1] < 0.9 + 4 * error
    (finding,) = (f for f in plain.diagnose() if f.check == "autocorrelation")
    assert (finding.affects, finding.remedy) == (("predictions",), {"autocorrelation": True})
    assert "autocorrelation" not in {finding.check for finding in fit.diagnose()}
    assert "autocorrelation=True" in one_line(plain.validate("time", 30))


@statistical
def test_a_long_row_is_a_run_of_usual_ones():
    rows = rooms(1, units=20, noise=lambda rng, n: 4 * lingering(0.7, 24, 80)(rng, n))
    past, later = ahead(rows, 60, 20)
    pieces = later[later["unit"] == 0]
    whole = pieces[:1].assign(duration=60)
    fit = fit_to(past)
    one, text = said(fit.predict_draws, whole, seed=1)
    summed = fit.predict_draws(pieces, seed=2).sum("obs")
    assert not text
    assert stats.ks_2samp(one.to_numpy().ravel(), summed.to_numpy().ravel()).pvalue > 1e-4
    assert "autocorrelation=True" in said(fit_to(past, autocorrelation=False).predict, whole)[1]


@statistical
def test_a_new_units_level_stays_in_its_total():
    """Turning scores into responses must not shuffle the levels among the draws."""
    rows = lingering_rooms(1, "gaussian", 0.5, units=60, rows=100)
    rows["y"] += 12 * rows["x"]
    model = mb.Model("y ~ 1 + (1 | unit)", rows, autocorrelation=True, **ROOMS)
    fit = quietly(model.fit_gls, "variance")
    _, later = ahead(rows[rows["unit"] == 0].assign(unit=-1), 0, 100)
    spread = quietly(fit.predict_draws, later, seed=1).sum("obs").std().item()
    assert spread == pytest.approx(rows.groupby("unit")["y"].sum().std(), rel=0.1)
