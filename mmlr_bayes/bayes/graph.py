"""The PyMC model."""

import threading
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mmlr_bayes._helpers.types import Ints
from mmlr_bayes.bayes.distributions import Response, Sojourn
from mmlr_bayes.bayes.priors.joint import Group, Priors
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.layout import Block, Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.level_draws import LevelDraws
from mmlr_bayes.estimators.levels import Evidence
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.likelihood.moments import Moments
from mmlr_bayes.likelihood.protocol import Likelihood

PYTENSOR_LOCK = threading.RLock()
"""Held while building or compiling: PyTensor keeps its settings in globals."""
_DATA = ("x", "z", "duration", "sojourn_mean")


class Graph(NamedTuple):
    """The model, and for each of its parameter variables the positions that it holds.

    Any levels come after the parameters, standardised by the `evidence`.
    """

    model: pm.Model
    slots: dict[Any, Ints]
    evidence: Evidence | None


class Parts(NamedTuple):
    """The tensors that a likelihood makes the observed `y` from."""

    drift: Any
    sigma: Any
    duration: Any
    sojourn_mean: Any

    def given(self, rows: Rows, sojourns: Any) -> tuple[Any, Any, Any]:
        """Mirror `Rows.given`, but for a hidden death, which is as in `Exact.density`."""
        layout = rows.layout
        time = self.duration[:, None]
        if layout.noise_by_state:
            time = sojourns[:, np.flatnonzero(layout.live)] if layout.inactive else sojourns
        elif rows.living is not None:
            time = time * rows.living[:, None]
        return (self.drift * sojourns).sum(axis=1), self.sigma, time


def build_graph(design: Design, priors: Priors, likelihood: Likelihood, marginalize: bool) -> Graph:
    """Build the model. Its options were checked by the caller."""
    rows = design.rows
    layout = design.layout
    slots: dict[Any, Ints] = {}
    evidence = LevelDraws(rows).pilot.evidence if layout.varying and likelihood.by_row else None
    # `model=None` keeps it apart from any model in whose context this is called.
    with PYTENSOR_LOCK, FixedRows(coords=design.coords, model=None) as model:
        values = {name: _block(block, priors, slots) for name, block in layout.blocks.items()}
        if evidence:
            values["level"] = _levels(rows.layout, evidence, values, slots)
        if rows.latent and not marginalize:
            parts = _parts(rows, values)
            _observe_given(rows, parts, Sojourn("sojourn", rows.spans, dims=("obs", "state")))
        else:
            observe(likelihood, values)
    return Graph(model, slots, evidence)


def _levels(
    layout: Layout, evidence: Evidence, values: dict[str, Any], slots: dict[Any, Ints]
) -> Any:
    """Make levels that are Normal(0, spread), each measured from about where its rows put it.

    That is the non-centred form for a unit of few rows, and the centred one for a unit of many.
    """
    spread = values["spread"]
    axis = layout.unit_axis
    mean, sd = evidence.given(_coefficients(layout, values), spread)
    raw = pm.Normal("level_raw", -mean / sd, spread / sd, dims=axis)
    slots[raw] = layout.size + np.arange(len(evidence.info))
    return pm.Deterministic("level", mean + sd * raw, dims=axis)


def _coefficients(layout: Layout, values: dict[str, Any]) -> Any:
    beta = values["beta"].ravel()
    first = np.unique(layout.cells, return_index=True)[1]
    beta = beta[first] if layout.shared else beta
    return pt.concatenate([beta, values["lump"]]) if layout.lumps else beta


