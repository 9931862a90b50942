"""The PyMC models in which the sojourns are no variables: they are integrated out, or known."""

from __future__ import annotations

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mmlr_bayes.bayes.distributions import Response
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
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.level_draws import LevelDraws
from mmlr_bayes.estimators.levels import Evidence
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.likelihood.moments import Moments
from mmlr_bayes.likelihood.protocol import Likelihood


class _Tensors(NamedTuple):
    """What a likelihood makes the observed `y` from."""

    drift: Any
    sigma: Any
    duration: Any
    sojourn_mean: Any

    @classmethod
    def of(cls, rows: Rows, values: dict[str, Any]) -> _Tensors:
        x = pm.Data("x", rows.x, dims=("obs", "term"))
        return cls(
            duration=pm.Data("duration", rows.duration, dims="obs"),
            sojourn_mean=pm.Data("sojourn_mean", rows.sojourn_mean, dims=("obs", "state")),
            sigma=row_sigmas(rows, values.get("sigma"), values.get("noise")),
            drift=drifts(rows, x @ values["beta"], values.get("lump"), values.get("level")),
        )

    def given(self, rows: Rows) -> tuple[Any, Any, Any]:
        """Return the mean, σ and σ's time at the expected sojourns, as `Rows.given` does."""
        mean = (self.drift * self.sojourn_mean).sum(axis=1)
        return mean, self.sigma, noise_times(rows, self.duration, self.sojourn_mean)


def marginal_graph(design: Design, priors: Priors, likelihood: Likelihood) -> Graph:
    """Build the model of a likelihood. Its options were checked by the caller."""
    layout = design.layout
    prior = PriorVariables(priors)
    evidence = None
    if layout.varying and likelihood.by_row:
        evidence = LevelDraws(design.rows).pilot.evidence

    # `model=None` keeps it apart from any model in whose context this is called.
    with PYTENSOR_LOCK, FixedRows(coords=design.coords, model=None) as model:
        values = {name: prior(name) for name in layout.blocks}
        if evidence:
            values["level"] = _levels(layout, evidence, values)
            prior.slots[model["level_raw"]] = layout.size + np.arange(len(evidence.info))
        observe(likelihood, values)
    return Graph(model, prior.slots, evidence)


def _levels(layout: Layout, evidence: Evidence, values: dict[str, Any]) -> Any:
    """Make levels that are Normal(0, spread), each measured from about where its rows put it.

    That is the non-centred form for a unit of few rows, and the centred one for a unit of many.
    """
    spread = values["spread"]
    axis = layout.unit_axis
    mean, sd = evidence.given(_coefficients(layout, values), spread)
    raw = pm.Normal("level_raw", -mean / sd, spread / sd, dims=axis)
    return pm.Deterministic("level", mean + sd * raw, dims=axis)


def _coefficients(layout: Layout, values: dict[str, Any]) -> Any:
    beta = values["beta"].ravel()
    first = np.unique(layout.cells, return_index=True)[1]
    beta = beta[first] if layout.shared else beta
    return pt.concatenate([beta, values["lump"]]) if layout.lumps else beta


def _observe_known_sojourns(rows: Rows, tensors: _Tensors) -> None:
    mean, sigma, time = tensors.given(rows)
    form = rows.layout.family.pymc_form(mean, sigma, time)
    if form:
        name, parameters = form
        getattr(pm, name)("y", **parameters, observed=rows.y, dims="obs")
        return
    # A chain with a single state gives the family's own density.
    stay = np.zeros(len(rows), dtype=np.int64)
    spans = Spans.on_chain(np.zeros((1, 1)), rows.duration, stay, stay)
    _observe_response(rows, (mean / rows.duration)[:, None], sigma[:, 0], spans)


def _observe_response(rows: Rows, drift: Any, sigma: Any, spans: Spans) -> None:
    family = rows.layout.family
    Response(
        "y",
        drift,
        sigma,
        spans,
        family=family.name,
        power=family.power,
        observed=rows.y,
        dims="obs",
    )


@singledispatch
def observe(likelihood: Likelihood, values: dict[str, Any]) -> None:
    """Add this likelihood of the blocks' `values`, with no sojourns among the variables."""
    raise NotImplementedError(f"The {likelihood.name} likelihood has no PyMC form.")


@observe.register
def _observe_exact(likelihood: Exact, values: dict[str, Any]) -> None:
    rows = likelihood.rows
    tensors = _Tensors.of(rows, values)
    if rows.latent:
        family = rows.layout.family
        sigma = tensors.sigma[:, 0] if family.has_sigma else None
        if rows.living is not None:  # As in `Exact.density`.
            sigma = sigma * np.sqrt(rows.living)
        _observe_response(rows, tensors.drift, sigma, rows.spans)
    else:
        _observe_known_sojourns(rows, tensors)


@observe.register
def _observe_moments(likelihood: Moments, values: dict[str, Any]) -> None:
    rows = likelihood.rows
    tensors = _Tensors.of(rows, values)
    mean, sigma, time = tensors.given(rows)
    variance = rows.layout.family.variance(mean, sigma, time)
    if rows.latent:
        variance += _sojourn_variance(rows, tensors.drift)
    pm.Normal("y", mean, pt.sqrt(variance), observed=rows.y, dims="obs")


@observe.register
def _observe_robust(likelihood: Robust, values: dict[str, Any]) -> None:
    estimate, noise = likelihood.statistics
    layout = likelihood.rows.layout
    if likelihood.equations:
        table = values["beta"]
        if likelihood.scatter:  # As in `Rows.for_average`.
            table += likelihood.rows.constant[:, None] * values["spread"] ** 2 / 2
        in_beta = likelihood.equations.log_density(table, values.get("lump"), pt.exp, pt.log1p)
    else:
        in_beta = estimate.log_density(_coefficients(layout, values), pt.log1p)
    pm.Potential("beta_estimate", in_beta)
    if likelihood.scatter:
        pm.Potential("unit_scatter", likelihood.scatter.log_density(values["spread"], pt.log1p))
    if "sigma" in values:
        expected = likelihood.expected_noise(values["sigma"].ravel(), values.get("noise"), pt.exp)
        pm.Potential("noise_balance", noise.log_density(expected, pt.log1p))


def _sojourn_variance(rows: Rows, drift: Any) -> Any:
    """R'Cr as a sum over pairs of states, which holds because C's rows sum to zero."""
    first, second = np.triu_indices(rows.spans.n_states, 1)
    unit = np.eye(rows.spans.n_states)
    gaps = drift @ (unit[:, first] - unit[:, second])
    return (-rows.spans.cov[:, first, second] * gaps**2).sum(axis=1)
