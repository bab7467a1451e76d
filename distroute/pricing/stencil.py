"""Eight-point Lagrange interpolation in a table of up to three axes, and its transpose."""

from typing import Any

import numpy as np
from numba import njit

from distroute.arrays import Floats
from distroute.pricing.lanes import WIDTH, add_patch, read_patch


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


@njit(cache=True, fastmath=True, forceinline=True)
def _stencil(place: float) -> Any:
    """The first of the eight nodes around a place, and their weights."""
    first = int(place)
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
def _gather(table: Floats, places: Floats, plane: int, line: int) -> Floats:
    values = np.zeros(places.shape[1])
    for point in range(len(values)):
        row, down = _stencil(places[-2, point] if line else 0.0)
        column, across = _stencil(places[-1, point])
        if not plane:
            values[point] = read_patch(table, row * line + column, line, down, across)
            continue
        layer, deep = _stencil(places[0, point])
        for i in range(WIDTH):
            corner = (layer + i) * plane + row * line + column
            values[point] += deep[i] * read_patch(table, corner, line, down, across)
    return values


@njit(cache=True, fastmath=True)
def _scatter(table: Floats, places: Floats, plane: int, line: int, weights: Floats) -> None:
    for point in range(len(weights)):
        if abs(weights[point]) < 1e-24:  # most of a large chain's states, for a distribution
            continue
        row, down = _stencil(places[-2, point] if line else 0.0)
        column, across = _stencil(places[-1, point])
        if not plane:
            add_patch(table, row * line + column, line, down, across, weights[point])
            continue
        layer, deep = _stencil(places[0, point])
        for i in range(WIDTH):
            corner = (layer + i) * plane + row * line + column
            add_patch(table, corner, line, down, across, deep[i] * weights[point])
