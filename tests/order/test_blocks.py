"""Blocks are groups of neighbours in time, and so must equal those groups made by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from tests.support.assertions import assert_usually
from tests.support.helpers import one_line, quietly, said
from tests.support.marks import statistical
from tests.support.rooms import ROOMS, lingering, rooms

ROWS = rooms(1, units=3, rows=160).assign(day=lambda rows: rows["time"].dt.strftime("%a %d"))
# There are 20 days, whose labels do not sort by time.
BY_HAND = ROWS.assign(block=(ROWS["time"].dt.day - 1) // 4)


def summary(rows, **options):
    return quietly(lambda: mb.Model("y ~ x", rows, **options).fit_gls()).summary()


@pytest.mark.parametrize("groups", ["day", None])
def test_blocks_follow_the_time_whatever_the_tables_order(groups):
    shuffled = ROWS.sample(frac=1, random_state=1)
    found = summary(shuffled, groups=groups, blocks=5, **ROOMS)
    assert_allclose(found, summary(BY_HAND, groups="block", **ROOMS), rtol=1e-4)


def test_without_times_they_follow_the_table():
    by_hand = ROWS.assign(block=np.arange(len(ROWS)) // 20)
    assert_allclose(summary(ROWS, blocks=24), summary(by_hand, groups="block"), rtol=1e-4)


@pytest.mark.parametrize("blocks", [1, 0, 2.5, "day", True])
def test_a_bad_count_is_refused(blocks):
    with pytest.raises(mb.InputError, match="blocks"):
        mb.Model("y ~ 1", ROWS, blocks=blocks)


def test_too_many_blocks_are_the_groups_themselves():
    _, text = said(mb.Model, "y ~ 1", ROWS, groups="day", blocks=30, **ROOMS)
    assert "so there are 20" in text


def test_they_are_saved_and_come_from_the_command(capsys):
    ROWS.to_csv("rows.csv", index=False)
    flags = "--method gls --groups day --blocks 5 --unit unit --time time --out out"
    assert main(["fit", "rows.csv", "--formula", "y ~ x", *flags.split()]) == 0
    fit = mb.load("out/fit.nc")
    assert "5 blocks of 'day'" in one_line(fit)
    assert_allclose(fit.summary(), summary(BY_HAND, groups="block", **ROOMS), rtol=1e-4)


@statistical
def test_they_are_the_remedy_for_neighbouring_days():
    def widened(seed):
        rows = rooms(seed, units=1, rows=4000, noise=lingering(1, 150, 4000))
        model = mb.Model("y ~ 1", rows.assign(day=rows["time"].dt.date), groups="day", time="time")
        before = quietly(model.fit_gls)
        step = before.diagnose().next_step
        if not step or set(step.remedy) != {"blocks"}:
            return False
        after = quietly(model.update(**step.remedy).fit_gls)
        return bool(after.effects()["sd"]["empty"] > 1.5 * before.effects()["sd"]["empty"])

    assert_usually(widened)


@statistical
def test_groups_that_cut_across_the_units_are_kept():
    rows = rooms(1, units=30)
    rows["y"] += 10 * rows["x"]
    fit = quietly(mb.Model("y ~ 1", rows, groups="time", **ROOMS).fit_gls)
    finding = next(f for f in fit.diagnose() if f.check == "dependence")
    assert finding.remedy == {"formula": "y ~ 1 + (1 | unit)"}
