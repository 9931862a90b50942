import re

import numpy as np
import pytest

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.results.fit import fitted_of
from tests.support.findings import BETA, ROWS
from tests.support.helpers import TABLE, WEATHER, gls, laplace, quietly
from tests.support.marks import statistical
from tests.support.stays import patients


@statistical
@pytest.mark.parametrize("factor", [3600, 60, 24, 1 / 60])
@pytest.mark.parametrize("env", [WEATHER, None])
def test_rows_in_another_unit_of_time_are_named(factor, env):
    wrong = ROWS.index % 20 == 3
    data = ROWS.assign(duration=ROWS["duration"] * np.where(wrong, factor, 1))
    with collect_warnings() as messages:
        mb.Model("y ~ x1", data, env).fit_gls()
    (message,) = (text for text in messages if "another unit of time" in text)
    named = re.search(r"at rows ([\d, ]+) and (\d+) more", message)
    assert wrong[list(map(int, named[1].split(",")))].all()
    assert 10 <= 5 + int(named[2]) <= 20


@statistical
def test_rows_that_are_truly_long_or_short_are_not():
    rng = np.random.default_rng(1)
    for beta, sigma in [(BETA, 1), (BETA, 30), ([[-1, 1.67], [1, 0]], 1)] * 10:
        duration = rng.lognormal(0, 2, 300)
        data = mb.simulate(WEATHER, beta, sigma, n=300, duration=duration, seed=rng)
        assert "units" not in [
            found.check for found in fitted_of(quietly(gls, "y ~ x1", data)).findings
        ]


@pytest.mark.parametrize(
    ("factor", "word"), [(60, "long"), (3600, "long"), (86_400, "long"), (1 / 60, "short")]
)
def test_durations_in_another_unit_are_noticed(factor, word):
    rows = mb.simulate(WEATHER, [[1, 6], [0.5, 2]], 1, n=200, duration=0.5, seed=1)
    with pytest.warns(mb.MMLRWarning, match=f"far too {word}.*one unit of time"):
        fit = gls("y ~ x1", rows.assign(duration=rows["duration"] * factor))
    assert f"far too {word}" in repr(fit)


@statistical
@pytest.mark.parametrize("speed", [0.02, 1, 50])
def test_slow_and_fast_chains_in_the_right_unit_are_not(speed):
    env = mb.Environment(WEATHER.rates * speed)
    data = mb.simulate(env, [[1, 6]], 1, n=300, duration=TABLE["duration"][0], seed=1)
    with collect_warnings() as messages:
        mb.Model("y ~ 1", data, env, shared=["Intercept"]).fit_gls()
    assert not messages


def test_the_work_after_that_warning_is_bounded():
    seconds = TABLE.assign(duration=TABLE["duration"] * 86_400)
    model = mb.Model("y ~ x1", seconds, WEATHER, shared=["Intercept", "x1"])
    for fit in (quietly(model.fit_gls), laplace(model, likelihood="moments")):
        found = {finding.check: finding for finding in fit.diagnose()}
        assert found["units"].status == "warning"
        assert "too many jumps" in found["calibration"].message
        with pytest.raises(mb.InputError, match="one unit of time"):
            fit.predict()
    with pytest.raises(mb.InputError, match="one unit of time"):
        quietly(model.fit, marginalize=False)
    with pytest.warns(mb.MMLRWarning, match="far too long"), pytest.raises(mb.InputError):
        gls("y ~ x1").predict(seconds)


@statistical
def test_rows_that_stop_at_a_death_are_not_taken_for_another_unit():
    rows = patients(1, 1200, lumps=(0, 50), noise="normal")
    diagnosis = quietly(quietly(mb.Model, "y ~ 1", rows).fit_gls).diagnose()
    assert "units" not in diagnosis.table["check"].to_list()
    assert "model.update(exact_entry=['dead'])" in str(diagnosis)
