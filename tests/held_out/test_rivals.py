"""The rivals are what their names say, and the verdict names the best."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from tests.support.assertions import assert_usually
from tests.support.helpers import one_line, quietly
from tests.support.marks import slow, statistical
from tests.support.rooms import ROOMS, rooms

ROWS = rooms(1, units=6, rows=20).assign(site=lambda rows: rows["unit"].map("bacbac".__getitem__))
LATER = ROWS.groupby("unit").cumcount() >= 10


def fit_to(rows, formula="y ~ x", **options):
    return quietly(lambda: mb.Model(formula, rows, **ROOMS | options).fit_gls())


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("by", ["time", "next"])
def test_the_last_pace_is_that_of_the_last_row_seen(by):
    table = fit_to(ROWS).validate(by).table
    seen = ROWS["y"] if by == "next" else ROWS["y"].mask(LATER).ffill()
    assert table.index.tolist() == ["model", "overall pace", "own pace", "last pace", "no states"]
    assert table.loc["last pace", "rmse"] == pytest.approx(rmse((ROWS["y"] - seen.shift())[LATER]))


def test_no_states_is_a_plain_regression():
    line = np.polyfit(ROWS["x"][~LATER], ROWS["y"][~LATER], 1)
    expected = rmse((ROWS["y"] - np.polyval(line, ROWS["x"]))[LATER])
    found = fit_to(ROWS).validate("time").table.loc["no states", "rmse"]
    assert found == pytest.approx(expected, rel=0.02)


def test_a_column_names_the_folds():
    held = fit_to(ROWS).validate(folds="site")
    others = ROWS["y"].sum() - ROWS.groupby("site")["y"].transform("sum")
    assert_allclose(held.table.loc["overall pace", "rmse"], rmse(ROWS["y"] - others / 80))
    assert "3 folds, one for each 'site'" in one_line(held)
    assert "divide" not in one_line(held)
    assert "divide" in one_line(fit_to(ROWS.assign(half=LATER)).validate(folds="half"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": "sites"}, "Did you mean 'site'"),
        ({"folds": ROWS["site"]}, "name of a column"),
        ({"by": "site"}, "name it in folds="),
        ({"folds": "duration"}, "several values"),
        ({"folds": "site", "by": "next"}, "only one of them"),
    ],
)
def test_bad_folds(options, words):
    with pytest.raises(mb.InputError, match=words):
        fit_to(ROWS).validate(**options)


@statistical
@pytest.mark.parametrize("useful", [True, False])
def test_the_verdict_says_when_the_states_add_nothing(useful):
    def verdict(seed):
        rows = rooms(seed)
        noise = np.random.default_rng(seed).standard_normal(len(rows))
        text = one_line(
            fit_to(rows.assign(y=useful * rows["y"] + 9 * rows["x"] + noise)).validate()
        )
        return "no states, which is its best rival" in text, "states add nothing" in text

    assert_usually(verdict, (True, not useful))


def test_the_fits_share_their_axes_and_no_title_meets_a_label():
    fits = fit_to(ROWS), fit_to(ROWS, "y ~ 1")
    names = ["a model with a very long name, " * 3, "short"]
    figure = mb.compare(*fits, names=names).validate("time").plot()
    figure.savefig("held-out.png")
    upper, _, lower, _ = figure.axes
    assert (upper.get_xlim(), upper.get_ylim()) == (lower.get_xlim(), lower.get_ylim())
    assert lower.title.get_window_extent().y1 < upper.xaxis.label.get_window_extent().y0


@slow
def test_the_command_takes_the_new_options(capsys):
    ROWS.to_csv("rows.csv", index=False)
    fit = "fit rows.csv --formula y~x --method gls --unit unit --time time --autocorrelation"
    assert main([*fit.split(), "--validate", "next", "--out", "out"]) == 0
    assert main([*fit.split(), "--validate", "--folds", "site"]) == 0
    text = one_line(capsys.readouterr().out)
    assert all(words in text for words in ("time_scale", "last pace", "one for each 'site'"))
