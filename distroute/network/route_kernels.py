"""The loops over the links of routes. Route r has `links[route_start[r]:route_start[r + 1]]`."""

import numpy as np

from distroute.arrays import Floats, Ints, offsets
from distroute.numerics.kernels import Index, kernel


def along(route_start: Ints, links: Ints, link_values: Floats) -> Floats:
    """The sum of a link quantity along each route."""
    totals = np.empty(len(route_start) - 1)
    _along(*read_only(route_start, links), np.require(link_values, float, ["C", "W"]), totals)
    return totals


def onto_links(route_start: Ints, links: Ints, route_values: Floats, link_count: int) -> Floats:
    """The sum of a route quantity on each link."""
    totals = np.zeros(link_count)
    _onto(*read_only(route_start, links), np.require(route_values, float, ["C", "W"]), totals)
    return totals


def selected(route_start: Ints, links: Ints, routes: Ints) -> tuple[Ints, Ints]:
    """The starts and the links of some routes, in the order given."""
    start = offsets(route_start[routes + 1] - route_start[routes])
    chosen = np.empty(start[-1], np.int32)
    _select(*read_only(route_start, links), np.array(routes, np.int64), chosen)
    return start, chosen


def read_only(route_start: Ints, links: Ints) -> tuple[Ints, Ints]:
    """Views of the one type that a worker gets them in, so that each kernel is compiled once."""
    views = (
        np.ascontiguousarray(route_start, np.int64).view(),
        np.ascontiguousarray(links, np.int32).view(),
    )
    for view in views:
        view.flags.writeable = False
    return views


@kernel
def _along(route_start: Ints, links: Ints, values: Floats, totals: Floats) -> None:
    for route in range(len(totals)):
        total = 0.0
        for link in links[route_start[route] : route_start[route + 1]]:
            total += values[Index(link)]
        totals[route] = total


@kernel
def _onto(route_start: Ints, links: Ints, values: Floats, totals: Floats) -> None:
    for route in range(len(values)):
        value = values[route]
        for link in links[route_start[route] : route_start[route + 1]]:
            totals[Index(link)] += value


@kernel
def _select(route_start: Ints, links: Ints, routes: Ints, chosen: Ints) -> None:
    place = 0
    for route in routes:
        for link in links[route_start[route] : route_start[route + 1]]:
            chosen[Index(place)] = link
            place += 1
