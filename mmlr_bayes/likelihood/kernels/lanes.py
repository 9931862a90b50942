"""Short vectors of doubles for numba, with arithmetic.

LLVM will not vectorise the short, dependent loops of the exact density by itself. It lowers
these explicit types to whatever vector width the processor has.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


def _register_width() -> int:
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot ask every kind of processor.
            features = ""
    return 8 if "+avx512f" in features else 4


LANES = 16
PART = _register_width()
"""The lanes in one register. A loop with many live values takes so many at a time."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSE = ("contract",)


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"mmlr_bayes.Vector{width}")
        self.width = width


_lanes = _VectorType(LANES)
_part = _VectorType(PART)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, context.get_value_type(kind).as_pointer()), [args[1]])


def _widen(context: Any, builder: Any, value: Any, given: Any, kind: Any) -> Any:
    if given == kind:
        return value
    scalar = context.cast(builder, value, given, types.float64)
    empty = context.get_value_type(kind)(ir.Undefined)
    single = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), kind.width)(None))


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)


def _loader(kind: Any) -> Any:
    def load(_context: Any, array: Any, _slot: Any) -> Any:
        """Read vector number `slot` of a contiguous array of doubles."""

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, kind), align=8)

        return kind(array, types.intp), codegen

    return load


def _store(_context: Any, array: Any, _slot: Any, value: Any) -> Any:
    """Write a vector, or a number in all `LANES`, as vector number `slot`."""
    kind = _part if value == _part else _lanes

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _widen(context, builder, args[2], value, kind)
        builder.store(vector, _address(context, builder, signature, args, kind), align=8)

    return types.void(array, types.intp, value), codegen


def _splatter(kind: Any) -> Any:
    def splat(_context: Any, value: Any) -> Any:
        """Put a number in every lane."""

        def codegen(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return _widen(context, builder, args[0], value, kind)

        return kind(value), codegen

    return splat


def _total(_context: Any, _value: Any) -> Any:
    """Add up the lanes, pairwise."""

    def codegen(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector = args[0]
        width = LANES
        while width > 1:
            width //= 2
            mask = ir.VectorType(ir.IntType(32), width)
            halves = (mask(list(range(first, first + width))) for first in (0, width))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, h) for h in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_lanes), codegen


def _number(_context: Any, _value: Any) -> Any:
    """Return the number that all the lanes hold."""

    def codegen(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], ir.IntType(32)(0))

    return types.float64(_lanes), codegen


def _exp(_context: Any, _value: Any) -> Any:
    """Exponentiate lanes that are below 700. Results below 1e-307 are raised to it."""

    def codegen(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        fused = partial(_fused, builder)
        floor = _VECTOR(-707.0)
        x = builder.select(builder.fcmp_ordered("<", args[0], floor), floor, args[0])
        # Adding 1.5 × 2^52 rounds to an integer, and leaves it in the low bits.
        magic = _VECTOR(1.5 * 2**52 + 1023)
        shifted = fused(x, _VECTOR(1 / math.log(2)), magic)
        rest = fused(builder.fsub(shifted, magic), _VECTOR(-math.log(2)), x)
        series = _VECTOR(1 / math.factorial(12))
        for k in range(11, -1, -1):
            series = fused(series, rest, _VECTOR(1 / math.factorial(k)))
        integers = ir.VectorType(ir.IntType(64), LANES)
        power = builder.shl(builder.bitcast(shifted, integers), integers(52))
        return builder.fmul(series, builder.bitcast(power, _VECTOR))

    return _lanes(_lanes), codegen


def _log(_context: Any, _value: Any) -> Any:
    """Take the logarithm of lanes that are positive, finite and not subnormal."""

    def codegen(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), LANES)
        bits = builder.bitcast(args[0], integers)
        # Split off the power of two that leaves a factor between 1/√2 and √2.
        power = builder.ashr(builder.sub(bits, integers(0x3FE6A09E667F3BCD)), integers(52))
        factor = builder.bitcast(builder.sub(bits, builder.shl(power, integers(52))), _VECTOR)
        s = builder.fdiv(builder.fsub(factor, _VECTOR(1.0)), builder.fadd(factor, _VECTOR(1.0)))
        square = builder.fmul(s, s)
        series = _VECTOR(2 / 21)
        for k in range(19, 0, -2):
            series = _fused(builder, series, square, _VECTOR(2 / k))
        narrow = builder.trunc(power, ir.VectorType(ir.IntType(32), LANES))
        twos = builder.fmul(builder.sitofp(narrow, _VECTOR), _VECTOR(math.log(2)))
        return _fused(builder, series, s, twos)

    return _lanes(_lanes), codegen


def _at_least(_context: Any, _value: Any, floor: Any) -> Any:
    """Raise the lanes that are below a number, or another vector, to it."""

    def codegen(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bound = _widen(context, builder, args[1], floor, _lanes)
        return builder.select(builder.fcmp_ordered("<", args[0], bound), bound, args[0])

    return _lanes(_lanes, floor), codegen


def _sqrt(_context: Any, _value: Any) -> Any:
    """Take each lane's square root."""

    def codegen(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return builder.call(root, args)

    return _lanes(_lanes), codegen


def _define(operators: tuple[Callable[..., Any], ...], instruction: str) -> None:
    @intrinsic
    def apply(_context: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, _VectorType) else right

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            operands = [_widen(context, builder, *pair, kind) for pair in pairs]
            return getattr(builder, instruction)(*operands, flags=_FUSE)

        return kind(left, right), codegen

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares annotations.
        is_ours = isinstance(left, _VectorType) or isinstance(right, _VectorType)
        return (lambda left, right: apply(left, right)) if is_ours else None

    for function in operators:
        overload(function)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub,), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")

load: Any = intrinsic(_loader(_lanes))
load_part: Any = intrinsic(_loader(_part))
store: Any = intrinsic(_store)
splat: Any = intrinsic(_splatter(_lanes))
splat_part: Any = intrinsic(_splatter(_part))
total: Any = intrinsic(_total)
number: Any = intrinsic(_number)
exp: Any = intrinsic(_exp)
sqrt: Any = intrinsic(_sqrt)
log: Any = intrinsic(_log)
at_least: Any = intrinsic(_at_least)
