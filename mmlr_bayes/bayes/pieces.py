"""What the PyMC models share: their priors, and the tensors of the drifts and of the noise."""

import threading
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mmlr_bayes._helpers.types import Ints
from mmlr_bayes.bayes.priors.joint import Group, Priors
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.levels import Evidence

PYTENSOR_LOCK = threading.RLock()
"""Held while building or compiling: PyTensor keeps its settings in globals."""

_DATA = ("x", "z", "duration", "sojourn_mean")


class Graph(NamedTuple):
    """The model, and for each of its parameter variables the positions that it holds.

    Any levels come after the parameters, standardised by the `evidence`.
    """

    model: pm.Model
    slots: dict[Any, Ints]
    evidence: Evidence | None = None


class PriorVariables:
    """Adds a model's parameters to the PyMC model that is open, and notes them in `slots`."""

    def __init__(self, priors: Priors) -> None:
        self._priors = priors
        self.slots: dict[Any, Ints] = {}

    def __call__(self, name: str) -> Any:
        """Add a block of parameters under its priors. One that the model lacks is None."""
        block = self._priors.layout.blocks.get(name)
        if block is None:
            return None
        positions = block.cells
        groups = [group for group in self._priors.groups if group.block == name]
        if len(groups) == 1 and len(groups[0].positions) == positions.size:
            variable = _variable(name, groups[0], positions.shape, dims=block.dims)
            self.slots[variable] = positions
            return variable

        # No one prior covers the block, so it is assembled from several variables.
        parts = []
        for number, group in enumerate(groups):
            parts.append(_variable(f"{name}_{number}", group, group.positions.shape))
            self.slots[parts[-1]] = group.positions
        order = np.argsort(np.concatenate([group.positions for group in groups]))
        whole = pt.concatenate(parts)[order[positions - positions.min()]]
        return pm.Deterministic(name, whole, dims=block.dims)


def drifts(rows: Rows, predictor: Any, lump: Any, level: Any = None) -> Any:
    """Turn xβ into each row's drift in each state, as `Rows.full_drift` does."""
    link = rows.layout.link
    if rows.offset is not None:
        predictor = predictor + rows.offset[:, None]
    if level is not None:  # With a name, the numbers are data and no part of the compiled form.
        predictor += level[pt.constant(rows.level, name="unit")][:, None]
    drift = rows.layout.over_states(link.inverse(predictor))
    if lump is not None:
        drift += (rows.seen_counts @ link.inverse(lump))[:, None]
    return drift


def row_sigmas(rows: Rows, sigma: Any, noise: Any) -> Any:
    """Return σ exp(z × noise), by row and by each σ, as `Rows.sigma` does."""
    sigma = pt.atleast_2d(np.empty(0) if sigma is None else sigma)
    if noise is None:
        return sigma
    z = pm.Data("z", rows.z, dims=("obs", "noise_term"))
    return sigma * pt.exp(z @ noise)[:, None]


def noise_times(rows: Rows, duration: Any, sojourn: Any) -> Any:
    """Return the time for which each σ acts. A hidden death cuts it as in `Exact.density`."""
    layout = rows.layout
    if layout.noise_by_state:
        return sojourn[:, np.flatnonzero(layout.live)] if layout.inactive else sojourn
    if rows.living is not None:
        return duration[:, None] * rows.living[:, None]
    return duration[:, None]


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
