"""The 8 by 8 Lagrange stencil as vector instructions, callable from compiled code.

Numba leaves loops this short as scalar code, which makes a sweep several times slower. A patch starts at
`table[corner]`, its rows are `line` apart, and the point lies (3 + y, 3 + x) entries into it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH = 8
_NODES = np.arange(WIDTH) - 3.0
# [power, node]: each node's weight as a polynomial in the fraction, from the highest power down.
POLYNOMIALS = np.array(
    [np.poly(_NODES[node != _NODES]) / np.prod(node - _NODES[node != _NODES]) for node in _NODES]
).T.copy()
_ROW = ir.VectorType(ir.DoubleType(), WIDTH)
_intrinsic: Any = intrinsic  # callers leave out the first argument, which Numba's annotations do not know


@_intrinsic
def read_patch(typing: Any, table: Any, corner: Any, line: Any, y: Any, x: Any) -> Any:
    """The value interpolated at the point."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = ir.Constant(_ROW, [0.0] * WIDTH)
        for row, weight in _rows(context, builder, signature, arguments):
            total = _multiply_add(builder, weight, builder.load(row, align=8), total)
        total = builder.fmul(total, _weights(builder, arguments[4]))
        for half in (4, 2, 1):
            total = builder.fadd(total, _shuffled(builder, total, [lane ^ half for lane in range(WIDTH)]))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(table, corner, line, y, x), generate


@_intrinsic
def add_patch(typing: Any, table: Any, corner: Any, line: Any, y: Any, x: Any, mass: Any) -> Any:
    """Share out a mass at the point over the patch, with the weights that `read_patch` uses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        across = builder.fmul(_weights(builder, arguments[4]), _repeated(builder, arguments[5]))
        for row, weight in _rows(context, builder, signature, arguments):
            builder.store(_multiply_add(builder, weight, across, builder.load(row, align=8)), row, align=8)
        return context.get_dummy_value()

    return types.void(table, corner, line, y, x, mass), generate


def _rows(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[tuple[Any, Any]]:
    """A pointer to each row of the patch, and the row's weight in every lane."""
    table, at, line, y = arguments[:4]
    data, down = context.make_array(signature.args[0])(context, builder, table).data, _weights(builder, y)
    for row in range(WIDTH):
        pointer = builder.bitcast(builder.gep(data, [at]), _ROW.as_pointer())
        yield pointer, _shuffled(builder, down, [row] * WIDTH)
        at = builder.add(at, line)


def _weights(builder: Any, fraction: Any) -> Any:
    weights, *lower = (ir.Constant(_ROW, row) for row in POLYNOMIALS.tolist())
    fraction = _repeated(builder, fraction)
    for coefficients in lower:
        weights = _multiply_add(builder, weights, fraction, coefficients)
    return weights


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_ROW, ir.Undefined), number, ir.IntType(32)(0))
    return _shuffled(builder, first, [0] * WIDTH)


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), lanes))
