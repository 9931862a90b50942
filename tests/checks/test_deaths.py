import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.model import fitter_of
from tests.support.assertions import assert_mean
from tests.support.findings import finding
from tests.support.helpers import quietly
from tests.support.marks import statistical

LIFE = mb.Environment({("well", "ill"): 0.4, ("well", "dead"): 0.2, ("ill", "dead"): 0.6})


def cohort(n, duration, seed, **options):
    start = np.resize(["well", "ill"], n) if duration < 9 else "well"
    return mb.simulate(LIFE, [[1, 2]], 3, n=n, duration=duration, start=start, seed=seed, **options)


@statistical
@pytest.mark.parametrize("death", [{"exact_entry": ["dead"]}, {"inactive": ["dead"]}])
def test_the_dead_make_no_noise(death):
    model = mb.Model("y ~ 1", cohort(4000, 2, 1, **death), LIFE, **death)
    fit = model.fit_gls("variance")
    row = fit.summary().loc["sigma"]
    assert abs(row["estimate"] - 3) < 4 * row["sd"]
    life = cohort(20_000, 40, 2, **death)
    living = life["sojourn_well"] + life["sojourn_ill"]
    noise = life["y"] - life["sojourn_well"] - 2 * life["sojourn_ill"]
    assert_mean((noise**2 / living).to_numpy(), 9)
    new = pd.DataFrame({"start": ["well", "dead"], "duration": 40})
    limits = fit.predict(new, 0.8)
    assert (limits.loc[1] == 0).all()
    # The fit's own error, and that of 2,000 draws, come to about a point on each share.
    shares = [(life["y"] < limits.loc[0, end]).mean() for end in ("lower", "upper")]
    assert_allclose(shares, [0.1, 0.9], atol=0.04)


def test_an_exact_fit_says_when_it_approximates_hidden_deaths():
    data = cohort(900, 2, 1, inactive=["dead"])
    few, many = (mb.Model("y ~ 1", rows, LIFE, inactive=["dead"]) for rows in (data[:150], data))
    assert finding(quietly(few.fit_mle), "deaths").status == "note"
    with pytest.warns(mb.MMLRWarning, match="unseen entry to 'dead'"):
        many.fit_mle()
    assert fitter_of(many).decide("auto", True, 1000)[0].name == "robust"
    seen = mb.Model("y ~ 1", cohort(900, 2, 1, exact_entry=["dead"]), LIFE, exact_entry=["dead"])
    assert "deaths" not in [found.check for found in seen.fit_mle().diagnose()]


@pytest.mark.parametrize("likelihood", ["exact", "moments"])
def test_the_built_model_stops_the_noise_as_the_likelihood_does(likelihood):
    model = mb.Model("y ~ 1", cohort(40, 2, 1, inactive=["dead"]), LIFE, inactive=["dead"])
    built, chosen = model.build(likelihood), fitter_of(model).choose(likelihood, True)
    logp = built.compile_logp(built["y"], mode="FAST_COMPILE")
    point = np.array([1.0, 2, 1])
    value, gradient = chosen.objective(point)
    assert_allclose(logp({"beta": point[None, :2], "sigma_log__": point[2]}), value)
    rises = [chosen.objective(point + step)[0] - value for step in 1e-6 * np.eye(3)]
    assert_allclose(gradient, np.divide(rises, 1e-6), rtol=1e-3)
