"""Closing and pruning route sets in time: a route is judged slot by slot, at the cells that it meets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Floats, Ints, offsets
from distroute.assignment.closing import ROUND_OFF, SLACK, Admissible, GrownRoutes, merged_routes
from distroute.negotiation.peak.incidence import Incidence
from distroute.negotiation.peak.schedule import Peak
from distroute.network.graph import Network
from distroute.network.heap import Heap, new_heap, pop, push
from distroute.network.paths import Arcs, arcs_of
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import rewritten, shared_with
from distroute.numerics.kernels import NONE, Index, kernel


class Labels(NamedTuple):
    """By node of the expanded network: the earliest arrival, and the last arc and node on the way there."""

    time: Floats
    link: Ints
    parent: Ints


@dataclass(frozen=True, eq=False)
class SlotTimes:
    """The times of an equilibrium's cells."""

    cell_time: Floats  # (links, cells)
    slots: int
    slot: float

    @classmethod
    def of(cls, peak: Peak, time: Floats) -> Self:
        return cls(time.reshape(-1, peak.cells), peak.slots, peak.slot)

    def of_routes(self, routes: RouteSet) -> Floats:
        """(routes, slots)."""
        walked = Incidence.walk(routes.route_start, routes.links, self.cell_time, self.slots, self.slot)
        return walked.time.reshape(-1, self.slots)

    def least(self, routes: RouteSet) -> Floats:
        """(pairs, slots): the time of the quickest route within the set."""
        return np.minimum.reduceat(self.of_routes(routes), routes.pair_start[:-1])

    def quickest(self, network: Network, routes: RouteSet) -> Floats:
        """(pairs, slots): the time of the network's quickest route."""
        search = _Search(network, self)
        times = np.empty((routes.pair_count, self.slots))
        for origin, pairs in _by_origin(routes.origin):
            for slot in range(self.slots):
                times[pairs, slot] = search.grow(origin, slot).time[routes.destination[pairs]]
        return times

    def quicker_routes(self, network: Network, routes: RouteSet, to_beat: Floats) -> tuple[RouteSet, Ints]:
        """Of the routes below `to_beat` in some slot, each pair's that gains most; and those pairs."""
        gain = to_beat - self.quickest(network, routes)
        pair = np.flatnonzero(gain.max(axis=1) > 0)
        ends = routes.origin[pair], routes.destination[pair]
        return self._routes(network, *ends, gain[pair].argmax(axis=1)), pair

    def _routes(self, network: Network, origin: Ints, destination: Ints, slot: Ints) -> RouteSet:
        """The quickest route for each of these trips."""
        search = _Search(network, self)
        found: list[list[list[int]]] = [[] for _ in origin]
        for key, trips in _by_origin(origin * self.slots + slot):
            labels = search.grow(*divmod(key, self.slots))
            for trip in trips:
                node = destination[trip]
                links = []
                while labels.link[node] != NONE:
                    links.append(int(labels.link[node]))
                    node = labels.parent[node]
                found[trip] = [[link for link in reversed(links) if link < network.link_count]]
        return RouteSet.from_lists(origin, destination, found, network.link_count)


def add_routes_in_time(
    network: Network, routes: RouteSet, times: Sequence[SlotTimes], admissible: Admissible | None
) -> GrownRoutes:
    """As `add_quicker_routes`: a pair gets a route that is over 1% quicker than all its own in a slot."""
    grown, _ = rewritten(
        routes, _with_quicker_routes, shared_with(routes, network.unlabelled), times, admissible
    )
    return GrownRoutes(grown if grown.route_count > routes.route_count else routes, routes.pair_start)


def _with_quicker_routes(
    routes: RouteSet, network: Network, times: Sequence[SlotTimes], admissible: Admissible | None
) -> tuple[RouteSet, None]:
    for timed in times:
        found, pair = timed.quicker_routes(network, routes, (timed.least(routes) - ROUND_OFF) / SLACK)
        if admissible is not None and len(pair):
            fit = np.flatnonzero(admissible(found))
            found = found.take(fit)
            pair = pair[fit]
        if len(pair):
            routes = merged_routes(routes, found, pair)
    return routes, None


def _by_origin(origin: Ints) -> list[tuple[int, Ints]]:
    keys, counts = np.unique(origin, return_counts=True)
    return list(
        zip(keys.tolist(), np.split(np.argsort(origin, kind="stable"), offsets(counts)[1:-1]), strict=False)
    )


class _Search:
    """Dijkstra's method on arrival times, which is exact where no one gains by entering a link later."""

    def __init__(self, network: Network, times: SlotTimes):
        graph = network.expanded
        self._arcs = arcs_of(graph)
        self._heap = new_heap(graph.link_count)
        self._time = np.array(times.cell_time, dtype=float, order="C")
        self._slot = float(times.slot)
        size = graph.node_count
        self._labels = Labels(np.empty(size), np.empty(size, Index), np.empty(size, Index))

    def grow(self, origin: int, slot: int) -> Labels:
        _earliest(self._arcs, self._time, self._slot, int(origin), int(slot), self._labels, self._heap)
        return self._labels


@kernel
def _earliest(
    arcs: Arcs, cell_time: Floats, slot: float, root: int, first: int, labels: Labels, heap: Heap
) -> None:
    """Turn arcs come after the links that `cell_time` covers, and take no time."""
    links, cells = cell_time.shape
    for index in range(len(labels.time)):
        labels.time[index] = np.inf
        labels.link[index] = labels.parent[index] = NONE
    labels.time[root] = 0.0
    heap.key[1] = 0.0
    heap.node[1] = root
    size = np.int64(1)
    while size:
        spent = heap.key[1]
        node = heap.node[1]
        size = pop(heap, size)
        if spent > labels.time[node]:
            continue
        place = first + spent / slot
        j = int(place) if place < cells - 1 else cells - 2
        part = min(place - j, 1.0)
        for arc in range(arcs.start[node], arcs.start[node + 1]):
            link = arcs.link[arc]
            end = arcs.end[arc]
            further = spent
            if link < links:
                further += max((1 - part) * cell_time[link, j] + part * cell_time[link, j + 1], 0.0)
            if further < labels.time[end]:
                labels.time[end] = further
                labels.link[end] = link
                labels.parent[end] = node
                if arcs.crossable[end]:
                    size = push(heap, size, further, end)
