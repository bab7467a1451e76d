"""Expectations over a day's route counts, on a grid of shares.

A multinomial draw is a chain of binomial ones: the first route against the rest, then the second, and so on.
Each binomial is an axis of the grid, with its probability written sin(a / 2) ** 2 and `a` evenly spaced.
"""

from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any

import numpy as np
from numba import njit
from scipy.sparse import csr_array
from scipy.special import gammaln

from distroute.arrays import Floats, Ints, offsets
from distroute.pricing.problem import Pair
from distroute.pricing.states import share_out

MARGIN = 3  # grid points beyond each end, for the stencil
_BANDS = 12
_MOST_DENSE_TRIALS = 3000


def axis_steps(pairs: tuple[Pair, ...], fineness: float = 1.0) -> tuple[int, ...]:
    """The steps from share 0 to share 1, on each axis."""
    return tuple(ceil(6 * np.pi * sqrt(n) * fineness) for n, routes in pairs for _ in routes[1:])


@dataclass(frozen=True, eq=False)
class _Band:
    """Runs with nearly the same number of trials. Raised to the greatest, they share one matrix product."""

    runs: Ints | slice
    start: Ints
    trials: Ints
    binomials: Any  # (grid points, most trials + 1)


class NestedBinomials:
    """The linear map from a value for each day to its expectation at each grid point, and its transpose.

    On an axis, a run is the consecutive days that agree on all earlier routes.
    """

    def __init__(self, pairs: tuple[Pair, ...], steps: tuple[int, ...]):
        self.shape = tuple(count + 2 * MARGIN + 1 for count in steps)
        self._axes: list[list[_Band]] = []
        self._lengths = [1]  # the runs of each axis, and last the days
        for travellers, routes in pairs:
            trials = np.full(self._lengths[-1], travellers, dtype=np.int32)
            for _ in routes[1:]:
                self._axes.append(_bands(trials, steps[len(self._axes)]))
                trials = trials.repeat(trials + 1) - share_out(trials)
                self._lengths.append(len(trials))

    def tabulate(self, values: Floats) -> Floats:
        partial = np.ascontiguousarray(values).reshape(1, -1)
        for axis in reversed(range(len(self.shape))):
            result = np.empty((self.shape[axis], len(partial), self._lengths[axis]))
            for band in self._axes[axis]:
                raised = _elevate(partial, band.start, band.trials, band.binomials.shape[1] - 1)
                result[:, :, band.runs] = (band.binomials @ raised.T).reshape(*result.shape[:2], -1)
            partial = result.reshape(-1, self._lengths[axis])
        return partial.reshape(self.shape)

    def distribute(self, weights: Floats) -> Floats:
        """The distribution of the day that is drawn at the grid points, mixed by `weights`."""
        for axis, bands in enumerate(self._axes):
            weights = weights.reshape(self.shape[axis], -1, self._lengths[axis])
            result = np.empty((weights.shape[1], self._lengths[axis + 1]))
            for band in bands:
                raised = weights[:, :, band.runs].reshape(self.shape[axis], -1).T @ band.binomials
                _lower(np.ascontiguousarray(raised), band.start, band.trials, result)
            weights = result
        return weights.ravel()


def _bands(trials: Ints, steps: int) -> list[_Band]:
    start, most = offsets(trials + 1), int(trials.max())
    width = max(most // _BANDS, 8)
    level, bands = (most - trials) // width, []
    for index in np.unique(level).tolist():
        runs = np.flatnonzero(level == index)
        where = slice(runs[0], runs[-1] + 1) if runs[-1] - runs[0] < len(runs) else runs
        bands.append(_Band(where, start[runs], trials[runs], _binomials(most - index * width, steps)))
    return bands


def _binomials(trials: int, steps: int) -> Any:
    """The binomial distribution at each grid point; sparse when it is long."""
    half = np.arange(-MARGIN, steps + MARGIN + 1)[:, None] * np.pi / (2 * steps)
    hit, miss = np.sin(half) ** 2, np.cos(half) ** 2
    width = min(trials + 1, 2 * ceil(4.6 * sqrt(trials)) + 20)  # all but 1e-18 of the mass
    hits = np.clip((trials * hit).astype(int) - width // 2, 0, trials + 1 - width) + np.arange(width)
    factorial = gammaln(np.arange(trials + 1) + 1)
    logs = factorial[trials] - factorial[hits] - factorial[trials - hits]
    logs += hits * np.log(np.maximum(hit, 1e-300)) + (trials - hits) * np.log(np.maximum(miss, 1e-300))
    mass = np.exp(np.maximum(logs, -100.0))
    mass /= mass.sum(axis=1, keepdims=True)
    if trials > _MOST_DENSE_TRIALS:
        return csr_array(
            (mass.ravel(), hits.ravel(), np.arange(len(hit) + 1) * width), (len(hit), trials + 1)
        )
    dense = np.zeros((len(hit), trials + 1))
    np.put_along_axis(dense, hits, mass, axis=1)
    return dense


@njit(cache=True, fastmath=True)
def _elevate(values: Floats, start: Ints, trials: Ints, top: int) -> Floats:
    """Each run of each row, rewritten for `top` trials with the same binomial expectation."""
    raised = np.empty((len(values) * len(start), top + 1))
    old, new = np.empty(top + 1), np.empty(top + 1)
    for index in range(len(raised)):
        row, run = divmod(index, len(start))
        _copy(values[row, start[run] :], old, trials[run] + 1)
        for count in range(trials[run] + 1, top + 1):
            new[0], new[count], step = old[0], old[count - 1], 1.0 / count
            for k in range(count - 1):
                new[k + 1] = old[k + 1] + (k + 1) * step * (old[k] - old[k + 1])
            old, new = new, old
        _copy(old, raised[index], top + 1)
    return raised


@njit(cache=True, fastmath=True)
def _lower(raised: Floats, start: Ints, trials: Ints, values: Floats) -> None:
    """The transpose of `_elevate`: drop one trial at random until each run has its own number."""
    top = raised.shape[1] - 1
    old, new = np.empty(top + 1), np.empty(top + 1)
    for index in range(len(raised)):
        row, run = divmod(index, len(start))
        _copy(raised[index], old, top + 1)
        for count in range(top, trials[run], -1):
            step = 1.0 / count
            for k in range(count):
                new[k] = old[k] + step * ((k + 1) * old[k + 1] - k * old[k])
            old, new = new, old
        _copy(old, values[row, start[run] :], trials[run] + 1)


@njit(cache=True)
def _copy(source: Floats, target: Floats, count: int) -> None:
    """Slice assignment would take Numba seconds to compile."""
    for k in range(count):
        target[k] = source[k]
