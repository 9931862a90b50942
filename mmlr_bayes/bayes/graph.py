"""The PyMC model."""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mmlr_bayes._types import Ints
from mmlr_bayes.bayes.distributions import Response, Sojourn
from mmlr_bayes.bayes.priors import Group, Priors
from mmlr_bayes.data.design import Design
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.errors import InputError

_DATA = ("x", "z", "duration", "sojourn_mean")
PYTENSOR_LOCK = threading.RLock()
"""Held while building or compiling: PyTensor keeps its settings in globals."""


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


class Graph(NamedTuple):
    """The model, and for each of its parameter variables the positions that it holds."""

    model: pm.Model
    slots: dict[Any, Ints]


def build_graph(design: Design, priors: Priors, likelihood: str, marginalize: bool) -> Graph:
    """Build the model. Its options were checked by the caller."""
    rows, layout = design.rows, design.layout
    positions = np.arange(layout.noise.stop)
    slots: dict[Any, Ints] = {}
    # `model=None` keeps it apart from any model in whose context this is called.
    with PYTENSOR_LOCK, FixedRows(coords=design.coords, model=None) as model:
        x = pm.Data("x", rows.x, dims=("obs", "term"))
        duration = pm.Data("duration", rows.duration, dims="obs")
        mean = pm.Data("sojourn_mean", rows.sojourn_mean, dims=("obs", "state"))

        drift = x @ _block("beta", layout.cells, ("term", "state"), priors, slots)
        if layout.noise_by_state:
            sigma = _block("sigma", positions[layout.sigma], ("state",), priors, slots)[None]
        else:
            sigma = _block("sigma", np.array(layout.sigma.start), (), priors, slots)[None, None]
        if layout.noise_terms:
            z = pm.Data("z", rows.z, dims=("obs", "noise_term"))
            slopes = _block("noise", positions[layout.noise], ("noise_term",), priors, slots)
            sigma = sigma * pt.exp(z @ slopes)[:, None]

        if rows.latent and likelihood == "exact" and marginalize:
            Response("y", drift, sigma[:, 0], rows.spans, observed=rows.y, dims="obs")
            return Graph(model, slots)
        time = mean
        if rows.latent and not marginalize:
            time = Sojourn("sojourn", rows.spans, dims=("obs", "state"))
        variance = (sigma**2 * (time if layout.noise_by_state else duration[:, None])).sum(axis=1)
        if rows.latent and marginalize:
            variance += _sojourn_variance(rows, drift)
        pm.Normal("y", (drift * time).sum(axis=1), pt.sqrt(variance), observed=rows.y, dims="obs")
    return Graph(model, slots)


def _sojourn_variance(rows: Rows, drift: Any) -> Any:
    """R'Cr as a sum over pairs of states, which holds because C's rows sum to zero."""
    first, second = np.triu_indices(rows.spans.n_states, 1)
    unit = np.eye(rows.spans.n_states)
    gaps = drift @ (unit[:, first] - unit[:, second])
    return (-rows.spans.cov[:, first, second] * gaps**2).sum(axis=1)


def _block(
    name: str, positions: Ints, dims: tuple[str, ...], priors: Priors, slots: dict[Any, Ints]
) -> Any:
    """Make one variable where one prior covers the block, and assemble it otherwise."""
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
    return pm.Deterministic(
        name, pt.concatenate(parts)[order[positions - positions.min()]], dims=dims
    )


def _variable(name: str, group: Group, shape: tuple[int, ...], **options: Any) -> Any:
    parameters = {
        key: value.reshape(shape)
        for key, value in group.prior.parameters.items()
        if np.isfinite(value).all()
    }
    return getattr(pm, group.prior.family)(name, **parameters, shape=shape, **options)
