"""Amounts that may be zero, and offsets."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mmlr_bayes as mb
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.families.tweedie import Tweedie
from mmlr_bayes.likelihood.exact import Exact
from tests.support.assertions import assert_mean, assert_recovers, assert_usually
from tests.support.helpers import WEATHER, alarms, design_of, laplace, quietly
from tests.support.marks import statistical

ONE = mb.Environment([[0]])
BETA = np.array([[0.0, 1.5], [0.3, -0.2]])


def direct(y, mean, sigma, power, time):
    """Add up the Poisson mixture of gamma densities, term by term."""
    phi = sigma**2 * time ** (1 - power)
    rate = mean ** (2 - power) / (phi * (2 - power))
    if y == 0:
        return -rate
    j, scale = np.arange(1, 3000), phi * (power - 1) * mean ** (power - 1)
    terms = stats.gamma.logpdf(y, j * (2 - power) / (power - 1), scale=scale)
    return special.logsumexp(terms + stats.poisson.logpmf(j, rate))


def test_the_density_matches_mgcv():
    found = mb.response_logpdf([2.3, 0], 4, 1.2, ONE, 1, 0, family="tweedie", power=1.6)
    assert_allclose(np.exp(found), [0.1323146269, 0.0486674422], rtol=1e-8)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("sigma", [0.2, 3])
def test_the_density_matches_a_direct_sum_at_zero_and_in_the_tails(power, sigma):
    y = np.array([0, 1e-6, 0.1, 5, 40])
    expected = [direct(value, 5, sigma, power, 2) for value in y]
    ours = Tweedie(power).logpdf(y, np.full(5, 5.0), np.array([[sigma]]), np.array([[2.0]]))
    assert_allclose(ours, expected, rtol=1e-8, atol=1e-8)
    kernel = mb.response_logpdf(y, 2.5, sigma, ONE, 2, 0, family="tweedie", power=power)
    assert_allclose(kernel, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("drifts", [(0.5, 6), (0, 6)], ids=["both active", "one inactive"])
@pytest.mark.parametrize(("power", "sigma"), [(1.2, 0.5), (1.8, 1.5)])
def test_hidden_sojourns_are_integrated_out(drifts, power, sigma):
    """From dry to wet, the time spent dry has a density with a Bessel function."""
    a, b, t = 0.3, 0.5, 4.0

    def weight(s):
        return a * np.exp(-a * s - b * (t - s)) * special.i0(2 * np.sqrt(a * b * s * (t - s)))

    def quad(function):
        return integrate.quad(function, 0, t, epsabs=0, epsrel=1e-9, points=[t * (1 - 1e-4)])[0]

    y = np.array([0, 0.01, 9, 90])
    ours = mb.response_logpdf(
        y, drifts, sigma, WEATHER, t, "dry", "wet", family="tweedie", power=power
    )
    family, given = Tweedie(power), (np.array([sigma]), np.array([t]))
    for value, logp in zip(y, ours, strict=True):

        def density(s, value=value, logp=logp):
            mean = drifts[0] * s + drifts[1] * (t - s)
            return weight(s) * np.exp(family.logpdf(value, mean, *given) - logp)

        assert_allclose(quad(density), quad(weight), rtol=1e-6 * max(1, abs(logp)))


@statistical
def test_draws_have_the_mean_the_variance_and_the_zeros():
    mean, sigma, time = np.full(200_000, 4.0), np.array([1.2]), np.array([2.0])
    y = Tweedie(1.6).draw(np.random.default_rng(1), mean, sigma, time)
    assert_mean(y, 4)
    assert_mean((y - 4) ** 2, 1.2**2 * 4**1.6 * 2**-0.6)
    assert_mean(1.0 * (y == 0), np.exp(direct(0, 4, 1.2, 1.6, 2)))


def amounts(seed):
    return mb.simulate(WEATHER, BETA, 1.3, n=700, seed=seed, family="tweedie", power=1.4)


@pytest.fixture(scope="module")
def data():
    return amounts(1)


@pytest.mark.parametrize("options", [{}, {"sojourns": {s: f"sojourn_{s}" for s in WEATHER.states}}])
def test_gradients_and_the_built_model(data, options):
    model = mb.Model("y ~ x1", data[:60], WEATHER, family="tweedie", power=1.4, **options)
    exact, point = Exact(design_of(model).rows), np.append(BETA, 0.3)
    rises = [
        exact.objective(point + h)[0] - exact.objective(point - h)[0] for h in 1e-4 * np.eye(5)
    ]
    assert_allclose(exact.objective(point)[1], np.divide(rises, 2e-4), rtol=1e-3, atol=1e-2)
    built = model.build()
    logp = built.compile_logp(built["y"], mode="FAST_COMPILE")({"beta": BETA, "sigma_log__": 0.3})
    assert_allclose(logp, exact.objective(point)[0])


@statistical
def test_every_fit_recovers_the_truth_and_the_zeros(data, tmp_path):
    model = mb.Model("y ~ x1", data, WEATHER, family="tweedie")
    assert model.fit_gls().power is None
    robust = laplace(model, likelihood="robust")
    assert abs(robust.power - 1.4) < 4 * 0.03  # The profile gives it a standard error of 0.03.
    for fit in (robust, model.fit_mle()):
        assert_recovers(fit, np.append(BETA, 1.3))
    zeros = (data["y"] == 0).mean()
    assert abs(float((robust.predict_draws() == 0).mean()) - zeros) < 4 * np.sqrt(zeros / 700)

    def warned(seed):
        other = mb.Model("y ~ x1", amounts(seed), WEATHER, family="tweedie")
        return alarms(robust if seed == 1 else laplace(other, likelihood="robust"))

    assert_usually(warned, set())
    assert robust.plot_predictive().axes[0].get_title().startswith(f"Zeros: {zeros:.0%} seen")
    robust.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc")
    assert again.power == robust.power
    assert again.predict(data[:3]).equals(robust.predict(data[:3]))


@statistical
def test_a_few_huge_amounts_move_a_robust_sigma_less_than_their_squares_would(data, monkeypatch):
    heavy = data.assign(y=data["y"] * np.where(data.index % 100 == 3, 12, 1))
    rows = design_of(mb.Model("y ~ x1", heavy, WEATHER, family="tweedie", power=1.4)).rows
    by_likelihood = Robust(rows).statistics[1]
    monkeypatch.setattr(Tweedie, "noise_by_likelihood", False)
    assert by_likelihood.value[0] < Robust(rows).statistics[1].value[0] / 3


def test_refusals_and_advice_point_to_it(data):
    for family in ("gamma", "poisson"):
        with pytest.raises(mb.InputError, match="family='tweedie'"):
            mb.Model("y ~ x1", data, WEATHER, family=family)
    skewed = mb.simulate(WEATHER, BETA, 3, n=500, seed=1, family="tweedie", power=1.7)
    found = quietly(mb.Model("y ~ x1", skewed, WEATHER).fit_gls).diagnose()
    assert "family='tweedie'" in next(f.advice for f in found if f.check == "calibration")
    for options, message in (
        ({"power": 1.5}, "is for family"),
        ({"family": "tweedie", "power": 2}, "from 1.01"),
    ):
        with pytest.raises(mb.InputError, match=message):
            mb.Model("y ~ x1", data, WEATHER, **options)
    with pytest.raises(mb.InputError, match="needs a power"):
        pm.logp(mb.Response.dist([1, 2], 1, WEATHER, 1, "dry", family="tweedie"), 1)
