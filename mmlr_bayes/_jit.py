"""Compile kernels with numba, with a disk cache that cannot go stale."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])


def _hash_kernels() -> str:
    root = Path(__file__).parent
    sources = [Path(__file__), *sorted(root.glob("*/kernels/*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


KERNEL_HASH = _hash_kernels()


def kernel(function: _F) -> _F:
    """Compile a serial function that releases the GIL."""
    return _compile(function)


def leaf(function: _F) -> _F:
    """Compile a kernel that allocates nothing, and so need not count references to arrays."""
    return _compile(function, _nrt=False)


def _compile(function: _F, **options: Any) -> _F:
    # numba watches only a function's own file, but kernels call across files.
    function.__qualname__ += f"_{KERNEL_HASH}"
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so compile in each process.
        return cast(_F, numba.njit(**options)(function))
