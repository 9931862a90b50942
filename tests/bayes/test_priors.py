import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.bayes.graph import marginal_graph
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.model import fitter_of
from tests.support.helpers import ENV, FORMULA, design_of, laplace, paper_model, simulated
from tests.support.marks import statistical

Prior = mb.Prior


def test_defaults_follow_the_scale_and_print():
    data = mb.datasets.load_paper()
    base = paper_model()
    scaled = mb.Model(FORMULA, data.assign(y=data["y"] * 10, x1=data["x1"] * 1000), ENV)
    for name, key, factor in (
        ("beta[x1, 0]", "sigma", 0.01),
        ("beta[Intercept, 2]", "mu", 10),
        ("sigma", "beta", 0.1),
    ):
        assert_allclose(
            scaled.priors[name].parameters[key], base.priors[name].parameters[key] * factor
        )
    assert repr(base.priors["sigma"]) in repr(base)


def test_the_most_specific_override_wins():
    keys = ["beta[x1, 2]", "beta[x1]", "beta[:, 2]", "beta"]
    model = paper_model(priors={key: Prior("Normal", mu=k) for k, key in enumerate(keys)})
    centres = [prior.parameters["mu"] for prior in list(model.priors.values())[:9]]
    assert np.reshape(centres, (3, 3)).tolist() == [[3, 3, 2], [1, 1, 0], [3, 3, 2]]


@pytest.mark.parametrize("kind", [list, tuple, np.array])
def test_arrays_broadcast_by_state_and_by_term(kind):
    prior = Prior("Normal", mu=kind([1, 2, 3]), sigma=kind([[4], [5], [6]]))
    assert paper_model(priors={"beta": prior}).priors["beta[x2, 1]"] == Prior(
        "Normal", mu=2, sigma=6
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Prior("Gaussian"), "'Normal'"),
        (lambda: Prior("Normal", sd=1), "takes 'mu', 'sigma'"),
        (lambda: Prior("Gamma", alpha=2), "takes 'alpha', 'beta'"),
        (lambda: Prior("Normal", sigma=0), "positive"),
        (lambda: Prior("Normal", mu=np.nan), "finite"),
        (lambda: Prior("Uniform", lower=2, upper=1), "less than"),
        (lambda: paper_model(priors={"x1": Prior("Normal")}), r"beta\[x1\]"),
        (lambda: paper_model(priors={"sigma": Prior("Normal")}), "negative σ"),
        (lambda: paper_model(priors={"beta": 3}), "must be a Prior"),
        (lambda: paper_model(priors={"beta": Prior("Normal", mu=[1, 2])}), "do not fit"),
        (
            lambda: paper_model(shared="x1", priors={"beta": Prior("Normal", mu=[1, 2, 3])}),
            "shared",
        ),
    ],
)
def test_bad_priors(make, message):
    with pytest.raises(mb.InputError, match=message):
        make()


def test_every_family_agrees_with_pymc_in_density_and_coordinates():

    families = [
        Prior("Normal", mu=1, sigma=2),
        Prior("StudentT", nu=3, mu=1, sigma=2),
        Prior("Cauchy", alpha=1, beta=2),
        Prior("Laplace", mu=1, b=2),
        Prior("Uniform", lower=-1, upper=2),
        Prior("TruncatedNormal", mu=1, sigma=2, upper=3),
        Prior("TruncatedNormal", mu=1, sigma=2, lower=-1),
        Prior("HalfNormal", sigma=2),
        Prior("HalfCauchy", beta=2),
        Prior("Exponential", lam=2),
        Prior("Gamma", alpha=2, beta=3),
        Prior("InverseGamma", alpha=2, beta=3),
        Prior("LogNormal", mu=1, sigma=2),
    ]
    options = {"noise": "~ x1", "noise_by_state": True}
    names = paper_model(**options).priors
    model = paper_model(priors=dict(zip(names, families, strict=True)), **options)
    graph, slots, _ = marginal_graph(
        design_of(model), fitter_of(model).priors, fitter_of(model).choose("moments", True)
    )
    space, free = Space(fitter_of(model).priors), np.random.default_rng(1).normal(size=13)
    point = {graph.rvs_to_values[variable]: free[where] for variable, where in slots.items()}
    theirs = graph.logp(graph.free_RVs).eval(point, mode="FAST_COMPILE")
    assert_allclose(space.log_prior(free).sum(), theirs, rtol=1e-6)
    (beta,) = graph.replace_rvs_by_values([graph["beta"]])
    values = beta.eval(point, mode="FAST_COMPILE", on_unused_input="ignore")
    assert_allclose(values.ravel(), space.constrain(free)[0][:9])


@statistical
def test_a_bounded_prior_holds():
    priors = {"beta[Intercept]": Prior("HalfNormal", sigma=10)}
    fit = laplace(mb.Model(FORMULA, simulated(600, 1), ENV, priors=priors))
    assert fit.idata["posterior"]["beta"].sel(term="Intercept").min() > 0
    assert_allclose(fit.beta.loc["x1"], [1, 3, 6], atol=0.25)
