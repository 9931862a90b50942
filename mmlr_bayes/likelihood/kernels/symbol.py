"""The exact kernel as a C symbol, for other numba code to call.

A direct call would make LLVM optimise the whole kernel again inside every PyMC model.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from llvmlite import binding
from numba import carray, types

from mmlr_bayes._jit import KERNEL_HASH, c_function
from mmlr_bayes.likelihood.kernels.density import exact_rows

_NAME = f"mmlr_bayes_exact_rows_{KERNEL_HASH}"
_F, _I = types.CPointer(types.float64), types.CPointer(types.int64)
_SIGNATURE = types.int64(*[types.int64] * 3, _F, _F, _F, _I, _F, _I, _F, _F, _F, _F)

exact_rows_symbol: Any = types.ExternalFunction(_NAME, _SIGNATURE)
"""Takes the numbers of rows, states and laws, then pointers to the arrays of `exact_rows`.

Returns 1 when it is done. No exception can cross a C call: numba prints it, and returns 0.
"""


def _entry(
    n: int,
    m: int,
    kinds: int,
    y: Any,
    drift: Any,
    sigma: Any,
    schedule: Any,
    spans: Any,
    members: Any,
    chains: Any,
    logp: Any,
    d_drift: Any,
    d_sigma: Any,
) -> int:
    exact_rows(
        carray(y, n), carray(drift, (n, m)), carray(sigma, n), carray(schedule, (n, 4)),
        carray(spans, (n, 3)), carray(members, (kinds, m)), carray(chains, (kinds, m + 2, m)),
        n > 0, carray(logp, n), carray(d_drift, (n, m)), carray(d_sigma, n),
    )  # fmt: skip
    return 1


@cache
def publish() -> Any:
    """Compile the entry point and make its name resolvable. The cache keeps it alive."""
    function = c_function(_entry, _SIGNATURE)
    binding.add_symbol(_NAME, function.address)
    return function
