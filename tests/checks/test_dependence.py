import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from tests.support.assertions import assert_usually
from tests.support.findings import ROWS, finding
from tests.support.helpers import (
    BETA,
    ENV,
    FORMULA,
    WEATHER,
    alarms,
    flights,
    gls,
    laplace,
    quietly,
    shocked,
    simulated,
    weather_rows,
)
from tests.support.marks import statistical, stops_at


@statistical
def test_groups_of_single_rows_warn_and_leave_the_dependence_check_on():
    data = shocked(1).assign(visit=np.arange(600) % 12).sample(frac=1, random_state=1)
    with collect_warnings() as messages:
        gls("y ~ x1", data, groups=["day", "visit"])
    assert "next to no dependence: there are 600 of them for 600 rows" in messages[0]
    assert re.search("too narrow.*Rows of one 'day' have like residuals", messages[1])
    assert finding(gls("y ~ x1", data, groups="day"), "groups").status == "ok"


@statistical
def test_groups_that_split_what_moves_together_are_noticed():
    def noticed(seed):
        data = shocked(seed).assign(half=np.arange(600) % 2, third=np.arange(600) // 4)
        data["y"] += data["duration"] * np.random.default_rng(seed + 1).normal(0, 2, 50).repeat(12)
        halves, thirds = (
            quietly(gls, "y ~ x1", data, groups=groups).diagnose().details().split()
            for groups in (["day", "half"], "third")
        )
        warns = re.search(
            r"\[warning\] dependence: [^[]*one 'day'.*larger groups", " ".join(halves)
        )
        return bool(warns), "Neighbouring groups" in " ".join(thirds)

    assert_usually(noticed, (True, True))
    data = shocked(1)
    for rows, groups in ((data, "day"), (ROWS, "id")):
        assert "dependence" not in repr(
            gls("y ~ x1", rows, groups=groups).diagnose().table["check"]
        )


def status(fit, check):
    return [finding.status for finding in fit.diagnose() if finding.check == check]


def level_shocked():
    """A level for each day widens the drifts' errors far more than any coefficient's."""
    data = simulated(1200, 1, sigma=10).assign(day=np.arange(1200) // 30)
    shock = np.random.default_rng(1).normal(0, 10, 40)[data["day"]]
    return data.assign(y=data["y"] + data["duration"] * shock), FORMULA, ENV


@statistical
@pytest.mark.parametrize("case", [lambda: (shocked(1), "y ~ x1", WEATHER), level_shocked])
def test_the_dependence_check_says_how_narrow(case):
    data, formula, env = case()
    with pytest.warns(mb.MMLRWarning, match=r"times too narrow.*Neighbouring.*groups=") as caught:
        plain = mb.Model(formula, data, env).fit_gls()
    said = float(str(caught[0].message).split("about ")[1].split()[0])
    wide, narrow = (
        np.append(fit.summary()["sd"][:-1], fit.effects()["sd"])
        for fit in (mb.Model(formula, data, env, groups="day").fit_gls(), plain)
    )
    true = (wide / narrow).max()
    assert said == pytest.approx(true, rel=0.35)
    assert_usually(lambda seed: status(gls("y ~ x1", weather_rows(seed)), "dependence"), ["ok"])


def test_dependence_within_a_logs_units_is_found_in_any_order():
    rng = np.random.default_rng(1)
    log = pd.DataFrame({"patient": np.arange(600) // 10, "time": np.arange(600) % 10, "state": "a"})
    log = log.assign(
        cost=rng.normal(size=600) + rng.normal(size=60)[log["patient"]], ward=log["patient"] % 4
    )
    rows = mb.intervals(log, unit="patient", amount="cost", keep=["ward"]).sample(
        frac=1, random_state=1
    )
    assert (rows["ward"] == rows["patient"] % 4).all()
    with pytest.warns(mb.MMLRWarning, match=r"together\. Rows of one unit"):
        mb.Model("y ~ 1", rows, mb.Environment([[0]], ["a"])).fit_gls()


@statistical
@pytest.mark.parametrize("likelihood", ["exact", "moments"])
def test_a_posterior_that_ignores_harmless_groups_passes(likelihood):

    def if_harmless(seed):
        rows = weather_rows(seed).assign(day=np.arange(200) // 5)
        fit = laplace(mb.Model("y ~ x1", rows, WEATHER, groups="day"), likelihood=likelihood)
        with collect_warnings() as messages:
            fit.loo()
        assert any("single rows, not groups" in message for message in messages)
        return status(fit, "groups")

    assert_usually(if_harmless, ["ok"])


@statistical
@stops_at("groups matter")
@pytest.mark.parametrize("likelihood", ["exact", "moments"])
def test_a_posterior_that_ignores_groups_says_when_they_matter(likelihood):
    model = mb.Model("y ~ x1", shocked(1), WEATHER, groups="day")
    with pytest.raises(mb.MMLRWarning, match=r"groups matter.*robust"):
        model.fit(likelihood, draws=10**7)


@statistical
def test_checks_hold_their_level_on_copies_of_rows():
    @cache
    def fit(seed, groups):
        copies = pd.concat([simulated(300, seed, sigma=10).assign(id=range(300))] * 12)
        return quietly(mb.Model(FORMULA, copies, ENV, groups=groups).fit_mle)

    # The 300 rows are at the edge of what a check needs to say "ok", so a note will do.
    assert_usually(lambda seed: alarms(fit(seed, "id")), set())
    assert_usually(lambda seed: status(fit(seed, "id"), "calibration"), ["ok"])
    assert_usually(lambda seed: status(fit(seed, None), "calibration") != ["ok"])
    grouped, plain = fit(1, "id"), fit(1, None)
    assert_allclose(grouped.beta, plain.beta)
    assert_allclose(grouped.beta, BETA, atol=4 * grouped.summary()["sd"].max())


def test_days_of_flights_are_too_small_a_group_and_weeks_are_not():
    data = flights()
    for groups, expected in (("day", ["warning"]), ("week", [])):
        fit = quietly(mb.Model("y ~ scheduled + hour", data, groups=groups).fit_gls)
        assert status(fit, "dependence") == expected
