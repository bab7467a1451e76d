"""Eight numbers at once, such as one for each of eight users or destinations, for use inside Numba kernels.

Numba leaves a loop over eight lanes as scalar code, so these functions emit LLVM's vector type directly.
Lanes have +, -, * and /. An array of lanes comes from `lane_array`; `load` and `store` do not check the row.
Every operation is plain IEEE arithmetic in a fixed order, whatever vector unit the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from distroute.arrays import Floats

LANES = 8
_REALS, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_LN2_HIGH = 0.693145751953125  # few bits, so that its multiples are exact
_LN2_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2**52  # adding this leaves the nearest integer in the low bits
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_LEAST_EXPONENT = -700.0


def lane_array(rows: int, *, zeroed: bool = True) -> Floats:
    """(rows, LANES), with each row on one cache line."""
    raw = (np.zeros if zeroed else np.empty)((rows + 1) * LANES)
    skip = -raw.ctypes.data % (LANES * raw.itemsize) // raw.itemsize
    return raw[skip : skip + rows * LANES].reshape(rows, LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any):
        super().__init__(manager, kind, _REALS)


_LANES = _Lanes()
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _all(value: float, kind: Any = _REALS) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = builder.mul(arguments[1], arguments[1].type(LANES))
    return builder.bitcast(builder.gep(array.data, [offset]), _REALS.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """From the constant up. Pairing terms keeps the chain of dependent operations short."""
    terms = [_all(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [builder.fadd(a, builder.fmul(b, x)) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], builder.fmul(x, x)
    return terms[0]


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", right, left), right, left)


@_intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), build


@_intrinsic
def load_from(typing: Any, array: Any, first: Any) -> Any:
    """The entries `first` to `first + LANES` of a contiguous vector."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), _REALS.as_pointer()), align=8)

    return (_LANES(array, types.intp), build) if array.layout == "C" else None


@_intrinsic
def store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), build


@_intrinsic
def spread(typing: Any, number: Any) -> Any:
    """The number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(
            builder, builder.insert_element(_all(0.0), arguments[0], ir.IntType(32)(0)), [0] * LANES
        )

    return _LANES(types.float64), build


@_intrinsic
def total(typing: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for half in (4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, [i ^ half for i in range(LANES)]))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_LANES), build


@_intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, pair: _larger(builder, *pair)


@_intrinsic
def where_positive(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", arguments[0], _all(0.0)), *arguments[1:])

    return _LANES(_LANES, _LANES, _LANES), build


@_intrinsic
def exp_to_one(typing: Any, lanes: Any) -> Any:
    """exp(min(x, 0)), and 0 below -700: 2^n times Taylor's series of what is left of x."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = builder.select(builder.fcmp_ordered("<", arguments[0], _all(0.0)), arguments[0], _all(0.0))
        rounded = builder.fadd(builder.fmul(x, _all(1 / math.log(2))), _all(_ROUNDER))
        n, rest = builder.fsub(rounded, _all(_ROUNDER)), x
        for part in (_LN2_HIGH, _LN2_LOW):
            rest = builder.fsub(rest, builder.fmul(n, _all(part)))
        series = _polynomial(builder, [1 / math.factorial(k) for k in range(13)], rest)
        exponent = builder.add(builder.bitcast(rounded, _BITS), _all(_EXPONENT_BIAS, _BITS))
        power = builder.bitcast(builder.shl(exponent, _all(_MANTISSA_BITS, _BITS)), _REALS)
        kept = builder.fcmp_ordered(">", x, _all(_LEAST_EXPONENT))
        return builder.select(kept, builder.fmul(series, power), _all(0.0))

    return _LANES(_LANES), build


@_intrinsic
def log_from_one(typing: Any, lanes: Any) -> Any:
    """ln(max(x, 1)): with x = 2^n m and m near 1, n ln 2 plus the series of 2 artanh((m - 1) / (m + 1))."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, shift = _larger(builder, _all(1.0), arguments[0]), _all(_MANTISSA_BITS, _BITS)
        raised = builder.bitcast(builder.fmul(x, _all(math.sqrt(2))), _BITS)
        n = builder.sub(builder.lshr(raised, shift), _all(_EXPONENT_BIAS, _BITS))
        m = builder.bitcast(builder.sub(builder.bitcast(x, _BITS), builder.shl(n, shift)), _REALS)
        s = builder.fdiv(builder.fsub(m, _all(1.0)), builder.fadd(m, _all(1.0)))
        series = _polynomial(builder, [2 / (2 * k + 1) for k in range(11)], builder.fmul(s, s))
        return builder.fadd(
            builder.fmul(builder.sitofp(n, _REALS), _all(math.log(2))), builder.fmul(s, series)
        )

    return _LANES(_LANES), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return _LANES(_LANES, _LANES), lambda _, builder, __, pair: getattr(builder, instruction)(*pair)

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares this with the lambda
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
