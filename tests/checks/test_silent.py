import numpy as np
import pytest

import mmlr_bayes as mb
from mmlr_bayes.checks.case import Stage
from mmlr_bayes.checks.registry import run_checks
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.model import fitter_of
from mmlr_bayes.results.fit import fitted_of
from tests.support.counts import by_category, counts
from tests.support.families import SIGMA, TIMES, model_of
from tests.support.helpers import WEATHER, laplace, short_fit
from tests.support.marks import nuts, statistical


def before_fit(model, likelihood, bayesian):
    run_checks(
        fitter_of(model).case(fitter_of(model).choose(likelihood, True), bayesian=bayesian),
        Stage.BEFORE_FIT,
    )


@statistical
@nuts
def test_a_drift_of_zero_keeps_the_totals_and_is_told_to_be_inactive():
    data = counts(0, 4000, 1, "negative_binomial", slope=0.3)
    model = mb.Model("y ~ x1", data, WEATHER, family="negative_binomial")
    fit = short_fit(model, likelihood="robust", draws=500, max_memory=1e-9)
    error = np.linalg.norm(fit.residuals)
    assert abs(fit.residuals.sum()) < 4 * error < 0.08 * data["y"].sum()
    assert fit.effects().loc["dry", "upper"] < 0.1
    (finding,) = (f for f in fitted_of(fit).findings if f.check == "silent")
    assert "inactive=['dry']" in finding.advice
    with pytest.warns(mb.MMLRWarning, match="cannot be told from zero"):
        before_fit(model, "exact", bayesian=False)  # Maximum likelihood's intervals would mislead.
    mended = mb.Model("y ~ x1", data, WEATHER, family="negative_binomial", inactive=["dry"])
    summary = laplace(mended, likelihood="robust", max_memory=1e-9).summary()
    assert (abs(summary["estimate"] - [np.log(2), 0.3, 0.4]) < 4 * summary["sd"]).all()


@statistical
@pytest.mark.parametrize("drift", [0.3, 2])
def test_a_drift_that_is_there_is_not_called_zero(drift):
    model = mb.Model("y ~ 1", counts(drift, 1000, 1), WEATHER, family="poisson")
    assert not [
        f for f in fitted_of(laplace(model, likelihood="robust")).findings if f.check == "silent"
    ]


@pytest.mark.parametrize(
    ("formula", "change", "named"),
    [
        ("y ~ g", lambda _: by_category("z"), "the 20 rows where g is 'z'"),
        ("y ~ g", lambda _: by_category("a"), "the 20 rows where g is 'a'"),
        ("y ~ g * C(h)", lambda d: d.eval("y = y * ((g != 'n') | (h != 2))"), "'n' and h is 2"),
        ("y ~ g + C(h)", lambda d: d.eval("y = y * ((g != 'n') | (h != 2))"), None),
        ("y ~ g", lambda d: d, None),
    ],
)
def test_a_category_without_events_is_named(formula, change, named):
    data = change(by_category("z")[20:])
    model = mb.Model(formula, data, WEATHER, family="poisson")
    with collect_warnings() as messages:
        before_fit(model, "robust", bayesian=True)
    silent = [message for message in messages if "all zero" in message]
    assert [named in message for message in silent] == [True] * bool(named)


@statistical
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("sojourns", [None, TIMES])
def test_a_state_without_counts_gets_a_warning(family, sojourns):
    data = mb.simulate(
        WEATHER, [[-40, 1], [0, 0.2]], SIGMA, n=300, duration=0.3, seed=1, family=family
    )
    data.loc[(data["start"] == "dry") & (data["end"] == "dry"), "y"] = 0
    model = model_of(family, data, sojourns=sojourns)
    for fit in (model.fit_mle, lambda: model.fit("robust", method="laplace", draws=200, seed=1)):
        with collect_warnings() as messages:
            effects = fit().effects()["estimate"]
        assert "all zero in the state 'dry'" in messages[0]
        assert effects["dry"] < 0.1 * effects["wet"]
        assert 2 < effects["wet"] < 4
