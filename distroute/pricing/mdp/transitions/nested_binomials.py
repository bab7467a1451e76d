"""Expectations over a day's route counts, on a grid of shares.

A multinomial draw is a chain of binomial ones: the first route against the rest, then the second, and so on.
Each binomial is an axis of the grid, with its probability written sin(a / 2) ** 2 and `a` evenly spaced.
"""

from copy import copy
from dataclasses import dataclass, replace
from math import ceil, sqrt
from typing import NamedTuple, Self

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import gammaln

from distroute.arrays import Floats, Ints, offsets
from distroute.compiler import njit
from distroute.executor import blocks_of
from distroute.pricing.mdp.states import counts_up_to
from distroute.pricing.problem import Pair

MARGIN = 3  # grid points beyond each end, for the stencil
_BANDS = 12
_POINTS_A_TILE = 64
_FEWEST_TILED_TRIALS = 180


def axis_steps(pairs: tuple[Pair, ...], fineness: float = 1.0) -> tuple[int, ...]:
    """The steps from share 0 to share 1, on each axis: a number that suits the cosine transform."""
    least = (ceil(6 * np.pi * sqrt(n) * fineness) for n, routes in pairs for _ in routes[1:])
    return tuple(next_fast_len(count, real=True) for count in least)


class _Tile(NamedTuple):
    """The binomial distributions at some grid points, over the counts that are not negligible there."""

    points: slice
    counts: slice
    mass: Floats


@dataclass(frozen=True, eq=False)
class _Band:
    """Runs with nearly the same number of trials. Raised to `top` trials, they share matrix products."""

    runs: Ints | slice
    start: Ints
    trials: Ints
    top: int
    tiles: list[_Tile]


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
                trials = trials.repeat(trials + 1) - counts_up_to(trials)
                self._lengths.append(len(trials))

    def within(self, windows: list[slice]) -> Self:
        """The same map onto a part of the grid."""
        part = copy(self)
        part.shape = tuple(window.stop - window.start for window in windows)
        part._axes = [
            [replace(band, tiles=_cropped(band.tiles, window)) for band in bands]
            for bands, window in zip(self._axes, windows, strict=True)
        ]
        return part

    def tabulate(self, values: Floats) -> Floats:
        partial = np.ascontiguousarray(values).reshape(1, -1)
        for axis in reversed(range(len(self.shape))):
            result = np.empty((self.shape[axis], len(partial), self._lengths[axis]))
            for band in self._axes[axis]:
                raised = _elevate(partial, band.start, band.trials, band.top).T
                for points, counts, mass in band.tiles:
                    result[points, :, band.runs] = (mass @ raised[counts]).reshape(
                        len(mass), len(partial), -1
                    )
            partial = result.reshape(-1, self._lengths[axis])
        return partial.reshape(self.shape)

    def distribute(self, weights: Floats) -> Floats:
        """The distribution of the day that is drawn at the grid points, mixed by `weights`."""
        for axis, bands in enumerate(self._axes):
            weights = weights.reshape(self.shape[axis], -1, self._lengths[axis])
            result = np.empty((weights.shape[1], self._lengths[axis + 1]))
            for band in bands:
                raised = np.zeros((len(result) * len(band.start), band.top + 1))
                for points, counts, mass in band.tiles:
                    raised[:, counts] += weights[points, :, band.runs].reshape(len(mass), -1).T @ mass
                _lower(raised, band.start, band.trials, result)
            weights = result
        return weights.ravel()


def _bands(trials: Ints, steps: int) -> list[_Band]:
    start, most = offsets(trials + 1), int(trials.max())
    width = max(most // _BANDS, 20)
    level, bands = (most - trials) // width, []
    for index in np.unique(level).tolist():
        runs = np.flatnonzero(level == index)
        where = slice(runs[0], runs[-1] + 1) if runs[-1] - runs[0] < len(runs) else runs
        top = most - index * width
        bands.append(_Band(where, start[runs], trials[runs], top, _tiles(top, steps)))
    return bands


def _tiles(trials: int, steps: int) -> list[_Tile]:
    half = np.arange(-MARGIN, steps + MARGIN + 1)[:, None] * np.pi / (2 * steps)
    factorial = gammaln(np.arange(trials + 1) + 1)
    log_ways, tiles = factorial[-1] - factorial - factorial[::-1], []
    for points in blocks_of(len(half), _POINTS_A_TILE if trials >= _FEWEST_TILED_TRIALS else len(half)):
        hit, miss = np.maximum([np.sin(half[points]) ** 2, np.cos(half[points]) ** 2], 1e-300)
        reach = 9 * np.sqrt(trials * hit * miss) + 20  # all but 1e-18 of the mass
        counts = slice(
            max(int((trials * hit - reach).min()), 0), min(int((trials * hit + reach).max()), trials) + 1
        )
        hits = np.arange(counts.start, counts.stop)
        mass = np.exp(
            np.maximum(log_ways[counts] + hits * np.log(hit) + (trials - hits) * np.log(miss), -100)
        )
        tiles.append(_Tile(points, counts, mass / mass.sum(axis=1, keepdims=True)))
    return tiles


def _cropped(tiles: list[_Tile], window: slice) -> list[_Tile]:
    kept = []
    for points, counts, mass in tiles:
        first, end = max(points.start, window.start), min(points.stop, window.stop)
        if first < end:
            rows = mass[first - points.start : end - points.start]
            kept.append(_Tile(slice(first - window.start, end - window.start), counts, rows))
    return kept


@njit(cache=True, error_model="numpy", nogil=True)
def _elevate(values: Floats, start: Ints, trials: Ints, top: int) -> Floats:
    """Each run of each row, rewritten for `top` trials with the same binomial expectation."""
    raised = np.empty((len(values) * len(start), top + 1))
    old, new = np.empty(top + 1), np.empty(top + 1)
    for index in range(len(raised)):
        row, run = divmod(index, len(start))
        _copy(values[row, start[run] :], old, trials[run] + 1)
        for count in range(trials[run] + 1, top + 1):
            _add_trial(old, new, count)
            old, new = new, old
        _copy(old, raised[index], top + 1)
    return raised


@njit(cache=True, error_model="numpy", nogil=True)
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


@njit(cache=True, error_model="numpy")
def _add_trial(old: Floats, new: Floats, count: int) -> None:
    new[0], new[count], step = old[0], old[count - 1], 1.0 / count
    before, same, target = old[: count - 1], old[1:count], new[1:count]
    for k in range(len(target)):
        target[k] = same[k] + (k + 1) * step * (before[k] - same[k])


@njit(cache=True)
def _copy(source: Floats, target: Floats, count: int) -> None:
    """Slice assignment would take Numba seconds to compile."""
    for k in range(count):
        target[k] = source[k]
