"""The exact kernel as C symbols, for other numba code to call.

A direct call would make LLVM optimise the whole kernel again inside every PyMC model.
"""

from functools import cache
from typing import Any

from llvmlite import binding
from numba import carray, types

from mmlr_bayes._helpers.jit import KERNEL_HASH, c_function
from mmlr_bayes.likelihood.kernels.density import exact_rows

_F = types.CPointer(types.float64)
_I = types.CPointer(types.int64)
_SIGNATURE = types.int64(*[types.int64] * 4, _F, _F, _F, _I, _F, _I, _F, _F, _F, _F)


def _entry(gaussian: bool) -> Any:
    def entry(
        code: int, n: int, m: int, kinds: int, y: Any, drift: Any, sigma: Any, schedule: Any,
        spans: Any, members: Any, chains: Any, logp: Any, d_drift: Any, d_sigma: Any,
    ) -> int:  # fmt: skip
        arrays = (
            carray(y, n), carray(drift, (n, m)), carray(sigma, n), carray(schedule, (n, 4)),
            carray(spans, (n, 3)), carray(members, (kinds, m)), carray(chains, (kinds, m + 2, m)),
            n > 0, carray(logp, n), carray(d_drift, (n, m)), carray(d_sigma, n),
        )  # fmt: skip
        if gaussian:  # numba prunes the other branch.
            exact_rows(None, *arrays)
        else:
            exact_rows(code, *arrays)
        return 1

    entry.__qualname__ = f"entry_{gaussian}"
    return entry


@cache
def publish(gaussian: bool) -> tuple[Any, Any]:
    """Compile the kernel for Gaussian noise or for the other families, and return its symbol.

    That takes the family's code and the numbers of rows, states and setups, then pointers to the
    arrays of `exact_rows`. It returns 1 when it is done. No exception can cross a C call: numba
    prints it, and returns 0. The second result keeps the code alive.
    """
    name = f"mmlr_bayes_exact_rows_{gaussian}_{KERNEL_HASH}"
    function = c_function(_entry(gaussian), _SIGNATURE)
    binding.add_symbol(name, function.address)
    return types.ExternalFunction(name, _SIGNATURE), function
