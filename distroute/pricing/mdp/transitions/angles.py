"""Where route shares lie in a table whose axes are the angles of nested binomials."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from distroute.arrays import Floats
from distroute.compiler import njit
from distroute.pricing.problem import Pair

_TAN_EIGHTH = 2**0.5 - 1
_SERIES = Polynomial((-1.0) ** np.arange(24) / np.arange(1, 48, 2))
# arctan(z) / z in z * z, from the highest power down; good to rounding while |z| is at most tan(pi / 8).
_ARCTAN = tuple(
    _SERIES.convert([0, _TAN_EIGHTH**2], Chebyshev).truncate(12).convert(kind=Polynomial).coef[::-1]
)


def grid_positions(
    pairs: tuple[Pair, ...], steps: tuple[int, ...], shares: Floats, tilts: Floats | None = None
) -> Floats:
    """(axes, tilts * points), for (routes, points) shares under each column of (routes, tilts) factors."""
    roots = np.sqrt(shares, order="C")
    factors = np.ones((len(shares), 1)) if tilts is None else np.sqrt(tilts, order="C")
    positions, axis = np.empty((len(steps), factors.shape[1], roots.shape[1])), 0
    for _, routes in pairs:
        own = slice(axis, axis := axis + len(routes) - 1)
        scales = np.array(steps[own]) * (2 / np.pi * (1 - 1e-15))  # short of the last node, for the stencil
        _fill(roots, factors, np.array(routes), scales, positions[own])
    return positions.reshape(len(steps), -1)


@njit(cache=True, error_model="numpy", nogil=True)
def _fill(roots: Floats, factors: Floats, routes: np.ndarray, scales: Floats, positions: Floats) -> None:
    rest = np.empty(roots.shape[1])  # the root of the later routes' weight
    for tilt in range(factors.shape[1]):
        root, factor = roots[routes[-1]], factors[routes[-1], tilt]
        for point in range(len(rest)):
            rest[point] = factor * root[point]
        for axis in range(len(scales) - 1, -1, -1):
            root, factor = roots[routes[axis]], factors[routes[axis], tilt]
            scale, place = scales[axis], positions[axis, tilt]
            for point in range(len(rest)):
                place[point] = scale * angle(factor * root[point], rest[point])
            for point in range(len(rest) if axis else 0):
                rest[point] = np.sqrt((factor * root[point]) ** 2 + rest[point] ** 2)


@njit(cache=True, error_model="numpy")
def angle(y: float, x: float) -> float:
    """arctan2 in the first quadrant, without calls or branches so that a loop over it is vectorised."""
    low, high = min(x, y), max(x, y, 1e-300)
    wide = low > _TAN_EIGHTH * high
    z = (low - wide * high) / (high + wide * low)
    square, series = z * z, 0.0
    for coefficient in _ARCTAN:
        series = series * square + coefficient
    inner = z * series + wide * (np.pi / 4)
    return np.pi / 2 - inner if y > x else inner
