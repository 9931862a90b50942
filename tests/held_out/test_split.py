"""Which rows are held out, and which are scored together."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

import mmlr_bayes as mb
from mmlr_bayes.results.fit import fitted_of
from mmlr_bayes.results.holding_out import Holding, choose_split
from tests.support.helpers import design_of, gls, laplace, one_line, quietly, said
from tests.support.marks import slow
from tests.support.panels import LEVELLED, SHOPS, shops
from tests.support.stays import LINKS, patients

ROWS = shops(1, 24, 8).assign(site=lambda rows: rows["id"] // 4)


def split_of(model, by="groups", horizon=None):
    return choose_split([design_of(model)], Holding(by, horizon, 2), 1)


def models_of_deaths():
    rows = patients(1, 80, noise="normal").assign(site=lambda rows: rows["unit"] // 4)
    return {
        "before": quietly(mb.Model, "y ~ 1", rows, **LINKS),
        "after": quietly(mb.Model, "y ~ 1", rows, exact_entry=["dead"], lumps=["dead"]),
        "sites": quietly(mb.Model, "y ~ 1", rows, groups="site"),
    }


def test_the_order_of_the_fits_does_not_change_the_split():
    designs = [design_of(model) for model in models_of_deaths().values()]
    for options in (("groups", 4), ("time", None)):
        first, *others = (
            choose_split(list(order), Holding(*options, 2), 1) for order in permutations(designs)
        )
        for split in others:
            np.testing.assert_equal(tuple(split), tuple(first))
        # The deaths are known to one design alone, and each is scored to the end of its stretch.
        assert first.stretches.length.sum() > designs[0].rows.duration[first.stretches.rows].sum()


@slow
@pytest.mark.parametrize(("by", "horizon"), [("groups", 4), ("time", None)])
def test_nor_does_it_change_the_scores(by, horizon):
    models = models_of_deaths()
    fits = {name: quietly(models[name].fit_gls) for name in ("before", "after")}
    first, second = (
        mb.compare(*map(fits.get, names), names=names).validate(by, horizon, folds=2)
        for names in permutations(fits)
    )
    assert first.table.sort_index().equals(second.table.sort_index())
    assert first.rows.loc["after"].equals(second.rows.loc["after"])


@pytest.mark.parametrize("options", [{}, {"groups": "site"}, {"unit": "site"}])
def test_a_split_by_time_takes_the_later_half_of_each_unit_that_has_a_level(options):
    split = split_of(quietly(mb.Model, LEVELLED, ROWS, SHOPS, **options), "time")
    assert ((split.fold == 0) == (ROWS.index % 8 >= 4)).all()


def test_a_short_last_row_completes_its_stretch():
    lengths = np.resize([2.0, 2, 2, 1], len(ROWS))
    rows = ROWS.assign(duration=lengths, id=ROWS.index // 4, time=ROWS.index % 4 * 2)
    split = split_of(mb.Model("y ~ 1", rows, SHOPS, unit="id", time="time"), "time", 3)
    held = split.stretches.take(split.fold[split.stretches.first] == 0)
    assert held.total(held.length).tolist() == [3] * 48


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(
    ("column", "options"), [("y", {"groups": "id"}), ("duration", {"unit": "id"})]
)
def test_no_stretch_spans_a_dropped_row(column, options, interleaved):
    rows = ROWS.assign(**{column: ROWS[column].mask(ROWS.index % 7 == 3)})
    rows = rows.iloc[np.argsort(rows.index % 8, kind="stable")] if interleaved else rows
    fit = quietly(quietly(mb.Model, "y ~ 1", rows, SHOPS, dropna=True, **options).fit_gls)
    fit.save("fit.nc")
    for same in (fit, mb.load("fit.nc")):
        stretches = split_of(same, horizon=4).stretches
        labels = np.split(fit.data.index[stretches.rows].to_numpy(), stretches.bounds[1:-1])
        assert set(np.concatenate([np.diff(own) for own in labels])) == {1}


def test_a_fit_that_cannot_be_made_again_costs_the_others_nothing():
    rows = ROWS.assign(late=np.where(ROWS.index % 8 >= 4, ROWS["x"], 0))
    model = mb.Model("y ~ x", rows, SHOPS, unit="id", time="time")
    sound, unsound, older = (quietly(m.fit_gls) for m in (model, model.update("y ~ late"), model))
    older = mb.GLSFit(replace(fitted_of(older), origin=None))
    for other, cause in ((unsound, "collinear"), (older, "Older versions")):
        with pytest.warns(mb.MMLRWarning, match=rf"\[b\] is left out.*{cause}"):
            held = mb.compare(other, sound, names=["b", "a"]).validate("time")
        assert held.rows.loc["a"].equals(sound.validate("time").rows)
        assert "[b] is left out" in one_line(held)
    assert len(quietly(mb.compare(older, sound).validate, "time").table) == 5


def test_an_executor_must_be_one():
    with pytest.raises(mb.InputError, match="ThreadPoolExecutor"):
        gls("y ~ 1").validate(executor=2)


def test_loo_says_when_its_fits_leave_out_different_things():
    def robust(formula, **options):
        return laplace(mb.Model(formula, ROWS, SHOPS, **options), likelihood="robust", draws=100)

    levelled = robust(LEVELLED)
    text = said(mb.compare(robust("y ~ x"), levelled, names=["a", "b"]).loo)[1]
    assert "a leaves out single rows, but b leaves out each 'id'" in text
    assert "each 'site'" in said(mb.compare(robust("y ~ x", groups="site"), levelled).loo)[1]
    assert not said(mb.compare(robust("y ~ x", groups="id"), levelled).loo)[1]
    assert levelled.loo()
