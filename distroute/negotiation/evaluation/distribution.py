"""The distribution of a site group's trip times, as a histogram that shards can add up."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distroute.arrays import Floats, Ints

_FEW = 100_000  # members; so few get bins too narrow to matter
_NARROW_BINS = 2**44
_BINS = 2**14
_STEPS = 2**9  # within a bin


def bin_count(members: float) -> int:
    return _NARROW_BINS if members <= _FEW else _BINS


@dataclass(frozen=True, eq=False)
class Histogram:
    """The bins that hold anyone, in rising order."""

    bins: Ints
    moments: Floats  # (3, bins): the count, and the sums of the offsets within the bin and of their squares
    low: float
    width: float

    @classmethod
    def of(cls, values: Floats, low: float, high: float, count: int) -> Self:
        width = (high - low) / count or 1.0
        place = (values - low) / width
        bins = np.clip(place, 0, count - 1).astype(np.int64)
        # Rounded offsets add up exactly, so that the order in which shards are added does not matter.
        offset = np.rint((place - bins) * _STEPS) / _STEPS
        return cls(*_gathered(bins, np.array([np.ones(len(bins)), offset, offset**2])), low, width)

    def __add__(self, other: Self) -> Self:
        both = np.r_[self.bins, other.bins], np.hstack([self.moments, other.moments])
        return type(self)(*_gathered(*both), self.low, self.width)

    @property
    def count(self) -> Floats:
        return self.moments[0]

    @property
    def means(self) -> Floats:
        return self.low + self.width * (self.bins + self.moments[1] / self.count)

    @property
    def mean(self) -> float:
        return float(self.count @ self.means / self.count.sum())

    @property
    def variance(self) -> float:
        return float((self.count @ ((self.means - self.mean) ** 2 + self._inner_variance)) / self.count.sum())

    @property
    def gini(self) -> float:
        """Within a bin the values are taken to be evenly spread, with the variance that they have."""
        count = self.count
        total = self.count.sum()
        between = (count * (2 * count.cumsum() - count - total)) @ self.means
        within = count**2 @ np.sqrt(self._inner_variance / 3)
        return float((between + within) / (total**2 * self.mean)) if self.mean else 0.0

    def lorenz(self, people: Floats) -> Floats:
        """The share of all time that is spent by each of these shares of the members, the quickest first."""
        heads = np.r_[0, self.count.cumsum()]
        time = np.r_[0, (self.count * self.means).cumsum()]
        return np.interp(people, heads / heads[-1], time / (time[-1] or 1.0))

    @property
    def _inner_variance(self) -> Floats:
        first, second = self.moments[1:] / self.count
        return self.width**2 * np.maximum(second - first**2, 0)


def _gathered(bins: Ints, moments: Floats) -> tuple[Ints, np.ndarray]:
    if bins.max(initial=0) < _BINS:
        sums = np.array([np.bincount(bins, row) for row in moments])
        return np.flatnonzero(sums[0]), sums[:, sums[0] > 0]
    filled, place = np.unique(bins, return_inverse=True)
    return filled, np.array([np.bincount(place, row) for row in moments])
