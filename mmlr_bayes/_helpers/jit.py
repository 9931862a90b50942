"""Compile kernels with numba, with a disk cache that cannot go stale."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba

from mmlr_bayes._helpers.cache import attach

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def _hash_kernels() -> str:
    root = Path(__file__).parents[1]
    sources = [Path(__file__), *sorted(root.glob("*/kernels/*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


KERNEL_HASH = _hash_kernels()


def kernel(function: _F) -> _F:
    """Compile a serial function that releases the GIL."""
    return cast(_F, _cached(numba.njit(**_OPTIONS), function))


def leaf(function: _F) -> _F:
    """Compile a kernel that allocates nothing, and so need not count references to arrays."""
    return cast(_F, _cached(numba.njit(_nrt=False, **_OPTIONS), function))


def inlined(function: _F) -> _F:
    """Compile a leaf into its caller. A call copies seven numbers for each array that it passes."""
    return cast(_F, _cached(numba.njit(_nrt=False, forceinline=True, **_OPTIONS), function))


def summing(function: _F) -> _F:
    """Compile a leaf whose sums may be taken in any order, which lets them use vector units."""
    return cast(_F, _cached(numba.njit(_nrt=False, fastmath={"reassoc"}, **_OPTIONS), function))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function with C's calling convention."""
    try:
        from numba.core.ccallback import CFunc  # Only this private class can be given our cache.
    except ImportError:
        return numba.cfunc(signature)(function)
    types = signature.args, signature.return_type
    compiled = _cached(lambda plain: CFunc(plain, types, locals={}, options={}), function)
    compiled.compile()
    return compiled


def cached_by_key(key: str, make: Callable[[], Any], example: tuple[Any, ...]) -> Any:
    """Compile the function that `make` builds, calling it only if the disk lacks `key`."""
    names: dict[str, Any] = {"__name__": __name__}

    def attempt() -> Any:
        function = FunctionType(_forward.__code__, names)
        function.__qualname__ = f"model_{key}"
        compiled: Any = kernel(function)
        compiled(*example)
        return compiled

    try:
        return attempt()
    except numba.TypingError:  # Only a miss looks up the name.
        names["_target"] = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(make())
        return attempt()


def _forward(*arguments: Any) -> Any:
    return _target(*arguments)  # type: ignore[name-defined]  # noqa: F821


def _cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    # numba watches only a function's own file, but kernels call across files.
    function.__qualname__ += f"_{KERNEL_HASH}"
    compiled = decorator(function)
    attach(compiled, function, KERNEL_HASH)
    return compiled
