"""Matrices like a nested logit's Jacobian: a diagonal, less rank ones for the slots and overall.

For (routes, slots) weights w, with the w-weighted means of v in each slot and over all,

    N v = w (v - (1 - nesting) slot mean - nesting overall mean)

moves no flow into or out of the pair. N0 lacks the last term, and is positive definite. All that is done with
them here takes time linear in the alternatives. Arrays are (..., routes, slots).
"""

import numpy as np

from distroute.arrays import Floats
from distroute.compiler import njit

_TINY = 1e-250  # added to weights, so that an empty slot has a mean
_RIDGE = 1e-9  # makes N regular


def product(weight: Floats, values: Floats, nesting: float, *, conserves: bool = True) -> Floats:
    """N v, or N0 v unless it `conserves`."""
    found = _product(_rows(weight), _rows(values), 1.0 - nesting, float(nesting * conserves))
    return found.reshape(weight.shape)


def diagonal(weight: Floats, nesting: float) -> Floats:
    """That of N0."""
    return weight * (1 - (1 - nesting) * weight / (weight.sum(axis=-2, keepdims=True) + _TINY))


def solve(weight: Floats, right: Floats, nesting: float) -> Floats:
    """The v with N0 v = right. Where `right` sums to 0 it also has N v = right."""
    weight = weight + _TINY
    in_slot = right.sum(axis=-2, keepdims=True) / weight.sum(axis=-2, keepdims=True)
    return right / weight + (1 / nesting - 1) * in_slot


def minimise_above(weight: Floats, gradient: Floats, lower: Floats, nesting: float) -> Floats:
    """The minimiser of gradient . v + v . N v / 2 over v >= lower."""
    return _minimise_above(_rows(weight), _rows(gradient), _rows(lower), float(nesting)).reshape(weight.shape)


def _rows(values: Floats) -> Floats:
    """Numba compiles a kernel anew for each layout, and for read-only arrays."""
    return np.require(values, float, ["C", "W"]).reshape(-1, *values.shape[-2:])


@njit(cache=True, error_model="numpy", nogil=True)
def _product(weight: Floats, values: Floats, of_slot: float, of_all: float) -> Floats:
    rows, routes, slots = weight.shape
    out = np.empty_like(weight)
    size = np.empty(slots)
    moment = np.empty(slots)
    for row in range(rows):
        for k in range(slots):
            size[k] = _TINY
            moment[k] = 0.0
        for p in range(routes):
            for k in range(slots):
                size[k] += weight[row, p, k]
                moment[k] += weight[row, p, k] * values[row, p, k]
        overall = of_all * moment.sum() / size.sum()
        for k in range(slots):
            moment[k] = of_slot * moment[k] / size[k] + overall
        for p in range(routes):
            for k in range(slots):
                out[row, p, k] = weight[row, p, k] * (values[row, p, k] - moment[k])
    return out


@njit(cache=True, error_model="numpy", nogil=True)
def _minimise_above(weight: Floats, gradient: Floats, lower: Floats, nesting: float) -> Floats:
    """N has no positive entry off its diagonal. So, from all entries at their bounds, one that has left its
    bound never returns to it (Chandrasekaran, 1970). A free entry is the means, less gradient / weight.
    """
    rows, routes, slots = weight.shape
    v = lower.copy()
    free = np.zeros(weight.shape, dtype=np.bool_)
    constant = np.empty(slots)
    slope = np.empty(slots)
    shrink = 1 / (1 + _RIDGE)
    for row in range(rows):
        has_grown = True
        while has_grown:
            # Each slot's mean is constant + slope * the overall mean.
            moment = rest = 0.0
            for k in range(slots):
                size = free_size = given = 0.0
                for p in range(routes):
                    own = weight[row, p, k] + _TINY
                    size += own
                    free_size += shrink * own * free[row, p, k]
                    given += -shrink * gradient[row, p, k] if free[row, p, k] else own * lower[row, p, k]
                pivot = size - (1 - nesting) * free_size
                constant[k] = given / pivot
                slope[k] = nesting * free_size / pivot
                moment += size * constant[k]
                rest += size * (1 - slope[k])
            overall = moment / rest
            has_grown = False
            for k in range(slots):
                mean = (1 - nesting) * (constant[k] + slope[k] * overall) + nesting * overall
                for p in range(routes):
                    wanted = shrink * (mean - gradient[row, p, k] / (weight[row, p, k] + _TINY))
                    if wanted > lower[row, p, k] and not free[row, p, k]:
                        free[row, p, k] = has_grown = True
                    v[row, p, k] = max(wanted, lower[row, p, k])
    return v
