"""The routes in use, and the search for better ones (column generation)."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.compiler import njit
from distroute.network.graph import Network
from distroute.network.hierarchy import LANES, Hierarchy, Sweeps, customised
from distroute.network.paths import RootedPairs, Tree, TreeSearch
from distroute.network.routes import RouteSet
from distroute.numerics.kernels import NONE, Index, kernel


class Columns(NamedTuple):
    """Laid out like a `RouteSet`, with each route's flow."""

    pair_start: Ints
    route_start: Ints
    links: Ints
    flow: Floats


class ShortestRoutes(NamedTuple):
    """Each pair's least cost, and its shortest route where that beats the routes that it has."""

    least: Floats
    length: Ints  # zero where there is no new route
    links: Ints


def no_columns(pairs: int) -> Columns:
    return Columns(np.zeros(pairs + 1, np.int64), np.zeros(1, np.int64), np.empty(0, Index), np.empty(0))


def columns_of(routes: RouteSet, flow: Floats) -> Columns:
    starts = routes.pair_start.astype(np.int64), routes.route_start.astype(np.int64)
    return Columns(*starts, routes.links.astype(Index), flow)


class SearchCosts(NamedTuple):
    """Link costs, and the hierarchy under them where that makes the searches quicker."""

    cost: Floats
    hierarchy: Hierarchy | None = None

    @classmethod
    def of(cls, network: Network, cost: Floats, origin: Ints, *, in_parts: bool) -> "SearchCosts":
        """Routes in one piece keep to Dijkstra's method, whose ties are settled by the order of the links."""
        origins = int(np.count_nonzero(np.diff(origin))) + 1
        return cls(cost, customised(network, cost, origins) if in_parts else None)


def search_block(block: tuple[RootedPairs, Floats, SearchCosts], network: Network) -> ShortestRoutes:
    """`block` holds the pairs by origin, the cost of each pair's best route so far, and the link costs."""
    rooted, known, (cost, hierarchy) = block
    ends = rooted.ends.astype(Index)
    known = np.array(known)
    search = cache(lambda: TreeSearch(network, cost))
    sweeps = hierarchy and Sweeps(network, hierarchy)
    found = ShortestRoutes(np.empty(len(ends)), np.zeros(len(ends), np.int64), np.empty(8 * len(ends), Index))

    def trace(number: int, origin: int, pairs: slice, used: int) -> int:
        """The links that are used after this origin's routes, or -1 without room."""
        if sweeps:
            by_pair = ends[pairs], known[pairs], found.least[pairs], found.length[pairs]
            if (written := sweeps.trace(number % LANES, *by_pair, found.links[used:])) is not None:
                return used + written if written >= 0 else -1
            found.length[pairs] = 0
        tree = search().grow(origin, known[pairs].max())
        return int(_trace_better(tree, ends, known, pairs.start, pairs.stop, found, used))

    used = 0
    for number, (origin, pairs) in enumerate(rooted.each()):
        if sweeps and number % LANES == 0:
            sweeps.sweep(rooted.roots[number : number + LANES])
        while (end := trace(number, origin, pairs, used)) < 0:
            found = found._replace(links=np.resize(found.links, 2 * len(found.links)))
        used = end
    return found._replace(links=found.links[:used])


@kernel
def _trace_better(
    tree: Tree, ends: Ints, known: Floats, first: int, last: int, found: ShortestRoutes, used: int
) -> int:
    """Write one origin's better routes, backwards; return the links now used, or -1 without room."""
    for pair in range(first, last):
        node, start = ends[pair], used
        found.least[pair] = tree.distance[node]
        if tree.distance[node] < known[pair]:
            while tree.link[node] != NONE:
                if used == len(found.links):
                    return -1
                found.links[used] = tree.link[node]
                used, node = used + 1, tree.parent[node]
            found.length[pair] = used - start
    return used


def with_routes(columns: Columns, found: ShortestRoutes, volume: Floats) -> Columns:
    """Drop the routes without flow and add those found. A pair's first route takes all its volume."""
    routes = len(columns.flow) + np.count_nonzero(found.length)
    links = np.empty(len(columns.links) + len(found.links), Index)
    merged = Columns(
        np.zeros_like(columns.pair_start), np.zeros(routes + 1, np.int64), links, np.empty(routes)
    )
    routes = _merge(columns, found, volume, merged)
    start = merged.route_start[: routes + 1]
    return Columns(merged.pair_start, start, links[: start[-1]], merged.flow[:routes])


def without_idle(columns: Columns) -> Columns:
    nothing = np.zeros(len(columns.pair_start) - 1)
    return with_routes(
        columns, ShortestRoutes(nothing, nothing.astype(np.int64), np.empty(0, Index)), nothing
    )


@kernel
def _merge(old: Columns, found: ShortestRoutes, volume: Floats, new: Columns) -> int:
    count = at = read = 0
    for pair in range(len(volume)):
        for route in range(old.pair_start[pair], old.pair_start[pair + 1]):
            if old.flow[route] > 0:
                for link in links_of(old, route):
                    new.links[at] = link
                    at += 1
                new.flow[count], new.route_start[count + 1] = old.flow[route], at
                count += 1
        if found.length[pair]:
            read += found.length[pair]
            for back in range(found.length[pair]):
                new.links[at + back] = found.links[read - 1 - back]
            at += found.length[pair]
            new.flow[count] = volume[pair] if count == new.pair_start[pair] else 0.0
            new.route_start[count + 1] = at
            count += 1
        new.pair_start[pair + 1] = count
    return count


def link_flows(columns: Columns, pair_class: Ints, shape: tuple[int, ...]) -> Floats:
    """(classes, links)"""
    flow = np.zeros(shape)
    _load(columns, pair_class, flow)
    return flow


@kernel
def _load(columns: Columns, pair_class: Ints, class_flow: Floats) -> None:
    for pair in range(len(pair_class)):
        flow = class_flow[pair_class[pair]]
        for route in range(columns.pair_start[pair], columns.pair_start[pair + 1]):
            amount = columns.flow[route]
            for link in links_of(columns, route):
                flow[link] += amount


def route_costs(columns: Columns, pair_class: Ints, class_cost: Floats) -> tuple[Floats, Floats]:
    """The cost of each route, and the least of each pair.

    Links are added up in travel order, as the search does, so a known route is never found again.
    """
    cost, least = np.empty(len(columns.flow)), np.full(len(pair_class), np.inf)
    _add_up(columns, pair_class, class_cost, cost, least)
    return cost, least


@kernel
def _add_up(
    columns: Columns, pair_class: Ints, class_cost: Floats, route_cost: Floats, least: Floats
) -> None:
    for pair in range(len(pair_class)):
        cost = class_cost[pair_class[pair]]
        for route in range(columns.pair_start[pair], columns.pair_start[pair + 1]):
            total = 0.0
            for link in links_of(columns, route):
                total += cost[link]
            route_cost[route], least[pair] = total, min(least[pair], total)


@njit(inline="always")
def links_of(routes: Any, route: int) -> Ints:
    return routes.links[routes.route_start[route] : routes.route_start[route + 1]]
