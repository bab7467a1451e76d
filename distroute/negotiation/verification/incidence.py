"""Which route uses which link, at four bytes an entry, with sums of the second implementation's own."""

from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.compiler import njit
from distroute.network.routes import RouteSet


class Incidence(NamedTuple):
    pair_start: Ints
    route_start: Ints
    links: Ints
    link_count: int

    @classmethod
    def of(cls, routes: RouteSet) -> Self:
        return cls._read_only(routes.pair_start, routes.route_start, routes.links, routes.link_count)

    @classmethod
    def _read_only(cls, pair_start: Ints, route_start: Ints, links: Ints, link_count: int) -> Self:
        """As a worker gets the arrays, so that each kernel is compiled once."""
        views: list[Ints] = [np.asarray(start, np.int64).view() for start in (pair_start, route_start)]
        views.append(np.asarray(links, np.int32).view())
        for view in views:
            view.flags.writeable = False
        return cls(views[0], views[1], views[2], int(link_count))

    def along(self, link_values: Floats) -> Floats:
        """By route, the sum over its links."""
        return _along(self, np.array(link_values, dtype=float))

    def onto(self, route_values: Floats) -> Floats:
        """By link, the sum over its routes."""
        return _onto(self, np.array(route_values, dtype=float))

    def without_common_links(self) -> Self:
        """Without the links that all of a pair's routes use once, on which no diversion changes the flow."""
        start = np.zeros(len(self.route_start), np.int64)
        links = np.empty(len(self.links), np.int32)  # only the pages that are written take memory
        _keep_differing(self, start, links)
        return self._read_only(self.pair_start, start, links[: start[-1]], self.link_count)

    def own_lengths(self, length: Floats) -> Floats:
        """By route, its length when each link's is shared out among its uses by the pair's routes."""
        return _own_lengths(self, np.array(length, dtype=float))

    def spread(self, route_flow: Floats, pair_weight: Floats) -> Floats:
        """By link, the weighted sum over pairs of f (1 - f / F), where f of a pair's F trips use the link."""
        return _spread(self, np.array(route_flow, dtype=float), np.array(pair_weight, dtype=float))


@njit(cache=True)
def _along(uses: Incidence, values: Floats) -> Floats:
    sums = np.zeros(len(uses.route_start) - 1)
    for route in range(len(sums)):
        total = 0.0
        for link in uses.links[uses.route_start[route] : uses.route_start[route + 1]]:
            total += values[np.uint32(link)]
        sums[route] = total
    return sums


@njit(cache=True)
def _onto(uses: Incidence, values: Floats) -> Floats:
    sums = np.zeros(uses.link_count)
    for route in range(len(values)):
        value = values[route]
        for link in uses.links[uses.route_start[route] : uses.route_start[route + 1]]:
            sums[np.uint32(link)] += value
    return sums


@njit(cache=True)
def _keep_differing(uses: Incidence, start: Ints, kept: Ints) -> None:
    # By link, how many of the pair's first routes in a row use it once; -1 if one does not.
    streak = np.zeros(uses.link_count, np.int64)
    count = 0
    for pair in range(len(uses.pair_start) - 1):
        first = uses.pair_start[pair]
        end = uses.pair_start[pair + 1]
        for route in range(first, end):
            for link in uses.links[uses.route_start[route] : uses.route_start[route + 1]]:
                streak[link] = streak[link] + 1 if streak[link] == route - first else -1
        for route in range(first, end):
            for link in uses.links[uses.route_start[route] : uses.route_start[route + 1]]:
                if streak[link] != end - first:
                    kept[count] = link
                    count += 1
            start[route + 1] = count
        for link in uses.links[uses.route_start[first] : uses.route_start[end]]:
            streak[link] = 0


@njit(cache=True)
def _own_lengths(uses: Incidence, length: Floats) -> Floats:
    own = np.zeros(len(uses.route_start) - 1)
    sharing = np.zeros(uses.link_count)
    for pair in range(len(uses.pair_start) - 1):
        first = uses.pair_start[pair]
        end = uses.pair_start[pair + 1]
        of_pair = uses.links[uses.route_start[first] : uses.route_start[end]]
        for link in of_pair:
            sharing[link] += 1
        for route in range(first, end):
            for link in uses.links[uses.route_start[route] : uses.route_start[route + 1]]:
                own[route] += length[link] / sharing[link]
        for link in of_pair:
            sharing[link] = 0
    return own


@njit(cache=True)
def _spread(uses: Incidence, flow: Floats, weight: Floats) -> Floats:
    spread = np.zeros(uses.link_count)
    on_link = np.zeros(uses.link_count)
    for pair in range(len(uses.pair_start) - 1):
        first = uses.pair_start[pair]
        end = uses.pair_start[pair + 1]
        trips = 1e-300
        for route in range(first, end):
            trips += flow[route]
            for link in uses.links[uses.route_start[route] : uses.route_start[route + 1]]:
                on_link[link] += flow[route]
        for link in uses.links[uses.route_start[first] : uses.route_start[end]]:
            spread[link] += weight[pair] * on_link[link] * max(1 - on_link[link] / trips, 0.0)
            on_link[link] = 0.0
    return spread
