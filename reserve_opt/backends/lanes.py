"""Explicit SIMD for the CPU kernels: a vector of float32 values that Numba uses like a number.

Numba vectorizes only simple loops, and silently stops when a loop changes. This type is an LLVM
vector, so the kernels always use the processor's vector instructions, whatever their width. A
kernel gets one from `load` or `splat`, and computes with + − * / and the functions here. Each lane
(element) is computed alone, so a result never depends on its neighbours in a batch.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from reserve_opt.arrays import Floats

LANES = 16  # 64 bytes: one cache line, and the widest vector register (AVX-512).

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)  # LLVM may fuse a multiplication and an addition.


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{LANES}")


_lanes = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())


def _is_buffer(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.float32 and kind.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return `array.flat[index : index + LANES]` as a vector, without checking the bounds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(address, align=4, typ=_VECTOR)

    return (_lanes(array, index), emit) if _is_buffer(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Set `array.flat[index : index + LANES]` to a vector, without checking the bounds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, _lanes), emit) if _is_buffer(array) else None


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """Return one element of a vector."""
    return types.float32(_lanes, index), lambda _, builder, __, args: builder.extract_element(*args)


def _unary(build: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return build(builder, _as_vector(context, builder, arguments[0], value))

        return _lanes(value), emit

    return apply


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return build(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

        return _lanes(left, right), emit

    return apply


def _llvm_function(name: str) -> Any:
    def build(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, [value])

    return _unary(build)


splat = _unary(lambda _, value: value)  # One number in every lane.
sqrt = _llvm_function("sqrt")
absolute = _llvm_function("fabs")
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))

# The first where it is above the second, and else 0.
zero_unless_above = _binary(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, _VECTOR(None))
)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes, added in the same order on every processor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (sums,) = arguments
        distance = LANES // 2
        while distance:
            partners = ir.VectorType(_INDEX, LANES)([i ^ distance for i in range(LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
            distance //= 2
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(_lanes), emit


def _define_operator(instruction: str, *functions: Callable[[Any, Any], Any]) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba demands that this signature and the lambda's be identical, annotations included.
        return (lambda left, right: apply(left, right)) if _lanes in (left, right) else None

    for function in functions:
        overload(function)(choose)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


def aligned_zeros(rows: int, length: int) -> Floats:
    """Return float32 zeros whose rows start on cache lines. `length` is a multiple of `LANES`."""
    memory = np.zeros(rows * length + LANES, np.float32)
    skip = -(memory.ctypes.data // 4) % LANES
    return memory[skip : skip + rows * length].reshape(rows, length)
