"""Eight-point Lagrange interpolation in a table of up to three axes, and its transpose."""

import numpy as np
from numba import njit

from distroute.arrays import Floats
from distroute.pricing.lanes import POLYNOMIALS, WIDTH, add_patch, read_patch


def interpolate(table: Floats, places: Floats) -> Floats:
    """`places` is (axes, points), in steps from the table's fourth entry and below its fourth from last."""
    return _gather(_read_only(table.ravel()), places, *_strides(table.shape))


def spread(weights: Floats, places: Floats, shape: tuple[int, ...]) -> Floats:
    table = np.zeros(shape)
    _scatter(table.ravel(), places, *_strides(shape), weights)
    return table


def _read_only(array: Floats) -> Floats:
    """Tables reach workers read-only; with one type, Numba compiles once."""
    array.flags.writeable = False
    return array


def _strides(shape: tuple[int, ...]) -> tuple[int, int]:
    """Of a plane and of a line; 0 for an axis that the table lacks."""
    line = shape[-1] if len(shape) > 1 else 0
    return line * shape[1] if len(shape) > 2 else 0, line


@njit(cache=True, error_model="numpy", nogil=True)
def _gather(table: Floats, places: Floats, plane: int, line: int) -> Floats:
    values = np.zeros(places.shape[1])
    layers, rows, columns = places[0], places[max(len(places) - 2, 0)], places[-1]
    for point in range(len(values)):
        z, y, x = layers[point], rows[point], columns[point]
        corner = int(z) * plane + int(y) * line + int(x)
        z, y, x = z - np.floor(z), y - np.floor(y), x - np.floor(x)
        if plane:
            for layer in range(WIDTH):
                values[point] += _weight(layer, z) * read_patch(table, corner + layer * plane, line, y, x)
        else:
            values[point] = read_patch(table, corner, line, y, x)
    return values


@njit(cache=True, error_model="numpy", nogil=True)
def _scatter(table: Floats, places: Floats, plane: int, line: int, weights: Floats) -> None:
    layers, rows, columns = places[0], places[max(len(places) - 2, 0)], places[-1]
    for point in range(len(weights)):
        z, y, x = layers[point], rows[point], columns[point]
        corner = int(z) * plane + int(y) * line + int(x)
        z, y, x = z - np.floor(z), y - np.floor(y), x - np.floor(x)
        if plane:
            for layer in range(WIDTH):
                add_patch(table, corner + layer * plane, line, y, x, _weight(layer, z) * weights[point])
        else:
            add_patch(table, corner, line, y, x, weights[point])


@njit(cache=True, error_model="numpy")
def _weight(node: int, fraction: float) -> float:
    weight = 0.0
    for power in range(WIDTH):
        weight = weight * fraction + POLYNOMIALS[power, node]
    return weight
