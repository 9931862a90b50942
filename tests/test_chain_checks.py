"""The checks of memory and of the rates, and the plot of the rates."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.rates.shares import share_curves

from helpers import assert_usually, flights, quietly
from stays import JUMPS, MEANS, MORTAL, STATES, hide, lognormal, series

LINKS = {"unit": "unit", "time": "time"}
CHAIN = mb.Environment(JUMPS / MEANS[:, None], STATES)


def found(name, rows, formula="y ~ x", env=None, **options):
    """Return one check's verdicts on a GLS fit, without the note of where the rates came from."""
    fit = quietly(lambda: mb.Model(formula, rows, env, **options).fit_gls())
    return [f for f in run_named(fit._finished_case(), name) if "were estimated" not in f.message]


def statuses(*args, **options):
    return [finding.status for finding in found(*args, **options)]


def test_memory_is_found_with_every_posterior_and_its_moves_are_those_of_a_refit():
    rows = series(1, 60, 30, lognormal(1.5), lengths=(2, 4))
    model = mb.Model("y ~ 1", rows, groups="unit")
    gls = model.fit_gls()
    assert not [f for f in gls._findings if f.check == "memory"]
    with pytest.warns(mb.MMLRWarning, match="stays seem to have memory.*phases=2"):
        post = model.fit("robust", method="laplace", draws=100, seed=1)
    assert "memory" in str(post)
    (finding,) = (f for f in gls.diagnose() if f.check == "memory")
    assert finding.status == "warning"
    refit = mb.Model("y ~ 1", rows, phases=2, **LINKS).fit_gls()
    moves = (refit.effects() - gls.effects())["estimate"]
    said = {state: float(move) for state, move in re.findall(r"'(\w+)' by (\S+)", finding.message)}
    assert_allclose(pd.Series(said)[moves.index], moves, rtol=0.1, atol=0.005)
    (left,) = run_named(refit._finished_case(), "memory")
    assert left.status != "warning"


@pytest.mark.parametrize(("units", "rows"), [(4000, 2), (60, 30)])
def test_phases_are_the_next_step_only_when_the_runs_are_long_enough(units, rows):
    def cautioned(seed):
        (finding,) = found("memory", series(seed, units, rows, lognormal(1.5)), **LINKS)
        return finding.remedy, "phases may add bias" in finding.advice

    assert_usually(cautioned, ({}, True) if rows == 2 else ({"phases": 2}, False))


def test_memory_that_hardly_moves_the_effects_is_a_note():
    (finding,) = found("memory", flights(), "y ~ scheduled + hour", groups="day")
    assert finding.status == "note"
    assert "matters little" in finding.message


def test_the_memory_check_says_what_it_could_not_do():
    rows = series(2, 100, 30)
    assert_usually(lambda seed: statuses("memory", series(seed, 100, 30)), ["ok"], seed=2)
    assert_usually(lambda seed: "cannot tell" in found("memory", series(seed, 5, 30))[0].message)
    shuffled = rows.sample(frac=1, random_state=1)
    for table in (shuffled, rows.sort_values("start", kind="stable")):
        (finding,) = found("memory", table)
        assert finding.status == "note"
        assert "could not be linked" in finding.message

    def when_linked(seed):
        table = series(seed, 100, 30).sample(frac=1, random_state=1)
        return statuses("memory", table, env=CHAIN, **LINKS)

    assert_usually(when_linked, ["ok"], seed=2)


