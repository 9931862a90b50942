"""Every pair of options, from a fit to a saved file. Each gives finite results or an InputError."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from tests.support.helpers import laplace, quietly
from tests.support.marks import statistical
from tests.support.stays import JUMPS, LINKS, MEANS, MORTAL, STATES, series

FAMILIES = ["poisson", "negative_binomial", "gamma", "tweedie"]
# What each option passes to `update`. `rows_for` makes the rows suit it.
OPTIONS = {
    **{family: {"family": family} for family in FAMILIES},
    "groups": {"groups": "site"},
    "links": LINKS,
    "levels": {},
    "offset": {},
    "shared": {"shared": ["x"]},
    "noise": {"noise": "~ x"},
    "noise_by_state": {"noise_by_state": True},
    "inactive": {"inactive": ["low"]},
    "lumps": {"lumps": ["high"]},
    "period": {"period": 1},
    "given rates": {},
    "priors": {"priors": "weak"},
    "covariates": {"covariates": {("low", "mid"): "~ treated"}},
    "phases": {"phases": 2, **LINKS},
    "fresh_start": {"phases": 2, "fresh_start": True, **LINKS},
    "deaths": {"exact_entry": ["dead"]},
    "censored": {"censored": {"unsure": ["low", "mid"]}},
    "missing ends": {},
    "dropna": {"dropna": True},
    "sojourns": {},
    "dates": {"time_unit": "days", **LINKS},
    "blocks": {"blocks": 10},
    "autocorrelation": {"autocorrelation": True, **LINKS},
    "discrete": {"period": 1, "discrete": True},
}
PAIRS = [pair for pair in combinations(OPTIONS, 2) if not set(pair) <= set(FAMILIES)]
# So that a refusal cannot pass for success, only these pairs may be refused.
REFUSED = [
    {"poisson", "noise"},
    *({family, "noise_by_state"} for family in FAMILIES),
    *({"given rates", other} for other in ("priors", "covariates", "phases", "fresh_start")),
    {"period", "deaths"},
    *({"discrete", other} for other in ("deaths", "phases", "fresh_start")),
    {"lumps", "sojourns"},
]
FITS = [
    lambda model: model.fit_gls(),
    lambda model: model.fit_gls("variance"),
    lambda model: model.fit_mle(),
    lambda model: laplace(model, likelihood="robust", draws=100),
    lambda model: laplace(model, likelihood="exact", draws=100),
    lambda model: laplace(model, likelihood="moments", draws=100),
    lambda model: laplace(model, likelihood="auto", draws=100),
]


def response(rows, pair, rng):
    time = rows[[f"sojourn_{state}" for state in STATES]].to_numpy()
    mean = time @ [0 if "inactive" in pair else 1, 3, 8] * np.exp(0.2 * rows["x"].to_numpy())
    if "poisson" in pair or "negative_binomial" in pair:
        return rng.poisson(mean * rng.gamma(8, 1 / 8, len(rows)))
    if "tweedie" in pair:
        return rng.gamma(rng.poisson(mean))
    if "gamma" in pair:
        return mean * rng.gamma(8, 1 / 8, len(rows))
    return mean + np.sqrt(mean) * rng.standard_normal(len(rows))


def rows_for(pair, rng):
    periodic = "period" in pair or "discrete" in pair
    lengths = (1, 1) if periodic else (1, 3)
    rows = series(rng, 40, 6, jumps=MORTAL if "deaths" in pair else JUMPS, lengths=lengths)
    rows = rows.assign(site=rows["unit"] // 2, treated=rows["unit"] % 2, size=1 + rows["unit"] / 40)
    times = [f"sojourn_{state}" for state in STATES]
    if periodic:
        rows[times] = 1.0 * (rows[["start"]].to_numpy() == STATES)
        rows["duration"] = 1.0
    rows["y"] = response(rows, pair, rng)
    if "autocorrelation" in pair:  # Some units begin with a high spell.
        rows["y"] *= 1 + 2 * (rows["site"] % 2) * (rows.index % 6 < 3)
    if "gamma" in pair:  # It has no zeros, which a row in an inactive state would be.
        rows = rows[rows["y"] > 0]
    some = rng.random((3, len(rows))) < 0.1
    if "censored" in pair:
        rows["end"] = rows["end"].mask(some[0] & rows["end"].isin(["low", "mid"]), "unsure")
    if "missing ends" in pair:
        rows["end"] = rows["end"].mask(some[1] & (rows["end"] != "dead"))
    if "dropna" in pair:
        rows["y"] = rows["y"].mask(some[2])
    if "dates" in pair:
        spans = ["time", "duration", *times]
        rows[spans] = rows[spans].apply(pd.to_timedelta, unit="D")
        rows["time"] += pd.Timestamp("2024-01-01")
    return rows


def model_for(pair, rows):
    formula = "y ~ x" + " + (1 | unit)" * ("levels" in pair)
    if "offset" in pair:
        formula += " + offset(np.log(size))" if set(pair) & set(FAMILIES) else " + offset(size)"
    options = OPTIONS[pair[0]] | OPTIONS[pair[1]] | {"formula": formula, "data": rows}
    mortal = "deaths" in pair
    if "given rates" in pair or "sojourns" in pair:
        states = [*STATES, "dead"] if mortal else STATES
        rates = (
            np.vstack([MORTAL / MEANS[:, None], np.zeros(4)]) if mortal else JUMPS / MEANS[:, None]
        )
        if "given rates" in pair:
            options["environment"] = mb.Environment(rates, states)
            if "discrete" in pair:
                steps = options["environment"].transition_matrix(1)
                options["environment"] = mb.Environment.from_probabilities(steps, states=states)
        if "sojourns" in pair:
            options["sojourns"] = {state: f"sojourn_{state}" for state in states}
            options["data"] = rows.assign(sojourn_dead=0 * rows["duration"])
            options.setdefault("priors", None if "given rates" in pair else "weak")
    return mb.Model("y ~ 1", series(1, 10, 10)).update(**options)


def first_that_applies(model, rng):
    """A way of fitting may be refused, but the robust one takes every model."""
    try:
        return FITS[rng.integers(len(FITS))](model)
    except mb.InputError:
        return laplace(model, likelihood="robust", draws=100)


def assert_finite(table):
    assert table.size
    assert np.isfinite(table.to_numpy(float)).all(), table


def take_through(pair, path):
    rng = np.random.default_rng([1, PAIRS.index(pair)])
    rows = rows_for(pair, rng)
    fit = first_that_applies(model_for(pair, rows), rng)
    assert_finite(fit.effects())
    assert "Diagnosis" in str(fit.diagnose())
    new = rows.drop(columns=["y", "end"])[:5].assign(sojourn_dead=0 * rows["duration"])
    assert_finite(fit.predict(new))
    run = new[new["unit"] == new["unit"].iloc[0]]
    assert_finite(fit.predict(run.assign(start=run["start"][:1]), by="unit"))
    assert_finite(fit.forecast(new, 4, draws=20).total())
    assert_finite(fit.validate(horizon=4, folds=2).table)
    if "autocorrelation" in pair:
        assert_finite(fit.validate("next").table)
    fit.save(path)
    again = mb.load(path)
    assert_allclose(again.effects(), fit.effects())
    assert_allclose(again.predict(new), fit.predict(new))


@statistical
@pytest.mark.parametrize(
    "pair",
    # The file is long, so it is shared out among the workers.
    [pytest.param(pair, marks=pytest.mark.xdist_group(f"pairs.{pair[0]}")) for pair in PAIRS],
    ids=" + ".join,
)
def test_a_pair_of_options(pair, tmp_path):
    if set(pair) in REFUSED:
        with pytest.raises(mb.InputError):
            quietly(take_through, pair, tmp_path / "fit.nc")
    else:
        quietly(take_through, pair, tmp_path / "fit.nc")
