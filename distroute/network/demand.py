"""Trips between pairs of nodes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distroute.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Demand:
    """Distinct interzonal pairs with positive volume, sorted by origin and then destination."""

    origin: Ints
    destination: Ints
    volume: Floats
    intrazonal: float = 0.0  # read, but loads no link

    @classmethod
    def from_rows(cls, origin: Ints, destination: Ints, volume: Floats) -> Self:
        """Add up repeated pairs, and set intrazonal and empty ones aside."""
        moves = origin != destination
        keep = moves & (volume > 0)
        origins, destinations, pair = distinct_pairs(origin[keep], destination[keep])
        total = np.bincount(pair, volume[keep], len(origins)).astype(float)
        return cls(origins, destinations, total, float(volume[~moves].sum()))

    @property
    def total(self) -> float:
        return float(self.volume.sum())

    def scaled(self, factor: float) -> Self:
        return replace(self, volume=factor * self.volume, intrazonal=factor * self.intrazonal)


def pair_keys(origin: Ints, destination: Ints) -> Ints:
    """One integer per pair, which sorts by origin and then destination."""
    return origin.astype(np.int64) << 32 | destination.astype(np.int64)


def distinct_pairs(origin: Ints, destination: Ints) -> tuple[Ints, Ints, Ints]:
    """The sorted distinct origins and destinations, and the pair of each row."""
    keys, pair = np.unique(pair_keys(origin, destination), return_inverse=True)
    return keys >> 32, keys & 0xFFFFFFFF, pair