def test_sound_rows_pass_both_checks_with_deaths_gaps_and_shared_paths():
    def on_mortals(name, seed):
        rows = hide(series(seed, 500, 10, jumps=MORTAL), 0.1, seed=1)
        findings = found(name, rows, exact_entry=["dead"], groups="unit", **LINKS)
        return [(f.status, "'x' or on time" in f.message) for f in findings]

    def warns_of_sites(seed):
        one = series(seed, 1, 1500)
        sites = pd.concat([one.assign(unit=k, day=one.index // 5) for k in range(4)])
        return ["warning" in statuses("rates", sites, groups="day", **k) for k in (LINKS, {})]

    assert_usually(lambda seed: on_mortals("memory", seed), [("ok", False)], seed=3)
    assert_usually(lambda seed: on_mortals("rates", seed), [("ok", True)], seed=3)
    assert_usually(warns_of_sites, [False, False], seed=4)


def faster_with(column, seed=5):
    x = np.random.default_rng(seed).standard_normal(100)
    rows = series(seed, 100, 30, speed=np.exp(0.4 * x))
    return rows.assign(z=column(x)[rows["unit"]])


def test_the_column_that_the_rates_depend_on_is_named_and_the_advice_mends_it():
    rows = faster_with(lambda x: x)
    (finding,) = found("rates", rows, "y ~ x + z")
    assert finding.status == "warning"
    assert "depend on 'z'" in finding.message
    assert "covariates='~ z'" in finding.advice
    assert "priors='weak'" in finding.advice

    def when_mended(seed):
        table = faster_with(lambda x: x, seed)
        mended = mb.estimate_rates(table, covariates="~ z", priors="weak")
        return statuses("rates", table, "y ~ x + z", mended)

    assert_usually(when_mended, ["ok"], seed=5)
    (finding,) = found("rates", rows, "y ~ x + z", mb.estimate_rates(rows, priors="weak"))
    assert "covariates='~ z'" in finding.advice
    assert "priors=" not in finding.advice


def with_misread_states():
    rows, rng = series(6, 150, 30, lengths=(0.2, 5)), np.random.default_rng(1)
    return rows.assign(
        end=rows["end"].mask(rng.random(len(rows)) < 0.2, rng.choice(STATES, len(rows)))
    )


def with_a_later_cohort():
    rows = series(7, 100, 30, speed=np.repeat([0.7, 1.5], 50))
    return rows.assign(time=rows["time"] + 100 * rows["unit"])


@pytest.mark.parametrize(
    ("rows", "formula", "options", "name"),
    [
        (lambda: faster_with(lambda x: pd.cut(x, 3, labels=list("abc"))), "y ~ z", {}, "'z'"),
        (lambda: faster_with(lambda x: x), "y ~ x", {"groups": "unit"}, "the group ('unit')"),
        (with_misread_states, "y ~ x", {}, "the rows' length ('duration')"),
        (with_a_later_cohort, "y ~ x", LINKS, "time"),
    ],
    ids=["category", "groups", "duration", "time"],
)
def test_the_rates_check_can_fail_for_rates_from_the_same_rows(rows, formula, options, name):
    first = found("rates", rows(), formula, **options)[0]
    assert first.status == "warning"
    assert f"depend on {name}" in first.message


def curves_of(rates):
    return share_curves(rates._fitted, rates._turn, 0.9995, paths=rates._paths)


def strays(curves):
    return np.mean(
        [((c.expected < c.lower - 1e-9) | (c.expected > c.upper + 1e-9)).mean() for c in curves]
    )


@pytest.mark.parametrize("exact_entry", [["dead"], None])
def test_the_plotted_shares_follow_a_cohort_in_which_the_dead_are_not_visited(exact_entry):
    rows = series(8, 1000, 10, jumps=MORTAL, lengths=(2, 2))
    states = rows.pivot(index="unit", columns="time", values="end").fillna("dead")
    if not exact_entry:
        rows = rows.assign(duration=2.0)
    rates = quietly(mb.estimate_rates, rows, exact_entry=exact_entry, **LINKS)
    (curve,) = curves_of(rates)
    counted = np.transpose([(states == state).mean() for state in rates.environment.states])
    chances = rates.environment.transition_matrix(curve.time)[:, curve.start]
    each = np.isclose(curve.time[:, None], 2 * np.arange(1, 11))
    assert each.sum() > 4
    assert_allclose(curve.seen[each.any(axis=1)], counted[each.any(axis=0)], atol=1e-3)
    assert_allclose(curve.expected, chances, atol=0.01)
    assert not strays([curve])


def test_the_plot_shows_memory():
    rates = mb.estimate_rates(series(9, 1500, 8, lognormal(1.5)), **LINKS)
    assert strays(curves_of(rates)) > 0.1
    figure = rates.plot()
    assert [panel.get_title().split()[2] for panel in figure.axes] == ["high", "low", "mid"]


def test_the_plot_takes_one_long_series_lone_rows_and_whole_paths():
    rows = series(10, 1, 3000).replace({"low": "$low$"})
    rates = mb.estimate_rates(rows, time="time")
    assert sum(curve.runs for curve in curves_of(rates)) == 100
    assert not strays(curves_of(rates))
    figure = mb.estimate_rates(rows.sample(frac=1, random_state=1)).plot()
    assert "could not be linked" in figure.get_suptitle()
    assert r"\$low\$" in figure.axes[0].get_title()

    rng, states = np.random.default_rng(1), np.arange(2001) % 2
    lengths = rng.exponential(1 + 2 * states[:-1])
    stays = pd.DataFrame({"duration": lengths, "start": states[:-1], "end": states[1:]})
    curves = curves_of(mb.estimate_rates(stays.assign(unit=0), paths=True, unit="unit"))
    assert not strays(curves)
    assert_allclose([curve.seen[-4:, 1].mean() for curve in curves], 0.75, atol=0.06)
