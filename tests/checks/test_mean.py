import re

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.checks.calibration import _bearing
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.findings import Finding
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_usually
from tests.support.findings import finding
from tests.support.helpers import WEATHER, design_of, gls, quietly
from tests.support.lumps import ENDS, LUMPS
from tests.support.marks import statistical
from tests.support.stays import STATES, patients


@statistical
def test_a_few_short_rows_that_differ_are_named_and_prove_no_fixed_amount():
    def judged(short, seed=1):
        table = {"duration": np.where(short, 1, 3)}
        rows = mb.simulate(WEATHER, [[1, 5]], 1, table, seed=seed)
        return finding(gls("y ~ 1", rows.assign(y=rows["y"] - 4 * short)), "mean")

    few = judged(np.arange(2000) % 20 == 7)
    assert "100 rows whose length is unlike the others' (rows 7, 27," in few.message
    assert (few.status, "fixed amount" in str(few)) == ("note", False)
    assert_usually(lambda seed: "fixed amount" in judged(np.arange(2000) % 2 == 0, seed).message)


def mean_finding(data, formula="y ~ 1", env=None, **options):
    fit = quietly(lambda: mb.Model(formula, data, env, **ENDS | options).fit_gls())
    (finding,) = run_named(fitted_of(fit).case(), "mean")
    return finding, fit


@statistical
def test_the_mean_check_names_omitted_lumps_and_the_moves_of_a_refit():
    rows = patients(1)
    finding, fit = mean_finding(rows)
    assert finding.status == "warning"
    advised = eval(re.search(r"lumps=(\[.*\])", finding.advice)[1])
    # Nearly every entry to "high" is from "mid", so the rows may not tell those two apart.
    assert set(advised) in (set(LUMPS), {"high", "dead"})
    again, mended = mean_finding(rows, lumps=advised)
    assert_usually(
        lambda seed: (again if seed == 1 else mean_finding(patients(seed), lumps=advised)[0])[1],
        "ok",
    )
    moves = (mended.effects() - fit.effects())["estimate"][STATES]
    said = {state: float(move) for state, move in re.findall(r"'(\w+)' by (\S+)", finding.message)}
    assert_allclose(pd.Series(said)[STATES], moves, rtol=0.06)


@statistical
def test_a_posterior_warns_of_a_lump_and_does_not_call_its_coefficients_safe():
    rows = patients(1)
    model = mb.Model("y ~ 1", rows[:1500], family="gamma", **ENDS)
    with collect_warnings() as said:
        model.fit("robust", method="laplace", draws=100, seed=1)
    assert any("at each entry to 'dead'" in message for message in said)
    rows = design_of(model).rows
    found = {
        status: [Finding("mean", status, ""), Finding("memory", "ok", "")]
        for status in ("ok", "note")
    }
    assert "do not rest" in _bearing(rows, found["ok"])
    assert "mean check has not passed" in _bearing(rows, found["note"])


@statistical
def test_the_mean_check_names_a_fixed_amount_and_a_wrong_formula():
    def sound(seed):
        return mb.simulate(WEATHER, [[3, 8], [1, 1]], 1, n=1500, seed=seed)

    data = sound(1)
    plain = {"formula": "y ~ x1", "env": WEATHER, "exact_entry": None, "groups": None}
    assert_usually(lambda seed: mean_finding(sound(seed), **plain)[0].status, "ok")
    assert "too few" in mean_finding(data[:40], **plain)[0].message
    fee = data.assign(y=data["y"] + 4)
    finding = mean_finding(fee, **plain)[0]
    assert finding.status == "warning"
    amount = float(re.search(r"fixed amount of about (\d+\.?\d*)", finding.message)[1])
    assert "shared=['I(1 / duration)']" in finding.advice
    mended = plain | {"formula": "y ~ x1 + I(1 / duration)", "shared": ["I(1 / duration)"]}
    refit = mean_finding(fee, **mended)[1].summary().loc["beta[I(1 / duration)]"]
    assert abs(amount - 4) < 4 * refit["sd"]
    assert_usually(lambda seed: mean_finding(sound(seed).eval("y = y + 4"), **mended)[0][1], "ok")


@statistical
def test_one_very_short_row_does_not_hide_a_fixed_amount():
    table = {"duration": np.append(1e-5, np.linspace(0.5, 6, 1500))}
    rows = mb.simulate(WEATHER, [[3, 8]], 1, table, seed=1).eval("y = y + 8")
    finding = mean_finding(rows, "y ~ 1", WEATHER, exact_entry=None, groups=None)[0]
    assert (finding.status, "a fixed amount of about" in finding.message) == ("warning", True)


@statistical
def test_two_weightings_disagree_under_a_wrong_form():
    def judged(formula, seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 3, 4000)
        data = pd.DataFrame({"x": x, "duration": 1.0, "y": (1 + x**3) * rng.gamma(10, 0.1, 4000)})
        return mean_finding(data, formula, mb.Environment([[0]]), exact_entry=None, groups=None)[0]

    finding = judged("y ~ x", 1)
    assert (finding.status, "another weighting" in finding.message) == ("warning", True)
    assert_usually(lambda seed: judged("y ~ I(x**3)", seed).status != "warning")


@statistical
def test_a_bend_that_looks_like_a_fixed_amount_is_named_and_its_remedy_works():
    formula = "y ~ x + I(x**2)"

    def judged(text, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=2000)
        table = {"x": x, "duration": rng.uniform(1, 2, 2000) * (1 + 3 * np.exp(-(x**2)))}
        rows = mb.simulate(WEATHER, [[1, 6], [1, 1], [1, 1]], 1, table, formula=formula, seed=rng)
        return mean_finding(rows, text, WEATHER, exact_entry=None, groups=None)[0]

    straight = judged("y ~ x", 1)
    assert (straight.status, straight.advice) == ("warning", "Add I(x**2) to the formula.")
    assert_usually(lambda seed: judged(formula, seed).status, "ok")
