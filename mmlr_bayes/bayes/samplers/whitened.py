"""A PyMC model's log-density in whitened coordinates, compiled once for each shape of model.

The data become named inputs, so refitting a model of the same form needs no compiling.
"""

from __future__ import annotations

import warnings
from collections import OrderedDict
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import graph_inputs, toposort

from mmlr_bayes.bayes.graph import Graph
from mmlr_bayes.estimators.search import Frame

_KEPT = 8
_compiled: OrderedDict[Any, Any] = OrderedDict()


def whiten(graph: Graph, frame: Frame) -> pm.Model:
    """Return a model of one flat vector `z`, with the same posterior as `graph`."""
    point = pt.dvector(shape=frame.centre.shape)
    free = pt.constant(frame.centre) + pt.constant(frame.root) @ point
    values = {}
    for variable, positions in graph.slots.items():
        value = graph.model.rvs_to_values[variable]
        values[value] = value.type.filter_variable(free[pt.constant(positions)])
    logp = clone_replace(graph.model.logp(), values)
    data = [leaf for leaf in graph_inputs([logp]) if _is_data(leaf)]
    logp = clone_replace(logp, _pack(data, len(graph.model.coords["obs"])), rebuild_strict=False)
    # The priors were checked, and the transforms keep σ positive.
    with pm.Model(model=None, check_bounds=False) as model:
        pm.Potential(
            "posterior", graph_replace(logp, {point: pm.Flat("z", shape=point.type.shape)})
        )
    return model


def _is_data(leaf: Any) -> bool:
    if not isinstance(leaf, Constant | SharedVariable) or not isinstance(leaf.type, pt.TensorType):
        return False
    # Unnamed integers are shapes and indices, and 0 and 1 are part of the formulas.
    if leaf.type.dtype != "float64":
        return leaf.name is not None and leaf.type.dtype == "int64"
    return isinstance(leaf, SharedVariable) or leaf.type.ndim > 0 or leaf.data not in (0, 1)


def _pack(leaves: list[Any], rows: int) -> dict[Any, Any]:
    """Map each leaf to a view of two shared buffers: nutpie compiles each input anew, slowly.

    The number of rows is data too, so that one compilation serves any.
    """
    values = {
        leaf: leaf.data if isinstance(leaf, Constant) else leaf.get_value() for leaf in leaves
    }
    by_row = {leaf: rows > 1 and value.shape[:1] == (rows,) for leaf, value in values.items()}
    views, n = {}, None
    for name, dtype in (("integers", "int64"), ("floats", "float64")):
        members = sorted(
            (leaf for leaf in leaves if leaf.type.dtype == dtype), key=by_row.__getitem__
        )
        parts = [np.array([rows], dtype), *(values[leaf].ravel() for leaf in members)]
        buffer = pytensor.shared(np.concatenate(parts), name=name)
        n = buffer[0] if n is None else n
        first: Any = 1
        for leaf in members:
            shape, size = values[leaf].shape, values[leaf].size
            if by_row[leaf]:
                shape, size = (n, *shape[1:]), n * (size // rows)
            views[leaf] = buffer[first : first + size].reshape(shape) if shape else buffer[first]
            first = first + size
    return views


def compile_whitened(model: pm.Model) -> Any:
    """Return nutpie's compiled form of the model, reusing one that differs only in data."""
    key, data = _describe(model)
    if key not in _compiled:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot cache compiled function")
            warnings.filterwarnings("ignore", r".*np\.dot\(\) is faster on contiguous")
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            _compiled[key] = nutpie.compile_pymc_model(model, freeze_model=False)
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(key)
    return _compiled[key].with_data(**data)


def _describe(model: pm.Model) -> tuple[Any, dict[str, Any]]:
    """Return a key that is equal only for the same computation, and the values of its inputs."""
    seen: dict[Any, Any] = {model["z"]: "z"}
    data, steps = {}, []
    for node in toposort(model.potentials, blockers=[model["z"]]):
        for leaf in node.inputs:
            if isinstance(leaf, SharedVariable):
                seen[leaf], data[str(leaf.name)] = (leaf.name, leaf.type), leaf.get_value()
            elif isinstance(leaf, Constant):
                seen[leaf] = leaf.signature()
        steps.append((node.op, *(seen[leaf] for leaf in node.inputs)))
        seen |= {output: (len(steps), place) for place, output in enumerate(node.outputs)}
    return (model["z"].type, *steps), data
