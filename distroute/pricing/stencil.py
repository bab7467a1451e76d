"""Eight-point Lagrange interpolation in a table of up to three axes, and its transpose."""

from typing import Any

import numpy as np
from numba import njit

from distroute.arrays import Floats

_WIDTH = 8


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


def _strides(shape: tuple[int, ...]) -> tuple[np.uint64, np.uint64]:
    """Of a plane and of a line; 0 for an axis that the table lacks. Unsigned, to spare Numba's sign test."""
    line = shape[-1] if len(shape) > 1 else 0
    return np.uint64(line * shape[1] if len(shape) > 2 else 0), np.uint64(line)


@njit(cache=True, fastmath=True)
def _stencil(place: float) -> Any:
    """The first of the eight nodes around a place, and their weights."""
    first = np.uint64(place)
    x = place - first
    a, b, c, d, e, f, g, h = x + 3, x + 2, x + 1, x, x - 1, x - 2, x - 3, x - 4
    ab, cd, ef, gh = a * b, c * d, e * f, g * h
    but_ab, but_cd, but_ef, but_gh = cd * (ef * gh), ab * (ef * gh), ab * cd * gh, ab * cd * ef
    return first, (
        b * but_ab / -5040,
        a * but_ab / 720,
        d * but_cd / -240,
        c * but_cd / 144,
        f * but_ef / -144,
        e * but_ef / 240,
        h * but_gh / -720,
        g * but_gh / 5040,
    )


@njit(cache=True, fastmath=True)
def _gather(table: Floats, places: Floats, plane: Any, line: Any) -> Floats:
    values = np.zeros(places.shape[1])
    for point in range(len(values)):
        layer, deep = _stencil(places[0, point] if plane else 0.0)
        row, down = _stencil(places[-2, point] if line else 0.0)
        column, across = _stencil(places[-1, point])
        for i in range(_WIDTH if plane else 1):
            corner, total = (layer + np.uint64(i)) * plane + row * line + column, 0.0
            for j in range(_WIDTH):
                at, part = corner + np.uint64(j) * line, 0.0
                for k in range(_WIDTH):
                    part += across[k] * table[at + np.uint64(k)]
                total += down[j] * part
            values[point] += deep[i] * total if plane else total
    return values


@njit(cache=True, fastmath=True)
def _scatter(table: Floats, places: Floats, plane: Any, line: Any, weights: Floats) -> None:
    for point in range(len(weights)):
        if abs(weights[point]) < 1e-24:  # most of a large chain's states, for a distribution
            continue
        layer, deep = _stencil(places[0, point] if plane else 0.0)
        row, down = _stencil(places[-2, point] if line else 0.0)
        column, across = _stencil(places[-1, point])
        for i in range(_WIDTH if plane else 1):
            corner = (layer + np.uint64(i)) * plane + row * line + column
            total = deep[i] * weights[point] if plane else weights[point]
            for j in range(_WIDTH):
                at, part = corner + np.uint64(j) * line, total * down[j]
                for k in range(_WIDTH):
                    table[at + np.uint64(k)] += across[k] * part
