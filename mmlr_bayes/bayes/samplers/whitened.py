"""A PyMC model's log-density in whitened coordinates, compiled once for each form of model.

The data become arguments, so a model of the same form needs no compiling, in any later process.
"""

import hashlib
import pickle
import warnings
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scalar import ScalarOp

from mmlr_bayes._helpers.jit import cached_by_key
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.ops import SOURCE_HASH, publish_kernels
from mmlr_bayes.bayes.pieces import Graph
from mmlr_bayes.estimators.search import Whitening

_KEPT = 16
_compiled: OrderedDict[str, Any] = OrderedDict()


def whitened_model(graph: Graph, whitening: Whitening) -> pm.Model:
    """Return a model of one flat vector `z`, with the same posterior as `graph`."""
    logp = graph.model.logp()
    values = {}
    root = whitening.root @ np.eye(len(whitening.centre))
    # The priors were checked, and the transforms keep σ positive.
    with pm.Model(model=None, check_bounds=False) as model:
        z = pm.Flat("z", shape=whitening.centre.shape)
        for variable, positions in graph.slots.items():
            value = graph.model.rvs_to_values[variable]
            flat = positions.ravel()
            # The gradient of indexing would take seconds longer to compile than that of a product.
            chosen = whitening.centre[flat] + pt.constant(root[flat]) @ z
            values[value] = value.type.filter_variable(
                chosen.reshape(positions.shape) if positions.ndim else chosen.sum()
            )
        pm.Potential("posterior", graph_replace(logp, values))
    return model


def compile_density(graph: Graph) -> Callable[[Floats], tuple[Any, Floats]]:
    """Return the log-density and its gradient as a function that releases the GIL."""
    logp = graph.model.logp()
    slots = list(graph.slots.values())
    # With the parameters' sizes as data too, another term or state needs no compiling.
    sizes = [variable.owner.op.size_param(variable.owner) for variable in graph.slots]
    example = {
        leaf: np.array(leaf.data if isinstance(leaf, Constant) else leaf.get_value(), order="C")
        for leaf in graph_inputs([logp])
        if _is_data(leaf) or leaf in sizes
    }
    data = list(example.values())
    for variable, positions in graph.slots.items():
        example[graph.model.rvs_to_values[variable]] = np.zeros(positions.shape)
    # Lengths are left open, so that one compilation serves any number of rows, and needs no checks.
    inputs = [
        pt.tensor(dtype=values.dtype, shape=[1 if size == 1 else None for size in values.shape])
        for values in example.values()
    ]
    logp = clone_replace(logp, dict(zip(example, inputs, strict=True)), rebuild_strict=False)
    key = _describe(logp, inputs)
    if key not in _compiled:
        publish_kernels(logp)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot cache compiled function")
            warnings.filterwarnings("ignore", r".*np\.dot\(\) is faster on contiguous")
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            make = partial(_to_numba, logp, inputs, inputs[len(data) :])
            _compiled[key] = cached_by_key(key, make, tuple(example.values()))
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(key)
    function = partial(_compiled[key], *data)

    def density(free: Floats) -> tuple[Any, Floats]:
        value, *parts = function(*[np.asarray(free[positions], order="C") for positions in slots])
        gradient = np.empty(len(free))
        for positions, part in zip(slots, parts, strict=True):
            gradient[positions] = part
        return value, gradient

    return density


def _to_numba(logp: Any, inputs: list[Any], parameters: list[Any]) -> Any:
    logp = pm.pytensorf.rewrite_pregrad(logp)
    outputs = [logp, *pytensor.grad(logp, parameters)]
    # The priors were checked, and the transforms keep σ positive. The whole function is cached,
    # so caching each Op as well would only cost time.
    with pm.Model(model=None, check_bounds=False), pytensor.config.change_flags(numba__cache=False):
        function = pm.pytensorf.compile(inputs, outputs, mode="NUMBA", on_unused_input="ignore")
    return function.vm.jit_fn.py_func


def _is_data(leaf: Any) -> bool:
    if not isinstance(leaf, Constant | SharedVariable) or not isinstance(leaf.type, pt.TensorType):
        return False
    if isinstance(leaf, SharedVariable):
        return True
    # Unnamed integers are shapes and indices, and 0 and 1 are part of the formulas.
    if leaf.type.dtype != "float64":
        return leaf.name is not None and leaf.type.dtype == "int64"
    return leaf.type.ndim > 0 or leaf.data not in (0, 1)


def _describe(logp: Any, inputs: list[Any]) -> str:
    """Return a key that is equal only for the same computation."""
    seen: dict[Any, Any] = {leaf: (place, str(leaf.type)) for place, leaf in enumerate(inputs)}
    digest = hashlib.sha256(f"{SOURCE_HASH} {pm.__version__} {pytensor.__version__}".encode())
    for number, node in enumerate(toposort([logp])):
        for leaf in node.inputs:
            if isinstance(leaf, Constant):
                seen[leaf] = str(leaf.type), np.asarray(leaf.data).tolist()
        outputs = [str(output.type) for output in node.outputs]
        step = _spell(node.op), [seen[leaf] for leaf in node.inputs], outputs
        digest.update(repr(step).encode())
        seen |= {output: (number, place) for place, output in enumerate(node.outputs)}
    return digest.hexdigest()[:24]


def _spell(part: Any) -> Any:
    """Spell an Op by what defines it. A pickle is the last resort, as use can change one."""
    if not isinstance(part, Op | ScalarOp):
        return part
    if hasattr(part, "fgraph") or not (hasattr(part, "__props__") or isinstance(part, ScalarOp)):
        return pickle.dumps(part)
    return type(part), [_spell(getattr(part, name)) for name in getattr(part, "__props__", ())]
