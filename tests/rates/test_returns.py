"""Machines whose failures are timed exactly, and which a visit may find still down."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.checks import units
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.rates.rates_fit import estimate_of
from mmlr_bayes.rates.shares import share_curves
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_usually
from tests.support.helpers import design_of, quietly, said
from tests.support.marks import statistical
from tests.support.stays import LINKS

FAIL, REPAIR = 1 / 6, 0.5
MACHINE = mb.Environment({("up", "down"): FAIL, ("down", "up"): REPAIR})
DOWN = {"exact_entry": ["down"]}
STILL = DOWN | {"censored": {"still": ["down"]}}


def machines(seed, gaps=(2, 2), *, calendar=False, units=150, fail=FAIL, scrap=0.0):
    """Follow machines stay by stay. Off the `calendar`, a failure postpones the next visit."""
    rng, rows = np.random.default_rng(seed), []
    for unit in range(units):
        time, begin, state, start, visit = 0.0, 0.0, "up", "up", rng.uniform(*gaps)
        while begin < 12 * gaps[1] and state != "scrap":
            time += rng.exponential(1 / (fail if state == "up" else REPAIR + scrap))
            if time > visit:
                time, end = visit, "up" if state == "up" else "still"
            elif state == "up":
                state = end = "down"
            elif rng.random() < scrap / (REPAIR + scrap):
                state = end = "scrap"
            else:
                state = "up"
                continue
            if time == visit or not calendar:
                visit = time + rng.uniform(*gaps)
            rows.append((unit, begin, time - begin, start, end))
            begin, start = time, state
    table = pd.DataFrame(rows, columns=["unit", "time", "duration", "start", "end"])
    return table.assign(
        y=table["duration"] + rng.normal(size=len(table)) * table["duration"] ** 0.5
    )


def as_logged(rows):
    """Give a visit's label to the next row's start too, as a log does."""
    return rows.assign(start=rows.groupby("unit")["end"].shift().fillna("up"))


def test_visits_that_are_read_as_new_failures_are_named():
    rows = machines(1, units=80).rename(lambda place: place + 1000)
    still, wrong = rows.index[rows["end"] == "still"], rows.replace("still", "down")
    named = f"rows {', '.join(map(str, still[:5]))} and {len(still) - 5} more may instead"
    rates, text = said(mb.estimate_rates, wrong, **DOWN)
    assert named in text
    assert "censored={'still': ['down']}" in text
    assert f"{len(still)} of the rows" in rates.problems[-1]
    fit, text = said(lambda: mb.Model("y ~ 1", wrong, MACHINE, **DOWN).fit_gls())
    assert named in text
    assert "Warning: The rates and the effects" in repr(fit.forecast(None, 2, draws=10))
    irregular = machines(1, (1, 3), calendar=True, units=20).replace("still", "down")
    assert "found no change" in said(mb.estimate_rates, irregular, priors="weak", **DOWN)[1]


@statistical
def test_true_returns_pass():
    rows = machines(1, (40, 40), units=10)  # Every repair is over long before the next visit.
    assert ((rows["start"] == "down") & (rows["end"] == "down")).sum() > 100
    assert "found no change" not in said(mb.estimate_rates, rows, **DOWN)[1]
    rows = machines(1, (15, 45), units=10).query("end != 'still'")
    assert "found no change" not in said(mb.estimate_rates, rows, **STILL)[1]


@statistical
def test_the_label_gives_the_rates_and_the_counts_of_those_still_down():
    rates = mb.estimate_rates(rows := machines(2), **STILL)
    table = rates.summary()
    assert (abs(table["estimate"] - [REPAIR, FAIL]) < 4 * table["sd"]).all()
    assert not rates.problems
    repair, fail = table["estimate"]
    down, up = np.exp(-2 * repair), repair * (np.exp(-2 * fail) - np.exp(-2 * repair))
    up /= repair - fail
    ends = rows.loc[rows["start"] == "down", "end"]
    expected = (ends == "down").sum() + (ends != "down").sum() * down / (down + up)
    assert rates.counts.loc["down", ("expected", "down")] == pytest.approx(expected)


@statistical
@pytest.mark.parametrize("calendar", [False, True])
def test_the_rates_check_passes_those_rows_and_fails_a_wrong_repair_rate(calendar):
    def warns(seed, env=None):
        rows = machines(seed, (0.5, 4), calendar=calendar, units=80)
        fit = quietly(lambda: mb.Model("y ~ 1", rows, env, **STILL).fit_gls())
        return any(f.status == "warning" for f in run_named(fitted_of(fit).case(), "rates"))

    assert_usually(warns, False)
    assert_usually(lambda seed: warns(seed, MACHINE), False)
    assert warns(1, mb.Environment({("up", "down"): FAIL, ("down", "up"): 2 * REPAIR}))


@statistical
def test_frequent_visits_are_not_taken_for_another_unit_of_time():
    rows = machines(1, (0.2, 0.2), fail=0.5).query("start == 'down'")
    env = mb.Environment({("up", "down"): 0.01, ("down", "up"): REPAIR})
    assert not units.check_lengths(design_of(mb.Model("y ~ 1", rows, env, **STILL)).rows)


def curve_from_up(rates):
    curves = share_curves(estimate_of(rates).fitted, estimate_of(rates).turn, 0.99995, paths=False)
    return next(c for c in curves if rates.environment.states[c.start] == "up")


@statistical
@pytest.mark.parametrize(("calendar", "phases"), [(False, 1), (True, 1), (False, 2)])
def test_the_plot_shows_the_time_down_however_the_visits_are_set(calendar, phases):
    rows = as_logged(machines(3, (3, 3), calendar=calendar, units=300))
    rates = mb.estimate_rates(rows, phases=phases, **STILL, **LINKS)
    curve = curve_from_up(rates)
    truth = 0.25 * -np.expm1(-(FAIL + REPAIR) * curve.time)
    # A share of 300 machines at one moment has an error of 0.025.
    assert_allclose(curve.seen[:, 0], truth, atol=0.1)
    assert curve.seen[-5:, 0].mean() == pytest.approx(0.25, abs=0.04)
    assert ((curve.lower <= curve.expected) & (curve.expected <= curve.upper)).all()


@statistical
def test_the_plot_follows_machines_that_are_also_scrapped():
    rows = as_logged(machines(4, units=600, scrap=0.2))
    rates = mb.estimate_rates(rows, **STILL | {"exact_entry": ["down", "scrap"]}, **LINKS)
    curve = curve_from_up(rates)
    chances = rates.environment.transition_matrix(curve.time)[:, curve.start]
    assert_allclose(curve.seen, chances, atol=0.08)
    assert_allclose(curve.expected, chances, atol=0.08)


@statistical
@pytest.mark.parametrize("links", [LINKS, {}])
def test_the_label_means_the_same_at_a_start_and_does_not_break_a_run(links):
    rows = machines(5)
    first, second = (mb.estimate_rates(t, **STILL, **links) for t in (rows, as_logged(rows)))
    assert first.counts.equals(second.counts)
    shown = first.plot().axes[-1].lines[1].get_ydata()
    assert shown[-5:].mean() == pytest.approx(0.25, abs=0.07)


def test_a_saved_fit_keeps_the_exits_at_zero(tmp_path):
    rows = machines(1, units=10).replace("still", "down").query("start == 'up' or end == 'down'")
    fit = quietly(lambda: mb.Model("y ~ 1", rows).fit_gls())
    fit.save(tmp_path / "fit.nc")
    assert mb.load(tmp_path / "fit.nc").rates_fit.summary().loc["down", "up"]["upper"] > 0
