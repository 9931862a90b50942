import numpy as np
import pandas as pd
import pytest

import mmlr_bayes as mb
from tests.support.assertions import assert_usually
from tests.support.findings import finding, found, statuses
from tests.support.helpers import WEATHER, alarms, gls, quietly, simulated
from tests.support.marks import statistical
from tests.support.stays import LINKS, MORTAL, STATES, hide, series


@statistical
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


@statistical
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


@statistical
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


@statistical
def test_ends_of_long_rows_cannot_show_the_speed():
    def hidden(seed):
        data = mb.simulate(WEATHER, [[1, 5]], 1, n=500, duration=40, seed=seed)
        return "cannot tell" in finding(gls("y ~ 1", data), "rates").message

    assert_usually(hidden)


@statistical
def test_wrong_rates_warn_only_if_they_are_wrong_enough():
    data = mb.simulate(WEATHER, [[1, 5]], 1, n=60_000, duration=1, seed=1)
    slight, gross = (
        finding(mb.Model("y ~ 1", data, mb.Environment(WEATHER.rates * k)).fit_gls(), "rates")
        for k in (1.06, 1.5)
    )
    assert (slight.status, gross.status) == ("note", "warning")
    assert "too little to matter" in slight.message
    assert "environment=None" in gross.advice
    assert "rates" not in alarms(mb.Model("y ~ 1", data).fit_gls())


@statistical
def test_rates_that_were_estimated_are_not_to_be_estimated():
    # No chain that must pass through the middle state skips it this often in short rows.
    ends = np.random.default_rng(1).choice(3, 1500, p=[0.7, 0.02, 0.28])
    data = simulated(1500, 1).assign(start=0, end=ends, duration=np.tile([0.2, 20], 750))
    rates = quietly(mb.estimate_rates, data, allowed=[(0, 1), (1, 0), (1, 2)])
    for environment in (rates, rates.environment):
        fit = quietly(
            lambda e=environment: mb.Model("y ~ 1", data, e, shared="Intercept").fit_gls()
        )
        *doubts, finding = (f for f in fit.diagnose() if f[:2] == ("rates", "warning"))
        assert "already the best fit" in finding.advice
        # Skipping a state takes an unbounded rate, which only the estimate itself can tell.
        doubts = [f for f in doubts if "seem to depend on the rows' length" not in f.message]
        assert ["no upper bound" in f.message for f in doubts] == [True] * (environment is rates)
