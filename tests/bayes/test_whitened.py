import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.bayes.graph import marginal_graph
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers import whitened
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.model import fitter_of
from tests.support.helpers import TABLE, WEATHER, design_of, paper_model, small_model
from tests.support.marks import slow


def compiled(model):
    likelihood = Exact(design_of(model).rows)
    return whitened.compile_density(
        marginal_graph(design_of(model), fitter_of(model).priors, likelihood)
    )


@slow
def test_the_compiled_gradient_is_in_the_order_of_the_parameters():
    priors = {"beta[x1, 1]": mb.Prior("Gamma", alpha=2, beta=1)}
    model = paper_model(60, shared=["x2"], noise="~ x1", priors=priors)
    density, point = compiled(model), np.append(np.linspace(0.5, 3, 8), 0.1)
    rises = [density(point + step)[0] - density(point - step)[0] for step in 1e-5 * np.eye(9)]
    assert_allclose(density(point)[1], np.divide(rises, 2e-5), rtol=1e-4)


@slow
@pytest.mark.parametrize("likelihood", ["exact", "robust"])
def test_a_compiled_model_serves_other_terms_and_states(likelihood, monkeypatch):
    for model in (paper_model(100), small_model(), mb.Model("y ~ x1 + g", TABLE, WEATHER)):
        chosen, space = fitter_of(model).choose(likelihood, True), Space(fitter_of(model).priors)
        point = space.whitening(chosen).centre
        graph = marginal_graph(design_of(model), fitter_of(model).priors, chosen)
        expected = chosen.objective(point)[0] + space.log_prior(point).sum()
        assert_allclose(whitened.compile_density(graph)(point)[0], expected)
        monkeypatch.setattr(whitened, "cached_by_key", None)


@slow
@pytest.mark.unshifted
def test_a_compiled_model_serves_other_data_and_priors_and_later_processes():
    point = np.append(np.arange(9.0), 1)
    for n, sd in ((100, 5), (70, 9)):
        model = paper_model(n, priors={"beta": mb.Prior("Normal", mu=2, sigma=sd)})
        expected = (
            Exact(design_of(model).rows).objective(point)[0]
            + Space(fitter_of(model).priors).log_prior(point).sum()
        )
        assert_allclose(compiled(model)(point)[0], expected)
    script = (
        "import sys; sys.path[:0] = sys.argv[1:]; from tests.bayes.test_whitened import *\n"
        "whitened._to_numba = lambda *_: 1 / 0\n"
        "model = paper_model(70, priors={'beta': mb.Prior('Normal', mu=2, sigma=9)})\n"
        "print(compiled(model)(np.append(np.arange(9.0), 1))[0])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *sys.path], capture_output=True, check=True
    )
    assert_allclose(float(done.stdout), expected)
