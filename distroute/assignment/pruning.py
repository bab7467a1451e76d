"""Pruning a route set: dropping the detours that no driver takes.

Each pair is judged by its own routes alone, so any part of the pairs can be pruned apart from the rest.
"""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints, members, offsets
from distroute.network.routes import RouteSet


class DetourBound(NamedTuple):
    """A route may take `factor` times as long as its pair's quickest, plus the `allowance`."""

    factor: float
    allowance: float

    def exceeded(self, pair_start: Ints, route_time: Floats) -> Flags:
        """By route. A pair's quickest route is never beyond the bound."""
        quickest = np.minimum.reduceat(route_time, pair_start[:-1])
        return route_time > np.repeat(self.factor * quickest + self.allowance, np.diff(pair_start))


class Pruning:
    """Applies a bound to one set of pairs, pass after pass of its closing.

    A narrow road can be the quickest while empty, and beyond the bound once it has its logit share. Closing
    then brings it back after each pruning, so a route is dropped only once.
    """

    def __init__(self, bound: DetourBound):
        self._bound = bound
        self._dropped = np.zeros(0, dtype=np.uint64)

    def routes_to_drop(self, routes: RouteSet, route_time: Floats) -> Flags:
        drop = self._bound.exceeded(routes.pair_start, route_time)
        slow = np.flatnonzero(drop)
        if len(slow):
            links = routes.links[members(routes.route_start, slow)]
            start = offsets(np.diff(routes.route_start)[slow])
            signature = route_signatures(links, start, routes.link_count)
            drop[slow] = ~np.isin(signature, self._dropped)
            self._dropped = np.union1d(self._dropped, signature)
        return drop


def route_signatures(links: Ints, route_start: Ints, link_count: int) -> np.ndarray:
    """A loop-free route is known by its set of links, and so by a sum of random 64-bit link labels."""
    labels = np.random.default_rng(0).integers(2**64, size=link_count, dtype=np.uint64)
    return np.add.reduceat(labels[links], route_start[:-1])
