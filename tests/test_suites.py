"""The rules that keep chance out of `make test`, and that give the slow suite a second run."""

import runpy
import warnings

import numpy as np
import pytest

import mmlr_bayes as mb
from tests.support import seeds
from tests.support.assertions import assert_mean
from tests.support.helpers import ROOT, TABLE, WEATHER, gls, said
from tests.support.marks import slow, strict


def draws():
    kinds = [1, 2], np.random.SeedSequence(1)
    rows = mb.simulate(WEATHER, [[1, 6]], 1, n=1, seed=1)
    return [rows["y"].item(), *(np.random.default_rng(seed).random() for seed in kinds)]


@pytest.mark.unshifted
def test_a_shift_moves_the_draws_and_equal_seeds_stay_equal(monkeypatch):
    def under(shift):
        with monkeypatch.context() as patch:
            patch.setenv("MMLR_SEED_SHIFT", shift)
            patch.setattr(np.random, "default_rng", np.random.default_rng)
            runpy.run_path(seeds.__file__)
            return draws()

    assert under("0") == under("") == draws()
    assert under("1") == under("1")
    assert len({*draws(), *under("1"), *under("2")}) == 9


def test_an_assertion_that_chance_can_fail_needs_the_mark():
    with pytest.raises(pytest.fail.Exception, match="mark this test statistical"):
        assert_mean(np.zeros(9), 0)


def fit_with_three_groups():
    return gls("y ~ 1", groups="g")


def test_a_checks_warning_is_no_error_but_can_be_heard():
    fit_with_three_groups()
    assert "only 3 groups" in said(fit_with_three_groups)[1]
    with pytest.warns(mb.MMLRWarning, match="only 3 groups"):
        fit_with_three_groups()


@strict
def test_a_strict_test_excuses_no_warning():
    with pytest.raises(mb.MMLRWarning):
        fit_with_three_groups()


def test_other_warnings_are_errors():
    with pytest.raises(mb.MMLRWarning, match=r"I\(x1\*\*2\)"):
        mb.Model("y ~ x1 + x1**2", TABLE, WEATHER)
    with pytest.raises(RuntimeWarning):
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)


EXAMPLES = """
import os
import pytest

FIRST_RUN = os.environ["MMLR_SEED_SHIFT"] == "3"

@pytest.mark.statistical
@pytest.mark.parametrize("fails", ["never", "once", "twice"])
def test_chance(fails):
    assert fails == "never" or (fails == "once" and not FIRST_RUN)

@pytest.mark.slow
def test_compiled():
    assert not FIRST_RUN

def test_exact():
    pass
"""


@slow
def test_only_a_statistical_test_runs_again_and_it_fails_if_both_runs_do(pytester, monkeypatch):
    monkeypatch.setenv("MMLR_SEED_SHIFT", "3")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    pytester.makeini("[pytest]\nmarkers =\n statistical\n slow")
    pytester.makeconftest('pytest_plugins = ["tests.support.marks", "tests.support.repeats"]')
    pytester.makepyfile(EXAMPLES)
    result = pytester.runpytest_subprocess("-m", "slow", "-n", "1", "--dist", "loadgroup")
    result.assert_outcomes(passed=2, failed=2)
    summary = result.stdout.str().partition("were run once more")[2].partition("short test")[0]
    assert summary.count("::test_") == 2
    pytest.LineMatcher(summary.splitlines()).fnmatch_lines(
        ["*test_chance?once?*", "*passed under*=1003*", "*test_chance?twice?*", "*failed under*"]
    )
