"""The quickest routes in each slot, and the equilibria once travellers may take them."""

import heapq
from dataclasses import replace

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.assignment.closing import MAX_PASSES, ROUND_OFF, SLACK, GrownRoutes, merged_routes
from distroute.compiler import njit
from distroute.negotiation.verification.peak.equilibrium import PeakPoint, equilibria
from distroute.negotiation.verification.peak.model import PeakModel, time_on_entry
from distroute.network.paths import Arcs, arcs_of
from distroute.network.routes import RouteSet


def least_times(model: PeakModel, routes: RouteSet, time: Floats) -> Floats:
    """(pairs, slots): the time of the quickest route within the set."""
    return np.minimum.reduceat(model.drive(routes, time)[0], routes.pair_start[:-1])


def quickest_times(model: PeakModel, time: Floats) -> Floats:
    """(pairs, slots): the time of the network's quickest route."""
    routes = model.static.routes
    arcs = arcs_of(model.static.network.expanded)
    quickest = np.empty((routes.pair_count, model.slots))
    for origin in np.unique(routes.origin).tolist():
        pairs = np.flatnonzero(routes.origin == origin)
        for slot in range(model.slots):
            quickest[pairs, slot] = _tree(arcs, time, model.slot, origin, slot)[0][routes.destination[pairs]]
    return quickest


def has_quicker_route(least: Floats, quickest: Floats) -> Flags:
    return quickest < (least - ROUND_OFF) / SLACK


def open_network(
    model: PeakModel, before: PeakPoint, after: PeakPoint, *, by_slot_only: bool
) -> tuple[PeakPoint, PeakPoint]:
    """The two states once neither has a quicker route. An added one is paid only offers `by_slot_only`."""
    for _ in range(MAX_PASSES):
        static = model.static
        routes = replace(static.routes, route_ids=None)
        for state in (before, after):
            routes = _with_quicker_routes(model, routes, state.time)
        if routes.route_count == static.routes.route_count:
            return before, after
        grown = GrownRoutes(routes, static.routes.pair_start)
        chooser = static.choice_model
        utility = chooser.utility(routes) if chooser else grown.carry_with_means(static.utility)
        offers = grown.carry(model.offers)
        if by_slot_only:
            offers = offers[routes.pair_start[routes.pair]]
        model = replace(model, static=replace(static, routes=routes, utility=utility), offers=offers)
        model, before, after = equilibria(model, before.flow, after.flow)
    return before, after._replace(converged=False)


def _with_quicker_routes(model: PeakModel, routes: RouteSet, time: Floats) -> RouteSet:
    """Each pair that has quicker routes gets that of the slot in which it gains most."""
    network = model.static.network
    arcs = arcs_of(network.expanded)
    gain = (least_times(model, routes, time) - ROUND_OFF) / SLACK - quickest_times(model, time)
    pairs = np.flatnonzero(gain.max(axis=1) > 0)
    if not len(pairs):
        return routes
    found = []
    for pair in pairs:
        _, parent, link = _tree(arcs, time, model.slot, int(routes.origin[pair]), int(gain[pair].argmax()))
        backwards = []
        node = routes.destination[pair]
        while parent[node] >= 0:
            backwards.append(int(link[node]))
            node = parent[node]
        found.append([[each for each in reversed(backwards) if each < network.link_count]])
    added = RouteSet.from_lists(routes.origin[pairs], routes.destination[pairs], found, network.link_count)
    if chooser := model.static.choice_model:
        fit = np.flatnonzero(chooser.admissible(added))
        added = added.take(fit)
        pairs = pairs[fit]
    return merged_routes(routes, added, pairs) if len(pairs) else routes


@njit(cache=True)
def _tree(
    arcs: Arcs, cell_time: Floats, slot: float, origin: int, departure: int
) -> tuple[Floats, Ints, Ints]:
    """By node: the least time from the origin, and the node and the arc before it. Turns take no time."""
    nodes = len(arcs.crossable)
    reached = np.full(nodes, np.inf)
    parent = np.full(nodes, -1)
    last_link = np.full(nodes, -1)
    reached[origin] = 0.0
    waiting = [(0.0, origin)]
    while waiting:
        elapsed, node = heapq.heappop(waiting)
        if elapsed > reached[node] or (node != origin and not arcs.crossable[node]):
            continue
        for arc in range(arcs.start[node], arcs.start[node + 1]):
            link = int(arcs.link[arc])
            end = int(np.int64(arcs.end[arc]))
            arrival = elapsed
            if link < len(cell_time):
                arrival += time_on_entry(cell_time, link, departure + elapsed / slot)[0]
            if arrival < reached[end]:
                reached[end] = arrival
                parent[end] = node
                last_link[end] = link
                heapq.heappush(waiting, (arrival, end))
    return reached, parent, last_link
