import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.assertions import assert_mean
from tests.support.helpers import BETA, ENV, FORMULA, paper_model, simulated
from tests.support.marks import nuts, only_if_statistical, statistical

FRESH = simulated(2000, 99)


@only_if_statistical
def assert_covers(*fits):
    for absent in ([], ["end"], ["y", "start", "end"]):
        shares = [FRESH[k :: len(fits)] for k in range(len(fits))]
        ends = pd.concat(
            fit.predict(rows.drop(columns=absent), 0.9)
            for fit, rows in zip(fits, shares, strict=True)
        ).sort_index()
        inside = FRESH["y"].between(ends["lower"], ends["upper"])
        assert 0.87 <= np.mean(inside) <= 0.93


@statistical
@pytest.mark.parametrize("weights", ["duration", "variance"])
def test_gls_intervals_cover(weights):
    """One GLS fit's error moves all its intervals at once, by about 0.02 in coverage."""
    assert_covers(*(paper_model(600, seed).fit_gls(weights) for seed in range(1, 6)))


@statistical
@pytest.mark.parametrize("likelihood", ["exact", "moments"])
def test_maximum_likelihood_intervals_cover(likelihood):
    assert_covers(paper_model(600).fit_mle(likelihood))


@statistical
@nuts
def test_bayesian_intervals_cover(post600):
    assert_covers(post600)
    draws = post600.predict_draws(FRESH[10:15])
    assert draws.dims == ("chain", "draw", "obs")
    assert list(draws["obs"]) == [10, 11, 12, 13, 14]
    assert_mean(draws.to_numpy().reshape(-1, 5), post600.predict(FRESH[10:15])["mean"].to_numpy())


@statistical
@nuts
def test_intervals_include_parameter_uncertainty(post15, post600):
    new = pd.DataFrame({"x1": [30], "x2": [0], "duration": [0.01], "start": [0], "end": [0]})
    few, many = (fit.predict(new).eval("upper - lower").item() for fit in (post15, post600))
    assert few > 5 * many


@pytest.mark.parametrize("count", [0, 1, 3])
def test_any_number_of_rows_with_their_index(count):
    fit, new = paper_model(100).fit_gls(), FRESH[:count].set_axis(["a"] * count)
    prediction = fit.predict(new)
    assert list(prediction) == ["mean", "lower", "upper"]
    assert prediction.index.equals(new.index)
    drift = np.column_stack([np.ones(count), new[["x1", "x2"]]]) @ fit.beta.to_numpy()
    expected = (drift * ENV.sojourn_mean(new["duration"], new["start"], new["end"])).sum(axis=1)
    assert_allclose(prediction["mean"], expected)
    pd.testing.assert_frame_equal(prediction, fit.predict(new))


TRAINING = simulated(200, 1).assign(site=list("abcd") * 50, code=np.repeat([1, 2], 100))


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x1) + center(x2)",
        "bs(x1, df=4)",
        "poly(x1, 2) + site",
        "C(code, contr.sum) * x1",
        "cr(x2, df=3) - 1",
    ],
)
def test_transforms_keep_their_training_state(terms):
    fit = mb.Model(f"y ~ {terms}", TRAINING, ENV).fit_gls()
    new = TRAINING.iloc[[7, 3]].astype({"site": "category", "code": float})
    assert_allclose(fit.predict(new)["mean"], fit.predict()["mean"].iloc[[7, 3]])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (TRAINING.assign(site="z"), "'site' has categories.*'z'"),
        (TRAINING.assign(code=3), r"'C\(code\)' has categories.*3"),
        (TRAINING.assign(end=7), "'end' has states.*7"),
        (TRAINING.drop(columns="x1"), "no column 'x1'"),
        (TRAINING.drop(columns="duration"), "no column 'duration'"),
        (TRAINING.assign(x1=np.nan), "missing in column 'x1'"),
        (TRAINING.assign(x1="high"), "'x1' must hold numbers"),
    ],
)
def test_bad_new_rows(new, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model("y ~ x1 + site + C(code)", TRAINING, ENV).fit_gls().predict(new)


@pytest.mark.parametrize("term", ["I(x1 - x1.mean())", "I(x1 / np.max(x1))"])
def test_a_term_that_reads_other_rows_is_refused(term):
    with pytest.raises(mb.InputError, match="depends on the other rows"):
        mb.Model(f"y ~ {term}", TRAINING, ENV).fit_gls().predict(TRAINING[:5])


@statistical
def test_measured_sojourns_are_used_where_given():
    measured = {state: f"sojourn_{state}" for state in range(3)}
    training = simulated(600, 1).drop(columns=["start", "end"])
    fit = mb.Model(FORMULA, training, ENV, sojourns=measured).fit_gls()
    with_ends = fit.predict(FRESH[:1].drop(columns=measured.values()))["mean"].item()
    row = FRESH.iloc[0]
    time = ENV.sojourn_mean(row["duration"], row["start"], row["end"])[0]
    assert_allclose(with_ends, np.array([1, row["x1"], row["x2"]]) @ fit.beta.to_numpy() @ time)
    assert_allclose(fit.beta, BETA, atol=0.5)
    known, unknown = (
        fit.predict(new, 0.9) for new in (FRESH, FRESH.drop(columns=measured.values()))
    )
    # The error of σ̂, 1 / √1200, moves the share by 0.34 times itself, beside the binomial error.
    error = np.hypot(0.34 / np.sqrt(1200), np.sqrt(0.9 * 0.1 / len(FRESH)))
    for prediction in (known, unknown):
        inside = FRESH["y"].between(prediction["lower"], prediction["upper"])
        assert abs(inside.mean() - 0.9) < 4 * error
    assert known.eval("upper - lower").mean() < unknown.eval("upper - lower").mean() / 10