def _parts(rows: Rows, values: dict[str, Any]) -> Parts:
    x = pm.Data("x", rows.x, dims=("obs", "term"))
    duration = pm.Data("duration", rows.duration, dims="obs")
    mean = pm.Data("sojourn_mean", rows.sojourn_mean, dims=("obs", "state"))
    sigma = pt.atleast_2d(values.get("sigma", np.empty(0)))
    if "noise" in values:
        z = pm.Data("z", rows.z, dims=("obs", "noise_term"))
        sigma = sigma * pt.exp(z @ values["noise"])[:, None]
    linear = x @ values["beta"]
    family = rows.layout.family
    linear = linear if rows.offset is None else linear + rows.offset[:, None]
    if "level" in values:  # With a name, the numbers are data and no part of the compiled form.
        linear += values["level"][pt.constant(rows.level, name="unit")][:, None]
    drift = rows.layout.over_states(family.drift(linear))
    if "lump" in values:  # As in `Rows.full_drift`.
        drift += (rows.seen_counts @ family.drift(values["lump"]))[:, None]
    return Parts(drift, sigma, duration, mean)


def _observe_given(rows: Rows, parts: Parts, sojourns: Any) -> None:
    mean, sigma, time = parts.given(rows, sojourns)
    form = rows.layout.family.pymc_form(mean, sigma, time)
    if form:
        getattr(pm, form[0])("y", **form[1], observed=rows.y, dims="obs")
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
    parts = _parts(likelihood.rows, values)
    if rows.latent:
        family = rows.layout.family
        sigma = parts.sigma[:, 0] if family.has_sigma else None
        if rows.living is not None:  # As in `Exact.density`.
            sigma = sigma * np.sqrt(rows.living)
        _observe_response(rows, parts.drift, sigma, rows.spans)
    else:
        _observe_given(rows, parts, parts.sojourn_mean)


@observe.register
def _observe_moments(likelihood: Moments, values: dict[str, Any]) -> None:
    rows = likelihood.rows
    parts = _parts(likelihood.rows, values)
    given = parts.given(rows, parts.sojourn_mean)
    variance = rows.layout.family.variance(*given)
    if rows.latent:
        variance += _sojourn_variance(rows, parts.drift)
    pm.Normal("y", given[0], pt.sqrt(variance), observed=rows.y, dims="obs")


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


def _block(block: Block, priors: Priors, slots: dict[Any, Ints]) -> Any:
    """Make one variable where one prior covers the block, and assemble it otherwise."""
    name = block.name
    positions = block.cells
    dims = block.dims
    groups = [group for group in priors.groups if group.block == name]
    if len(groups) == 1 and len(groups[0].positions) == positions.size:
        variable = _variable(name, groups[0], positions.shape, dims=dims)
        slots[variable] = positions
        return variable
    parts = []
    for number, group in enumerate(groups):
        parts.append(_variable(f"{name}_{number}", group, group.positions.shape))
        slots[parts[-1]] = group.positions
    order = np.argsort(np.concatenate([group.positions for group in groups]))
    whole = pt.concatenate(parts)[order[positions - positions.min()]]
    return pm.Deterministic(name, whole, dims=dims)


def _variable(name: str, group: Group, shape: tuple[int, ...], **options: Any) -> Any:
    given = group.prior.parameters.items()
    parameters = {key: value.reshape(shape) for key, value in given if np.isfinite(value).all()}
    return getattr(pm, group.prior.family)(name, **parameters, shape=shape, **options)


class FixedRows(pm.Model):
    """A model whose regressors may be replaced, but not the rows that its chain was built for."""

    def set_data(self, name: str, values: Any, coords: Any = None) -> None:
        """Set a data variable, or refuse and undo earlier changes, so none is half applied."""
        built = self.__dict__.setdefault(
            "_built", {key: self[key].get_value() for key in _DATA if key in self.named_vars}
        )
        if name in built and not (
            np.shape(values) == built[name].shape
            and (name in {"x", "z"} or np.array_equal(values, built[name]))
        ):
            for key, original in built.items():
                self[key].set_value(original)
            raise InputError(
                f"{name!r} cannot be changed like this: the rows, with their durations and states, "
                "are fixed when the model is built. Its data are back as they were built. For "
                "other rows use fit.predict, or build another model."
            )
        super().set_data(name, values, coords)
