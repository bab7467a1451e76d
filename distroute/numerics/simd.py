"""SIMD vectors of eight doubles, for use inside Numba kernels.

Numba leaves a loop this short as scalar code, so these functions emit LLVM's vector type directly.
Vectors have +, -, * and /. Nothing checks an index. Operations run in a fixed order with no fast-math flag,
and only `multiply_add` rounds differently from one processor to another.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, overload, register_model

from distroute.arrays import Floats

WIDTH = 8
_REALS, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_LN2_HIGH = 0.693145751953125  # few bits, so that its multiples are exact
_LN2_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2**52  # adding this leaves the nearest integer in the low bits
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_LEAST_EXPONENT = -700.0


def vector_array(rows: int, *, zeroed: bool = True) -> Floats:
    """(rows, WIDTH), with each row on one cache line."""
    raw = (np.zeros if zeroed else np.empty)((rows + 1) * WIDTH)
    skip = -raw.ctypes.data % (WIDTH * raw.itemsize) // raw.itemsize
    return raw[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any):
        super().__init__(manager, kind, _REALS)


_VECTOR = _Vector()
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _constant(value: float, kind: Any = _REALS) -> Any:
    return ir.Constant(kind, [value] * WIDTH)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, stride: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = builder.mul(arguments[1], arguments[1].type(stride))
    return builder.bitcast(builder.gep(array.data, [offset]), _REALS.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), order))


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """From the constant up. Pairing terms keeps the chain of dependent operations short."""
    terms = [_constant(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [builder.fadd(a, builder.fmul(b, x)) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], builder.fmul(x, x)
    return terms[0]


def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", right, left), right, left)


def _memory_access(stride: int) -> tuple[Any, Any]:
    @_intrinsic
    def read(typing: Any, array: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_pointer(context, builder, signature, arguments, stride), align=8)

        return (_VECTOR(array, types.intp), build) if array.layout == "C" else None

    @_intrinsic
    def write(typing: Any, array: Any, index: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            builder.store(arguments[2], _pointer(context, builder, signature, arguments, stride), align=8)
            return context.get_dummy_value()

        return (types.none(array, types.intp, _VECTOR), build) if array.layout == "C" else None

    return read, write


load, store = _memory_access(WIDTH)  # a row of a `vector_array`
load_from, store_from = _memory_access(1)  # eight entries of a flat array, from any index on


@_intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """left * right + addend, rounded once where the processor has a fused instruction."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_REALS, [_REALS] * 3)
        return builder.call(get_or_insert_function(builder.module, kind, "llvm.fmuladd.v8f64"), arguments)

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), build


@_intrinsic
def element(typing: Any, vector: Any, index: Any) -> Any:
    return types.float64(_VECTOR, types.intp), lambda _, builder, __, pair: builder.extract_element(*pair)


@_intrinsic
def broadcast(typing: Any, number: Any) -> Any:
    """The number in every element."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(
            builder, builder.insert_element(_constant(0.0), arguments[0], ir.IntType(32)(0)), [0] * WIDTH
        )

    return _VECTOR(types.float64), build


@_intrinsic
def vector_sum(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for half in (4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, [i ^ half for i in range(WIDTH)]))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_VECTOR), build


@_intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR), lambda _, builder, __, pair: _maximum(builder, *pair)


@_intrinsic
def where_positive(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", arguments[0], _constant(0.0)), *arguments[1:])

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), build


@_intrinsic
def exp_nonpositive(typing: Any, vector: Any) -> Any:
    """exp(min(x, 0)), and 0 below -700: 2^n times Taylor's series of what is left of x."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = builder.select(
            builder.fcmp_ordered("<", arguments[0], _constant(0.0)), arguments[0], _constant(0.0)
        )
        rounded = builder.fadd(builder.fmul(x, _constant(1 / math.log(2))), _constant(_ROUNDER))
        n, rest = builder.fsub(rounded, _constant(_ROUNDER)), x
        for part in (_LN2_HIGH, _LN2_LOW):
            rest = builder.fsub(rest, builder.fmul(n, _constant(part)))
        series = _polynomial(builder, [1 / math.factorial(k) for k in range(13)], rest)
        exponent = builder.add(builder.bitcast(rounded, _BITS), _constant(_EXPONENT_BIAS, _BITS))
        power = builder.bitcast(builder.shl(exponent, _constant(_MANTISSA_BITS, _BITS)), _REALS)
        kept = builder.fcmp_ordered(">", x, _constant(_LEAST_EXPONENT))
        return builder.select(kept, builder.fmul(series, power), _constant(0.0))

    return _VECTOR(_VECTOR), build


@_intrinsic
def log_at_least_one(typing: Any, vector: Any) -> Any:
    """ln(max(x, 1)): with x = 2^n m and m near 1, n ln 2 plus the series of 2 artanh((m - 1) / (m + 1))."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, shift = _maximum(builder, _constant(1.0), arguments[0]), _constant(_MANTISSA_BITS, _BITS)
        raised = builder.bitcast(builder.fmul(x, _constant(math.sqrt(2))), _BITS)
        n = builder.sub(builder.lshr(raised, shift), _constant(_EXPONENT_BIAS, _BITS))
        m = builder.bitcast(builder.sub(builder.bitcast(x, _BITS), builder.shl(n, shift)), _REALS)
        s = builder.fdiv(builder.fsub(m, _constant(1.0)), builder.fadd(m, _constant(1.0)))
        series = _polynomial(builder, [2 / (2 * k + 1) for k in range(11)], builder.fmul(s, s))
        return builder.fadd(
            builder.fmul(builder.sitofp(n, _REALS), _constant(math.log(2))), builder.fmul(s, series)
        )

    return _VECTOR(_VECTOR), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return _VECTOR(_VECTOR, _VECTOR), lambda _, builder, __, pair: getattr(builder, instruction)(*pair)

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares this with the lambda
        return (lambda left, right: apply(left, right)) if left == right == _VECTOR else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
