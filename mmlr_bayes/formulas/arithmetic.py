"""Arithmetic on real numbers, whatever type the columns are stored in."""

import ast
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pandas.api.types import infer_dtype

from mmlr_bayes.errors import InputError


def _kind(value: Any) -> str:
    if isinstance(value, int | float):
        return "f" if isinstance(value, float) else "i"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def as_real(value: Any) -> Any:
    """Turn NumPy's integers and truth values into floats, and leave anything else."""
    return value.astype(float) if hasattr(value, "astype") and _kind(value) in "biu" else value


def on_reals(function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """Call a function as on floats, where integers would wrap round and truth values saturate.

    A result that is exactly right in integers stays in them, so that it can label categories.
    """
    return _compare(partial(function, **options), args, [as_real(arg) for arg in args])


def _compare(function: Callable[..., Any], args: Any, reals: list[Any]) -> Any:
    if all(map(operator.is_, reals, args)):
        return function(*args)
    try:
        real = function(*reals)
    except (TypeError, ValueError):  # It wants a mask or a count.
        return function(*args)
    with suppress(TypeError, ValueError, ArithmeticError, NotImplementedError):
        exact = function(*args)
        if _kind(real) != "f" or (_kind(exact) in "iu" and np.array_equal(exact, real)):
            return exact
    return real


def _arithmetic(function: Callable[..., Any], *args: Any) -> Any:
    # Constants go through floats too, which stops 9**9**9 from running for ever.
    if all(isinstance(arg, int) for arg in args):
        return _compare(function, args, [float(arg) for arg in args])
    return on_reals(function, *args)


def _multiply(left: Any, right: Any) -> Any:
    """Python repeats text that is multiplied, which makes '1.51.5' of '1.5' * 2."""
    product = _arithmetic(operator.mul, left, right)
    for side, other in ((left, right), (right, left)):
        is_text = _kind(side) == "O" and hasattr(side, "dtype") and infer_dtype(side) == "string"
        if is_text and not np.isin(other, (0, 1)).all():
            raise TypeError("text cannot be multiplied")
    return product


def _is_truth(value: Any) -> bool:
    return np.ndim(value) > 0 and _kind(value) in "biuf" and bool(np.isin(value, (0, 1)).all())


def _exclusive_or(left: Any, right: Any) -> Any:
    if not (_is_truth(left) and _is_truth(right)):
        raise InputError("Inside a call, ^ is Python's exclusive or. For a power, write x**2.")
    return _bitwise(operator.xor, left, right)


def _invert(value: Any) -> Any:
    if not _is_truth(value):
        raise InputError("Inside a call, ~ means 'not', and needs true and false, or 1 and 0.")
    return value == 0


def _bitwise(function: Callable[..., Any], *args: Any) -> Any:
    whole = (a.astype(int) if _kind(a) == "f" and np.all(a % 1 == 0) else a for a in args)
    return function(*whole)


_two_to = partial(_arithmetic, operator.pow, 2)

OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: partial(_arithmetic, operator.add),
    ast.Sub: partial(_arithmetic, operator.sub),
    ast.Mult: _multiply,
    ast.Div: partial(_arithmetic, operator.truediv),
    ast.FloorDiv: partial(_arithmetic, operator.floordiv),
    ast.Mod: partial(_arithmetic, operator.mod),
    ast.Pow: partial(_arithmetic, operator.pow),
    ast.USub: partial(_arithmetic, operator.neg),
    ast.BitAnd: partial(_bitwise, operator.and_),
    ast.BitOr: partial(_bitwise, operator.or_),
    ast.BitXor: _exclusive_or,
    ast.Invert: _invert,
    ast.LShift: lambda value, bits: _arithmetic(operator.mul, value, _two_to(bits)),
    ast.RShift: lambda value, bits: _arithmetic(operator.floordiv, value, _two_to(bits)),
}
