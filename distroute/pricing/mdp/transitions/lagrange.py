"""Eight-point Lagrange interpolation in a table of up to three axes, and its transpose."""

from typing import Any

import numpy as np

from distroute.arrays import Floats
from distroute.compiler import njit
from distroute.numerics.simd import (
    WIDTH,
    broadcast,
    element,
    load,
    load_from,
    multiply_add,
    store_from,
    vector_sum,
)

_NODES = np.arange(WIDTH) - 3.0
# [power, node]: each node's weight as a polynomial in the fraction, from the highest power down.
_POLYNOMIALS = np.array(
    [np.poly(_NODES[node != _NODES]) / np.prod(node - _NODES[node != _NODES]) for node in _NODES]
).T.copy()


def interpolate(table: Floats, positions: Floats) -> Floats:
    """`positions` is (axes, points), in steps from the fourth entry and below the fourth from last."""
    entries = table.ravel()
    entries.flags.writeable = False  # as it reaches workers, so that Numba compiles once
    return _gather(entries, positions, *_strides(table.shape))


def interpolate_transposed(mass: Floats, positions: Floats, shape: tuple[int, ...]) -> Floats:
    """Share out each point's mass over the table, with the weights that `interpolate` uses."""
    table = np.zeros(shape)
    _scatter(table.ravel(), positions, *_strides(shape), mass)
    return table


def _strides(shape: tuple[int, ...]) -> tuple[int, int]:
    """Of a plane and of a line; 0 for an axis that the table lacks."""
    line = shape[-1] if len(shape) > 1 else 0
    return line * shape[1] if len(shape) > 2 else 0, line


@njit(inline="always")
def _weights(position: float) -> Any:
    """Of the eight nodes around a position, as a vector."""
    weights, fraction = load(_POLYNOMIALS, 0), broadcast(position - np.floor(position))
    for power in range(1, WIDTH):
        weights = multiply_add(weights, fraction, load(_POLYNOMIALS, power))
    return weights


@njit(inline="always")
def _weighted_rows(table: Floats, corner: int, line: int, weights: Any) -> Any:
    total = broadcast(0.0)
    for row in range(WIDTH):
        total = multiply_add(broadcast(element(weights, row)), load_from(table, corner + row * line), total)
    return total


@njit(cache=True, error_model="numpy", nogil=True)
def _gather(table: Floats, positions: Floats, plane: int, line: int) -> Floats:
    values = np.zeros(positions.shape[1])
    z, y, x = positions[0], positions[max(len(positions) - 2, 0)], positions[-1]
    for point in range(len(values)):
        corner = int(z[point]) * plane + int(y[point]) * line + int(x[point])
        down = _weights(y[point])
        if plane:
            deep, total = _weights(z[point]), broadcast(0.0)
            for layer in range(WIDTH):
                rows = _weighted_rows(table, corner + layer * plane, line, down)
                total = multiply_add(broadcast(element(deep, layer)), rows, total)
        else:
            total = _weighted_rows(table, corner, line, down)
        values[point] = vector_sum(total * _weights(x[point]))
    return values


@njit(cache=True, error_model="numpy", nogil=True)
def _scatter(table: Floats, positions: Floats, plane: int, line: int, mass: Floats) -> None:
    z, y, x = positions[0], positions[max(len(positions) - 2, 0)], positions[-1]
    for point in range(len(mass)):
        corner = int(z[point]) * plane + int(y[point]) * line + int(x[point])
        deep, down = _weights(z[point]) if plane else broadcast(1.0), _weights(y[point])
        for layer in range(WIDTH if plane else 1):
            across = _weights(x[point]) * broadcast(element(deep, layer) * mass[point])
            for row in range(WIDTH):
                at = corner + layer * plane + row * line
                store_from(
                    table, at, multiply_add(broadcast(element(down, row)), across, load_from(table, at))
                )
