"""The PyMC model in which the sojourn times are latent variables: the paper's (9), in full."""

import pymc as pm

from mmlr_bayes.bayes.distributions import Sojourn
from mmlr_bayes.bayes.pieces import (
    PYTENSOR_LOCK,
    FixedRows,
    Graph,
    PriorVariables,
    drifts,
    noise_times,
    row_sigmas,
)
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.design.design import Design


def latent_graph(design: Design, priors: Priors) -> Graph:
    """Build the model of ``marginalize=False``, for Gaussian noise and hidden sojourns."""
    rows = design.rows
    prior = PriorVariables(priors)

    # `model=None` keeps it apart from any model in whose context this is called.
    with PYTENSOR_LOCK, FixedRows(coords=design.coords, model=None) as model:
        # Priors. `lump` and `noise` are None unless the model has lumps or a noise formula.
        beta = prior("beta")
        lump = prior("lump")
        sigma = prior("sigma")
        noise = prior("noise")

        # Data.
        x = pm.Data("x", rows.x, dims=("obs", "term"))
        duration = pm.Data("duration", rows.duration, dims="obs")

        # Each row's time in each state is that of a path of the chain, given the row's two ends.
        # Its conditional mean is the paper's (14), which GLS uses in its place.
        pm.Data("sojourn_mean", rows.sojourn_mean, dims=("obs", "state"))
        sojourn = Sojourn("sojourn", rows.spans, dims=("obs", "state"))

        # The response accumulates at each state's drift, with noise that grows with the time.
        drift = drifts(rows, x @ beta, lump)
        mean = (drift * sojourn).sum(axis=1)
        time = noise_times(rows, duration, sojourn)
        variance = (row_sigmas(rows, sigma, noise) ** 2 * time).sum(axis=-1)
        pm.Normal("y", mu=mean, sigma=variance**0.5, observed=rows.y, dims="obs")

    return Graph(model, prior.slots)
