"""The mass in each cell of the normal law that stands in for a pair's multinomial draw."""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from distroute.arrays import Floats, Ints
from distroute.compiler import njit
from distroute.pricing.mdp.states import cell_numbers, cells

POINTS = 2**12
_REACH = 8.3  # standard deviations, beyond which a tail is lost in rounding


def cell_masses(travellers: int, delta: int, shares: Floats) -> Floats:
    """(points, cells), each row rescaled to 1. Exact up to three routes, quasi-Monte Carlo beyond."""
    routes = len(shares)
    if routes == 1 or delta == 1:
        return np.ones((shares.shape[1], 1))
    shares = np.maximum(shares, 1e-12)  # keeps the law from collapsing to a line
    shares = shares / shares.sum(axis=0)
    if routes > 3:
        numbers = _numbers(delta, routes)
        mass = np.zeros((shares.shape[1], numbers.max() + 1))
        _count_points(np.ascontiguousarray(shares.T), travellers, delta, _normals(routes), numbers, mass)
    else:
        others = np.array([np.delete(shares, route, axis=0).sum(axis=0) for route in range(routes)])
        edges = np.arange(delta + 1) / delta - shares[..., None]
        scores = edges / np.sqrt(shares * others / travellers)[..., None]  # (routes, points, edges)
        mass = np.diff(ndtr(scores[0])) if routes == 2 else _triangles(scores, shares, others)
        mass[mass < 1e-15] = 0.0
    return mass / mass.sum(axis=1, keepdims=True)


def _triangles(scores: Floats, shares: Floats, others: Floats) -> Floats:
    """By inclusion and exclusion over a triangle's three sides, all three of which no point can cross.

    An upright cell has every flow above its lower edge, an inverted one every flow below its upper edge.
    """
    delta = scores.shape[2] - 1
    intervals = cells(delta, 3)
    inverted = intervals.sum(axis=0) == delta - 2
    sides = intervals + inverted
    scores = np.where(scores == 0, 1e-100, scores)
    tail = ndtr(-np.abs(scores))
    first, second = np.nonzero(np.add.outer(np.arange(delta + 1), np.arange(delta + 1)) <= delta)
    corner = np.zeros((delta + 1, delta + 1), dtype=int)
    corner[first, second] = np.arange(len(first))
    mass = np.ones((scores.shape[1], len(inverted)))
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        scale = np.sqrt(others[i] * others[j])[:, None]
        rho, root = -np.sqrt(shares[i] * shares[j])[:, None] / scale, np.sqrt(shares[k])[:, None] / scale
        x, y = scores[i][:, first], scores[j][:, second]
        # Owen's formula for the chance that both flows are below their edges, less half of each one's own.
        both = -0.5 * ((x < 0) != (y < 0))
        both -= _owen(x, (y - rho * x) / root, tail[i][:, first])
        both -= _owen(y, (x - rho * y) / root, tail[j][:, second])
        mass += both[:, corner[sides[i], sides[j]]]
    # The chances of crossing a single side cancel against the halves left out, for either kind of cell.
    return mass


def _owen(h: Floats, along: Floats, tail: Floats) -> Floats:
    """Owen's T(h, along / h), which far from the mean is half the normal tail beyond h."""
    value = np.copysign(tail / 2, h * along)
    near = h * h + along * along < _REACH**2
    value[near] = owens_t(h[near], along[near] / h[near])
    return value


@cache
def _numbers(delta: int, routes: int) -> Ints:
    return cell_numbers(delta, routes).ravel()


@cache
def _normals(routes: int) -> Floats:
    """(routes - 1, points): fixed, evenly spread standard normal points."""
    from scipy.stats.qmc import Sobol

    return np.ascontiguousarray(ndtri(Sobol(routes - 1, rng=0).random(POINTS) + 2.0**-31).T)


@njit(cache=True, error_model="numpy")
def _count_points(
    shares: Floats, travellers: int, delta: int, normals: Floats, numbers: Ints, mass: Floats
) -> None:
    """Draw route after route, each given those before, and count the points in each cell."""
    points = normals.shape[1]
    left, box = np.empty(points), np.empty(points)  # flows are in intervals, so they add up to delta
    for row in range(len(shares)):
        for point in range(points):
            left[point], box[point] = delta, 0.0
        for route in range(len(normals) + 1):
            own, rest = shares[row, route], 0.0
            for later in range(route + 1, len(normals) + 1):
                rest += shares[row, later]
            part = own / (own + rest)
            deviation = delta * np.sqrt(part * rest / travellers)
            noise = normals[min(route, len(normals) - 1)]
            for point in range(points):
                flow = left[point] * part + deviation * noise[point]
                left[point] -= flow
                box[point] = box[point] * delta + (np.floor(flow) if flow >= 0 else -1e18)
        for point in range(points):
            if 0 <= box[point] < len(numbers) and numbers[int(box[point])] >= 0:
                mass[row, numbers[int(box[point])]] += 1
        # With many nearly empty routes every point may stray outside, so the mean's own cell gets a trace.
        home = 0
        for route in range(len(normals) + 1):
            home = home * delta + int(shares[row, route] * delta * (1 - 1e-13))
        if numbers[home] >= 0:
            mass[row, numbers[home]] += 1e-6
