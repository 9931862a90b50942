"""PyTensor Ops around the compiled kernels."""

import hashlib
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from mmlr_bayes._helpers.jit import KERNEL_HASH
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes.bayes.compat import infer_shape
from mmlr_bayes.errors import InputError
from mmlr_bayes.likelihood.kernels.symbol import publish
from mmlr_bayes.likelihood.plan import Plan, exact_density

# Without this in its cache key, PyTensor would serve an old kernel after an upgrade.
SOURCE_HASH = hashlib.sha256(KERNEL_HASH.encode() + Path(__file__).read_bytes()).hexdigest()
_CACHE_KEY = int(SOURCE_HASH[:15], 16)

_MISMATCH = "The value, drift and sigma of a Response need one row for each duration."
_FAILED = (
    "The exact density failed, most likely for lack of memory. Use fewer states or shorter rows."
)
ONLY_OUR_STEP = (
    "A Sojourn variable can be moved only by SojournStep, which proposes whole paths. Call "
    "pm.sample with PyMC's own sampler (nuts_sampler='pymc'), and give the variable no other step."
)


class ExactDensity(Op):
    """(y, drift, σ, *plan) → (logp, d logp / d drift, d logp / d σ), from the kernel.

    The inputs may hold the plan's rows several times over. `code` is a `Family.code`.
    """

    __props__ = ("code",)
    infer_shape = infer_shape(lambda shapes: [shapes[0], shapes[1], shapes[0]])

    def __init__(self, code: int) -> None:
        self.code = code

    def make_node(self, *inputs: Any) -> Apply[Any]:
        """Declare the outputs."""
        variables = [pt.as_tensor_variable(value) for value in inputs]
        y, drift = variables[:2]
        return Apply(self, variables, [y.type(), drift.type(), y.type()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        """Run the kernel from Python."""
        y, drift, sigma = inputs[:3]
        plan = Plan(*inputs[3:])
        n = len(plan.spans)
        m = plan.members.shape[1]
        if len(y) % n or (drift.shape, sigma.shape) != ((len(y), m), y.shape):
            raise InputError(_MISMATCH)  # The kernel would not check.
        parts = [
            exact_density(plan, y[rows], drift[rows], sigma[rows], gradient=True, code=self.code)
            for rows in blocks(len(y), n)
        ]
        for storage, values in zip(output_storage, zip(*parts, strict=True), strict=True):
            storage[0] = np.concatenate(values)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """The plan has no derivative."""
        return [[place < 3] * 3 for place in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Reuse the derivatives that the forward call made."""
        if not all(isinstance(part.type, DisconnectedType) for part in cotangents[1:]):
            raise NotImplementedError("The exact density has first derivatives only.")
        seed = cotangents[0]
        _, d_drift, d_sigma = outputs
        # Under Gaussian noise, raising every drift by c is the same as lowering y by c × duration.
        duration = inputs[4][:, 0]
        d_y = (-d_drift.sum(axis=1).reshape((-1, duration.shape[0])) / duration).ravel()
        unused = [DisconnectedType()() for _ in inputs[3:]]
        in_y = grad_not_implemented(self, 0, inputs[0]) if self.code else seed * d_y
        return [in_y, seed[:, None] * d_drift, seed * d_sigma, *unused]

    L_op = pullback


@register_funcify_default_op_cache_key(ExactDensity)
def _exact_density_in_numba(op: ExactDensity, **_: Any) -> tuple[Any, int]:
    code = op.code
    symbol = publish(not code)[0]

    @numba.njit
    def run(
        y: Any, drift: Any, sigma: Any, schedule: Any, spans: Any, members: Any, chains: Any
    ) -> Any:
        total, m = drift.shape
        n = len(spans)
        if total % n or not len(y) == len(sigma) == total or members.shape[1] != m:
            raise ValueError(_MISMATCH)
        y = np.ascontiguousarray(y)
        sigma = np.ascontiguousarray(sigma)
        drift = np.ascontiguousarray(drift)
        logp = np.empty(total)
        d_drift = np.zeros((total, m))
        d_sigma = np.zeros(total)
        for at in range(0, total, n):
            done = symbol(
                code, n, m, len(members), y[at:].ctypes, drift[at:].ctypes, sigma[at:].ctypes,
                schedule.ctypes, spans.ctypes, members.ctypes, chains.ctypes, logp[at:].ctypes,
                d_drift[at:].ctypes, d_sigma[at:].ctypes,
            )  # fmt: skip
            if done != 1:
                raise MemoryError(_FAILED)
        return logp, d_drift, d_sigma

    return run, _CACHE_KEY


def publish_kernels(graph: Any) -> None:
    """Make the kernels that a graph calls resolvable, before its compiled form is loaded."""
    for node in toposort([graph]):
        if isinstance(node.op, ExactDensity):
            publish(not node.op.code)


class PathDensity(Op):
    """(sojourns, duration) → zeros: the density of paths with respect to their own distribution.

    That serves only a sampler that proposes from the distribution. Any other breaks the row sums or
    asks for a gradient, and is refused.
    """

    __props__ = ()
    infer_shape = infer_shape(lambda shapes: [shapes[1]])

    def make_node(self, *inputs: Any) -> Apply[Any]:
        """Declare the output."""
        sojourns, duration = (pt.as_tensor_variable(value) for value in inputs)
        return Apply(self, [sojourns, duration], [duration.type()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        """Check the sojourns from Python."""
        output_storage[0][0] = _zeros_if_valid(*inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Refuse gradient samplers."""
        return [grad_not_implemented(self, k, inputs[k], ONLY_OUR_STEP) for k in range(2)]

    L_op = pullback


def _zeros_if_valid(sojourns: Any, duration: Any) -> Any:
    if sojourns.min() < 0 or np.abs(sojourns.sum(axis=1) / duration - 1).max() > 1e-9:
        raise InputError(ONLY_OUR_STEP)
    return np.zeros(len(duration))


@register_funcify_default_op_cache_key(PathDensity)
def _path_density_in_numba(op: PathDensity, **_: Any) -> tuple[Any, int]:
    return numba.njit(_zeros_if_valid), _CACHE_KEY
