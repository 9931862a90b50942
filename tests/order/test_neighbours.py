"""A state that one row lacks, and that the row beside it has."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.assertions import assert_mean, assert_usually
from tests.support.helpers import design_of, quietly, said
from tests.support.levels import finding, weighted
from tests.support.marks import statistical
from tests.support.panels import LEVELLED, SHOPS, shops
from tests.support.stays import JUMPS, LINKS, MORTAL, STATES, hide, series

ROWS = shops(1, 40, 6)
ORDER = {"unit": "id", "time": "time"}
FIRST, LAST = ROWS.index % 6 == 0, ROWS.index % 6 == 5


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(("side", "alone"), [("end", LAST), ("start", FIRST)])
def test_it_is_read_from_the_neighbour(side, alone, dated):
    rows, options = ROWS.sample(frac=1, random_state=1), dict(ORDER)
    if dated:
        rows["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rows["time"], "D")
        options["time_unit"] = "days"
    fit, text = said(mb.Model(LEVELLED, rows, SHOPS, **options, **{side: None}).fit_gls, "variance")
    assert "need the rows' ends" not in text
    recorded = weighted(ROWS.assign(**{side: ROWS[side].mask(alone)}))
    assert_allclose(fit.summary()[:4], recorded.summary()[:4], rtol=1e-4)


def test_a_censored_end_is_settled_too():
    vague = ROWS.assign(end=ROWS["end"].where(LAST, "some"))
    fit = weighted(vague, censored={"some": ["idle", "busy"]}, **ORDER)
    assert_allclose(fit.beta, weighted(ROWS).beta, rtol=1e-6)


@pytest.mark.parametrize("time", [ROWS["time"] * 24, pd.to_datetime(ROWS["time"], unit="D")])
def test_times_that_do_not_show_rows_to_adjoin_supply_nothing(time):
    model = quietly(mb.Model, LEVELLED, ROWS.assign(time=time), SHOPS, end=None, **ORDER)
    assert "240 without an end" in " ".join(repr(model).split())
    assert "need the rows' ends" in said(model.fit_gls)[1]


def test_a_death_is_not_moved_to_the_next_visit():
    rows = series(1, 60, 6, jumps=MORTAL)
    env = quietly(mb.estimate_rates, rows, exact_entry=["dead"]).environment
    deaths = rows[rows["end"] == "dead"]
    after = deaths.assign(time=deaths["time"] + deaths["duration"], start="dead", y=0.0)
    rows = pd.concat([rows.assign(end=rows["end"].mask(rows["end"] == "dead")), after])
    model = quietly(mb.Model, "y ~ 1", rows, env, exact_entry=["dead"], **LINKS)
    assert not design_of(model).rows.spans.entered.any()


def test_rates_are_still_the_rows_own():
    rows = ROWS.assign(end=ROWS["end"].mask(ROWS.index % 4 == 0))
    for rates in (None, mb.estimate_rates(rows)):
        assert design_of(quietly(mb.Model, "y ~ x", rows, rates, **ORDER)).rates == "estimated"


@pytest.mark.parametrize("side", ["start", "end"])
def test_without_links_levels_get_a_warning_and_are_not_advised(side):
    with pytest.warns(mb.MMLRWarning, match="levels need the rows' ends.*unit= and time="):
        mb.Model(LEVELLED, ROWS, SHOPS, **{side: None}).fit_gls("variance")
    found = finding(weighted(ROWS, "y ~ x", groups="id", **{side: None}))
    assert (found.status, found.remedy) == ("note", {})


@pytest.mark.parametrize(
    "rows",
    [ROWS.assign(end=ROWS["end"].mask(ROWS.index % 50 == 0)), shops(1, 10, 60).assign(end=None)],
)
def test_few_unseen_ends_or_long_series_get_none(rows):
    assert "need the rows' ends" not in said(mb.Model(LEVELLED, rows, SHOPS).fit_gls)[1]


def test_visits_that_both_rows_lack_get_one_only_until_the_rows_are_linked():
    rows = hide(series(1, 40, 4), 0.6, 1)
    for options, warns in (({}, True), (LINKS, False)):
        model = quietly(
            mb.Model, "y ~ (1 | unit)", rows, mb.Environment(JUMPS / 4, STATES), **options
        )
        assert ("need the rows' ends" in said(model.fit_gls)[1]) == warns


@statistical
def test_the_contrast_is_right_and_the_check_is_quiet():
    def contrast(seed):
        fit = weighted(shops(seed, 300, 6), end=None, **ORDER)
        return np.diff(fit.beta.loc["Intercept"]).item()

    assert_mean(np.array([contrast(seed) for seed in range(30)]), 3)

    def warns(seed):
        return (
            finding(weighted(shops(seed, 1500, 6), "y ~ x", end=None, **ORDER)).status == "warning"
        )

    assert_usually(warns, False)
