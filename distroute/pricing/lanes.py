"""Vector instructions for an 8 by 8 patch of a flat table, callable from compiled code.

Numba leaves loops this short as scalar code, which makes a sweep several times slower.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH = 8
_ROW = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSED = ("contract",)


@intrinsic
def read_patch(typing: Any, table: Any, corner: Any, line: Any, down: Any, across: Any) -> Any:
    """The sum over j and k of down[j] * across[k] * table[corner + j * line + k]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = ir.Constant(_ROW, [0.0] * WIDTH)
        for row, weight in _rows(context, builder, signature, arguments):
            term = builder.fmul(weight, builder.load(row, align=8), flags=_FUSED)
            total = builder.fadd(total, term, flags=_FUSED)
        total = builder.fmul(total, _vector(builder, _items(builder, arguments[4])))
        parts = [builder.extract_element(total, ir.IntType(32)(k)) for k in range(WIDTH)]
        while len(parts) > 1:
            parts = [builder.fadd(a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    return types.float64(table, corner, line, down, across), generate


@intrinsic
def add_patch(typing: Any, table: Any, corner: Any, line: Any, down: Any, across: Any, scale: Any) -> Any:
    """table[corner + j * line + k] += scale * down[j] * across[k], for every j and k."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scaled = _vector(
            builder, [builder.fmul(arguments[5], each) for each in _items(builder, arguments[4])]
        )
        for row, weight in _rows(context, builder, signature, arguments):
            term = builder.fmul(weight, scaled, flags=_FUSED)
            builder.store(builder.fadd(builder.load(row, align=8), term, flags=_FUSED), row, align=8)
        return context.get_dummy_value()

    return types.void(table, corner, line, down, across, scale), generate


def _rows(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[tuple[Any, Any]]:
    """A pointer to each row of the patch, and the row's weight in every lane."""
    table, at, line, down = arguments[:4]
    data = context.make_array(signature.args[0])(context, builder, table).data
    for weight in _items(builder, down):
        yield builder.bitcast(builder.gep(data, [at]), _ROW.as_pointer()), _vector(builder, [weight] * WIDTH)
        at = builder.add(at, line)


def _items(builder: Any, weights: Any) -> list[Any]:
    return [builder.extract_value(weights, k) for k in range(WIDTH)]


def _vector(builder: Any, items: list[Any]) -> Any:
    vector = ir.Constant(_ROW, ir.Undefined)
    for k, item in enumerate(items):
        vector = builder.insert_element(vector, item, ir.IntType(32)(k))
    return vector
