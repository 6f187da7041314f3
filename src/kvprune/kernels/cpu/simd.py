"""Vectors of 16 floats and raw pointers for numba. LLVM maps them onto AVX2, AVX-512 or NEON.

numba's own vectoriser cannot keep a tile of sums in registers, which is where the speed comes from.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from kvprune.kernels.cpu.jit import helper

LANES = 16

_INT, _FLOAT = ir.IntType(32), ir.FloatType()
_INTS, _FLOATS = ir.VectorType(_INT, LANES), ir.VectorType(_FLOAT, LANES)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="kvprune_vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _FLOATS)


_VECTOR = _Vector()


def _call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args, **flags)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VECTOR:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(first, first, _INTS([0] * LANES))


def _lanewise(build: Callable[..., Any], result: Any, *kinds: Any) -> tuple[Any, Any]:
    """An intrinsic's signature and code, for arguments that are vectors or numbers for every lane."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *(_as_vector(context, builder, *p) for p in zip(args, kinds, strict=True)))

    return result(*kinds), code


def _widen(builder: Any, raw: Any, element: Any) -> Any:
    """Stored numbers as floats. numpy has no bfloat16, so uint16 stands for it, and int16 for float16."""
    if element == types.uint16:
        return builder.bitcast(builder.shl(builder.zext(raw, _INTS), _INTS([16] * LANES)), _FLOATS)
    if element == types.int16:
        return builder.fpext(builder.bitcast(raw, ir.VectorType(ir.HalfType(), LANES)), _FLOATS)
    return builder.sitofp(raw, _FLOATS) if element == types.int8 else raw


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """The first element of a contiguous array. Pointers carry no reference count and check nothing."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), code


@intrinsic
def pointer_to(typing: Any, address: Any, element: Any) -> Any:
    """The memory at a tensor's `data_ptr()`. The caller keeps that tensor alive."""
    target = types.CPointer(element.dtype)

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(target))

    return target(types.uintp, element), code


@intrinsic
def at(typing: Any, base: Any, offset: Any) -> Any:
    return base(base, types.intp), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def as_ints(typing: Any, base: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], _INT.as_pointer())

    return types.CPointer(types.int32)(base), code


@intrinsic
def load(typing: Any, base: Any, offset: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = ir.VectorType(context.get_data_type(base.dtype), LANES)
        address = builder.bitcast(builder.gep(args[0], [args[1]]), stored.as_pointer())
        return _widen(builder, builder.load(address, align=1), base.dtype)

    return _VECTOR(base, types.intp), code


@intrinsic
def store(typing: Any, base: Any, offset: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(
            args[2], builder.bitcast(builder.gep(args[0], [args[1]]), _FLOATS.as_pointer()), align=1
        )

    return types.void(types.CPointer(types.float32), types.intp, _VECTOR), code


@intrinsic
def prefetch(typing: Any, base: Any, offset: Any) -> Any:
    """Starts to fetch a cache line. An address past the array's end is harmless."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))

    return types.void(base, types.intp), code


@intrinsic
def take_ticket(typing: Any, counter: Any) -> Any:
    """Atomically adds one to an int64 and returns what it held."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], ir.IntType(64)(1), "monotonic")

    return types.int64(counter), code


@intrinsic
def splat(typing: Any, a: Any) -> Any:
    return _lanewise(lambda builder, x: x, _VECTOR, a)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    name = f"llvm.fmuladd.v{LANES}f32"
    return _lanewise(lambda builder, *xs: _call(builder, name, _FLOATS, *xs), _VECTOR, a, b, c)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """`b` where either is NaN."""
    return _lanewise(
        lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y), _VECTOR, a, b
    )


@intrinsic
def total(typing: Any, a: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.v{LANES}f32"
        return _call(builder, name, _FLOAT, _FLOAT(-0.0), x, fastmath=("reassoc",))

    return _lanewise(build, types.float32, a)


@intrinsic
def largest(typing: Any, a: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        return _call(builder, f"llvm.vector.reduce.fmax.v{LANES}f32", _FLOAT, x, fastmath=("nnan",))

    return _lanewise(build, types.float32, a)


@intrinsic
def _low_bits_as_exponent(typing: Any, a: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        return builder.bitcast(builder.shl(builder.bitcast(x, _INTS), _INTS([23] * LANES)), _FLOATS)

    return _lanewise(build, _VECTOR, a)


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def build(builder: Any, x: Any, y: Any) -> Any:
            result = getattr(builder, instruction)(x, y)
            result.flags.append("nsz")  # any flag stops numba from adding reassoc, which would undo `exp`
            return result

        return _lanewise(build, _VECTOR, a, b)

    @overload(operation)
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants the lambda's very signature
        return (lambda a, b: apply(a, b)) if _VECTOR in (a, b) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

# Adding 1.5 * 2**23 rounds to a whole number and leaves it in the low bits. With it go the exponent's
# bias and 32 more, taken off again last, so that tiny results fade out as they do in torch.
_ROUND = 12582912.0 + 127 + 32


@helper
def exp(x: Any) -> Any:
    """e**x for x up to 60, to about one unit in the last place."""
    x = maximum(-105.0, x)
    shifted = fma(x, 1.4426950408889634, _ROUND)
    twos = shifted - _ROUND
    rest = fma(twos, 2.12194440e-4, fma(twos, -0.693359375, x))  # ln 2 in two parts
    series = fma(rest, 1 / 5040, 1 / 720)
    series = fma(rest, fma(rest, fma(rest, series, 1 / 120), 1 / 24), 1 / 6)
    series = fma(rest, fma(rest, fma(rest, series, 0.5), 1.0), 1.0)
    return series * _low_bits_as_exponent(shifted) * 2.0**-32


@helper
def tanh(x: Any) -> Any:
    doubled = 0.0 - maximum(-30.0, x * -2.0)
    return 1.0 - 2.0 / (exp(doubled) + 1.0)
