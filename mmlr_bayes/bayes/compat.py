"""Everything that differs between the PyMC 5 and PyMC 6 stacks."""

import inspect
from collections.abc import Callable
from typing import Any

import nutpie
import pytensor
from pytensor.tensor.elemwise import Elemwise

PYTENSOR_2 = pytensor.__version__.startswith("2.")


def infer_shape(rule: Callable[[list[Any]], list[Any]]) -> Any:
    """Make an Op's `infer_shape` method from a function of its input shapes."""
    # The argument went in the course of PyTensor 3, so the major version does not tell.
    if "fgraph" in inspect.signature(Elemwise.infer_shape).parameters:
        return lambda self, fgraph, node, shapes: rule(shapes)
    return lambda self, node, shapes: rule(shapes)


def draw_from(op: Any, *parameters: Any, **options: Any) -> Any:
    """Apply a random-variable Op. PyTensor 3 wants its generator given and taken back."""
    if PYTENSOR_2:
        return op(*parameters, **options)
    if options.get("rng") is None:
        options["rng"] = pytensor.tensor.random.shared_rng(seed=None)
    return op(*parameters, return_next_rng=True, **options)[1]


def low_rank_option() -> dict[str, Any]:
    """Return the nutpie argument that asks for a low-rank mass matrix."""
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def group_arrays(trace: Any, group: str) -> dict[str, Any]:
    """Read a group of an InferenceData (PyMC 5) or a DataTree (PyMC 6)."""
    return {str(name): values.to_numpy() for name, values in trace[group].data_vars.items()}
