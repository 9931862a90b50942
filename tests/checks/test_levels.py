import numpy as np
import pandas as pd
import pytest

import mmlr_bayes as mb
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_recovers, assert_usually
from tests.support.helpers import alarms, laplace, quietly
from tests.support.levels import NEW, ROWS, finding, robust, weighted
from tests.support.marks import statistical
from tests.support.panels import LEVELLED, SHOPS, shops


@statistical
def test_levels_remove_the_bias_that_the_check_warns_of():
    data = shops(1, 200, tie=1)
    model = mb.Model("y ~ x", data, groups="id")
    pooled = laplace(model, likelihood="robust")
    found = next(f for f in fitted_of(pooled).findings if f.check == "levels")
    assert (found.status, found.remedy) == ("warning", {"formula": LEVELLED})
    assert "'busy' by -" in found.evidence
    mended = laplace(model.update(**found.remedy), likelihood="robust")
    before, after = (f.effects(baseline="idle")["estimate"].item() - 3 for f in (pooled, mended))
    assert abs(after) < 0.2 * before
    papers = finding(quietly(model.update(**found.remedy).fit_gls))
    assert (papers.status, papers.refit) == ("warning", {"likelihood": "robust"})
    assert "its own level" in str(quietly(pooled.forecast, NEW, 2))


@statistical
@pytest.mark.parametrize(
    ("formula", "options", "status"),
    [
        ("y ~ x", {"spread": 0}, "ok"),
        ("y ~ x", {}, "note"),
        (LEVELLED, {}, "ok"),
        (LEVELLED, {"tie": 2, "rows": 3, "units": 1500, "spread": 1, "sigma": 2}, "warning"),
        ("y ~ x", {"family": "gamma", "spread": 0.6, "tie": 1}, "warning"),
        ("y ~ x", {"family": "poisson", "spread": 0}, "ok"),
        ("y ~ x", {"units": 6, "tie": 1}, "note"),
    ],
)
def test_the_check(formula, options, status):
    def verdict(seed):
        data, family = shops(seed, **options), options.get("family", "gaussian")
        fit = robust(data, formula, groups="id", family=family)
        return next(found.status for found in fitted_of(fit).findings if found.check == "levels")

    assert_usually(verdict, status)


@statistical
def test_the_check_finds_a_tied_regressor_and_uses_units_without_groups():
    data = shops(1, 200, 10)
    data = data.assign(x=data["x"] + data["level"] / 2)
    found = finding(weighted(data, "y ~ x", unit="id", time="time"))
    assert (found.status, found.remedy) == ("warning", {"formula": LEVELLED})
    assert "the average slope of 'x'" in found.evidence
    assert not any(f.check == "levels" for f in weighted(data, "y ~ x").diagnose())


@statistical
def test_an_omitted_lump_at_death_is_mended_before_the_levels_that_it_mimics():
    env = mb.Environment({("well", "ill"): 0.3, ("ill", "well"): 0.2, ("ill", "dead"): 0.4})
    ends = {"exact_entry": ["dead"]}

    def advised(seed):
        rng, years = np.random.default_rng(seed), []
        alive = pd.DataFrame({"id": range(800), "age": rng.integers(50, 80, 800), "end": "well"})
        for year in range(6):
            made = {"start": alive["end"].to_numpy(), "duration": 1, "lumps": {"dead": 20}}
            rows = mb.simulate(env, [[1, 4]], 1, n=len(alive), seed=rng, **made, **ends)
            years.append(rows.assign(id=alive["id"].to_numpy(), age=alive["age"].to_numpy() + year))
            alive = years[-1].query("end != 'dead'").eval("age = age - @year")
        model = mb.Model("y ~ age", pd.concat(years, ignore_index=True), env, groups="id", **ends)
        fit = quietly(model.fit_gls)
        return finding(fit).status, "model.update(lumps=['dead'])" in repr(fit.diagnose())

    assert_usually(advised, ("warning", True))


@statistical
def test_groups_that_divide_the_units():
    data = ROWS.assign(week=np.arange(len(ROWS)) % 24)
    model = mb.Model(LEVELLED, data, SHOPS, groups="week")
    assert "groups divide the units" in finding(quietly(model.fit_gls)).headline
    assert_recovers(quietly(model.fit_gls, "variance"), [5, 8, 0.5, 1, 1, 2], 5)


@statistical
def test_sound_rows_trip_no_check():
    for rows in (3, 20):
        assert_usually(lambda seed, rows=rows: alarms(robust(shops(seed, 150, rows))), set())


@statistical
@pytest.mark.parametrize(
    ("formula", "noise"), [("y ~ x + (1|id)", "~ x"), ("y ~ (1 | `id`) + x", "~ 1 + x")]
)
def test_the_advice_on_the_noise_leaves_the_levels_out(formula, noise):
    def advised(seed):
        data = shops(seed, 40, 30, sigma=1e-3)
        data["y"] += np.random.default_rng(seed).normal(0, 3 * np.exp(data["x"]))
        model = mb.Model(formula, data, SHOPS)
        found = next(f for f in quietly(model.fit_gls).diagnose() if f.check == "calibration")
        model.update(**found.remedy)
        return found.remedy.get("noise")

    assert_usually(advised, noise)
