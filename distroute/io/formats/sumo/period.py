"""When the cars leave: their share in a span of time, and the period to which capacities refer."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.io.formats.sumo.departures import Departures

_HOUR = 3600.0
_LEAST_PERIOD = 300.0  # over less than a few signal cycles, a capacity means nothing
_CHANGE_PENALTY = 6.0  # in log-likelihood; chance alone makes a change of rate in few scenarios
_MOST_CUTS = 1500
_PARTS = 50  # of a block, at which the rate is taken
_THIN = 0.1  # of the mean rate, below which cars may be strays
_STRAY_SHARE = 0.02
_STRAY_CARS = 3.0


class Period(NamedTuple):
    seconds: float
    begin: float  # of the time in which all but the strays leave
    end: float
    strays: float  # cars


class Profile:
    """The departures of some vehicles. Without any, they are even over the hour from `start`."""

    def __init__(self, departures: Iterable[tuple[Departures, float]], start: float):
        """Each of `departures` comes with a factor on its number."""
        rows = [(own.begin, own.end, own.number * factor) for own, factor in departures]
        rows = [row for row in rows if row[2] and not math.isnan(row[0])]
        self._begin, self._end, self._count = np.array(rows or [(start, start + _HOUR, 1.0)]).T
        self._times, self._gone = _cumulative(
            self._begin, np.maximum(self._end, self._begin + 1), self._count
        )

    def share(self, begin: float, end: float) -> float:
        before, after = np.interp([begin, end], self._times, self._gone)
        return float((after - before) / self._gone[-1])

    def period(self) -> Period:
        """The number of the cars over the rate of departures that the average car meets.

        An even flow gives its duration, and a day's peaks are not averaged away. A few cars that leave when
        hardly any others do are strays, which neither lengthen nor shorten it.
        """
        single = self._end <= self._begin
        begin = np.where(single, 60 * np.floor(self._begin / 60), self._begin)
        cuts, gone = _blocks(*_cumulative(begin, np.where(single, begin + 60, self._end), self._count))
        cars = np.diff(gone)
        met = _rate_met(cuts, gone)
        thin = cars / np.diff(cuts) < _THIN * np.average(met, weights=cars)
        # Only so many are set aside, so that the period grows steadily as strays become a flow of their own.
        strays = min(cars[thin].sum(), max(_STRAY_SHARE * gone[-1], _STRAY_CARS))
        kept = cars - thin * cars * strays / max(cars[thin].sum(), 1e-12)
        busy = np.flatnonzero(kept > 1e-6 * gone[-1])
        first = float(cuts[busy[0]])
        return Period(
            seconds=round(float(kept.sum() / np.average(met, weights=kept)), 6),
            begin=first,
            end=max(float(cuts[busy[-1] + 1]), first + _LEAST_PERIOD),
            strays=float(strays),
        )


def _cumulative(begin: Floats, end: Floats, count: Floats) -> tuple[Floats, Floats]:
    """The times at which the rate changes, and the vehicles that have left by each."""
    times, place = np.unique(np.concatenate([begin, end]), return_inverse=True)
    rate = count / (end - begin)
    slope = np.cumsum(np.bincount(place, np.concatenate([rate, -rate])))[:-1]
    return times, np.concatenate([[0.0], np.cumsum(np.maximum(slope, 0.0) * np.diff(times))])


def _blocks(times: Floats, gone: Floats) -> tuple[Floats, Floats]:
    """The same curve, straight wherever chance can explain its bends.

    These are the Bayesian blocks of Scargle, Norris, Jackson and Chiang (2013): the cuts that maximise the
    sum over the blocks of  n log(n / T) - penalty,  for n departures in a block of T seconds.
    """
    if len(times) > _MOST_CUTS:
        gaps = np.argsort(np.diff(times))[-100:]
        evenly = np.linspace(0, len(times) - 1, _MOST_CUTS).astype(np.int64)
        chosen = np.unique(np.concatenate([evenly, gaps, gaps + 1]))
        times = times[chosen]
        gone = gone[chosen]
    best = np.zeros(len(times))
    previous = np.zeros(len(times), dtype=np.int64)
    for cut in range(1, len(times)):
        cars = gone[cut] - gone[:cut]
        fit = best[:cut] + cars * np.log(np.maximum(cars, 1e-12) / (times[cut] - times[:cut]))
        previous[cut] = fit.argmax()
        best[cut] = fit.max() - _CHANGE_PENALTY
    cuts = [len(times) - 1]
    while cuts[-1]:
        cuts.append(int(previous[cuts[-1]]))
    return times[cuts[::-1]], gone[cuts[::-1]]


def _rate_met(cuts: Floats, gone: Floats) -> Floats:
    """By block, the mean over its cars of the rate in the busiest five minutes around a departure."""
    moments = cuts[:-1, None] + np.diff(cuts)[:, None] * (np.arange(_PARTS) + 0.5) / _PARTS
    # Windows that begin or end with the block count too, or an even flow would seem thinner at its ends.
    edges = np.broadcast_to(
        np.column_stack([cuts[:-1], cuts[1:] - _LEAST_PERIOD])[:, None], (*moments.shape, 2)
    )
    latest = moments[..., None]
    starts = np.concatenate([latest - np.linspace(0, _LEAST_PERIOD, 11), edges], axis=2)
    starts = np.clip(starts, latest - _LEAST_PERIOD, latest)
    within = np.interp(starts + _LEAST_PERIOD, cuts, gone) - np.interp(starts, cuts, gone)
    return within.max(axis=2).mean(axis=1) / _LEAST_PERIOD
