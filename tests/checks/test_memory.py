"""The checks of memory and of the rates, and the plot of the rates."""

import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_usually
from tests.support.findings import found, statuses
from tests.support.helpers import flights
from tests.support.marks import statistical
from tests.support.stays import JUMPS, LINKS, MEANS, STATES, lognormal, series

CHAIN = mb.Environment(JUMPS / MEANS[:, None], STATES)


@statistical
def test_memory_is_found_with_every_posterior_and_its_moves_are_those_of_a_refit():
    rows = series(1, 60, 30, lognormal(1.5), lengths=(2, 4))
    model = mb.Model("y ~ 1", rows, groups="unit")
    gls = model.fit_gls()
    assert not [f for f in fitted_of(gls).findings if f.check == "memory"]
    with pytest.warns(mb.MMLRWarning, match="stays seem to have memory.*phases=2"):
        post = model.fit("robust", method="laplace", draws=100, seed=1)
    assert "memory" in str(post)
    (finding,) = (f for f in gls.diagnose() if f.check == "memory")
    assert finding.status == "warning"
    refit = mb.Model("y ~ 1", rows, phases=2, **LINKS).fit_gls()
    moves = (refit.effects() - gls.effects())["estimate"]
    said = {state: float(move) for state, move in re.findall(r"'(\w+)' by (\S+)", finding.message)}
    assert_allclose(pd.Series(said)[moves.index], moves, rtol=0.1, atol=0.005)
    (left,) = run_named(fitted_of(refit).case(), "memory")
    assert left.status != "warning"


@statistical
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


@statistical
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
