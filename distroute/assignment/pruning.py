"""Pruning a route set: dropping the detours that no driver takes.

Each pair is judged by its own routes alone, so any part of the pairs can be pruned apart from the rest.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import parts_of, rewritten

Timing = Floats | Callable[[RouteSet], Floats]  # link times, or what gives the (routes, slots) times


class DetourBound(NamedTuple):
    """A route may take `factor` times as long as its pair's quickest, plus the `allowance`."""

    factor: float
    allowance: float

    def exceeded(self, pair_start: Ints, route_time: Floats) -> Flags:
        """By route, in all of its times if it has several. A pair's quickest is never beyond the bound."""
        quickest = np.minimum.reduceat(route_time, pair_start[:-1])
        limit = np.repeat(self.factor * quickest + self.allowance, np.diff(pair_start), axis=0)
        return np.asarray((route_time > limit).reshape(len(limit), -1).all(axis=1))


class Pruning:
    """Applies a bound to one set of pairs, pass after pass of its closing.

    A narrow road can be the quickest while empty, and beyond the bound once it has its logit share. Closing
    then brings it back after each pruning, so a route is dropped only once.
    """

    def __init__(self, bound: DetourBound):
        self._bound = bound
        self._dropped: Sequence[np.ndarray] = ()  # the signatures, by part of the routes

    def pruned(self, routes: RouteSet, time: Timing) -> tuple[RouteSet, Flags]:
        """The set without its detours at these link times, and which of its routes are kept."""
        dropped = self._dropped or [np.zeros(0, dtype=np.uint64)] * len(parts_of(routes))
        routes, by_part = rewritten(routes, _pruned, self._bound, time, by_part=[dropped])
        kept, self._dropped = zip(*by_part, strict=True)
        return routes, np.concatenate(kept)


def _pruned(
    routes: RouteSet, dropped: np.ndarray, bound: DetourBound, time: Timing
) -> tuple[RouteSet, tuple[Flags, np.ndarray]]:
    slow = np.flatnonzero(
        bound.exceeded(routes.pair_start, time(routes) if callable(time) else routes.along(time))
    )
    kept = np.ones(routes.route_count, dtype=bool)
    if not len(slow):
        return routes, (kept, dropped)
    signature = route_signatures(routes.select(slow))
    kept[slow] = np.isin(signature, dropped)
    return routes.select(np.flatnonzero(kept)), (kept, np.union1d(dropped, signature))


def route_signatures(routes: RouteSet) -> np.ndarray:
    """A loop-free route is known by its set of links, and so by a sum of random 64-bit link labels."""
    labels = np.random.default_rng(0).integers(2**64, size=routes.link_count, dtype=np.uint64)
    return np.add.reduceat(labels[routes.links], routes.route_start[:-1])
