import time
from itertools import count

import numpy as np
import pytest
from numpy.testing import assert_equal

from mmlr_bayes._helpers import threads
from mmlr_bayes.bayes.samplers import budget, engines, independence, route
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.results.fit import fitted_of
from tests.support.helpers import quietly, small_model
from tests.support.marks import nuts, slow


@nuts
@pytest.mark.parametrize(
    "options", [pytest.param({}, marks=slow), {"sampler": "nutpie"}, {"marginalize": False}]
)
def test_a_fit_that_overruns_stops_with_its_best_run(options, monkeypatch):
    monkeypatch.setattr(budget.Budget, "left", 0.01)
    monkeypatch.setattr(budget, "MAX_RHAT", 1 + 1e-9)  # No run is good enough.
    model = small_model(24)
    with collect_warnings() as messages:
        fit = model.fit(draws=50, seed=1, progressbar=False, **options)
    assert sum("Trying harder was stopped" in message for message in messages) == 1
    assert fitted_of(fit).fixed_rate_draws.theta.shape == (4, 50, 5)


def test_a_repeat_is_cut_off_when_its_gradients_are_spent(monkeypatch):
    limits = iter([np.inf, 100])
    monkeypatch.setattr(budget.Budget, "left", np.inf)
    monkeypatch.setattr(f"{route.Nuts.__module__}.Meter", lambda *_: engines.Meter(next(limits)))
    monkeypatch.setattr(budget, "MAX_RHAT", 1 + 1e-9)
    fit = quietly(small_model(100).fit, draws=50, seed=1, sampler="nutpie", progressbar=False)
    assert (fit.idata.attrs["tune"], "stopped_after" in fit.idata.attrs) == (300, True)


@slow
@pytest.mark.parametrize("options", [{}, {"sampler": "nutpie"}])
def test_neither_the_clock_nor_the_cores_change_the_draws(options, monkeypatch):
    monkeypatch.setattr(budget, "MAX_RHAT", 1 + 1e-9)  # So the limit on effort decides.
    monkeypatch.setattr(budget, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(budget, "_FACTOR", 3)
    monkeypatch.setattr(independence, "_BATCH", 1000)
    model, fits = small_model(12), []
    for cores in (2, 1):
        for module in (threads, engines):
            monkeypatch.setattr(module, "core_count", lambda cores=cores: cores)
        fits.append(quietly(model.fit, draws=50, chains=2, seed=1, progressbar=False, **options))
        monkeypatch.setattr(time, "perf_counter", count(0, 1000).__next__)
    assert "stopped_after" in fitted_of(fits[0]).info
    assert_equal(fitted_of(fits[0]).info, fitted_of(fits[1]).info)
    assert_equal(
        fitted_of(fits[0]).fixed_rate_draws.theta, fitted_of(fits[1]).fixed_rate_draws.theta
    )
