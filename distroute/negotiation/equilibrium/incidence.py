"""The route-link incidence A of a block of pairs with equally many routes, at four bytes an entry.

The links that all of a pair's routes share are listed once. They drop out of the logit, and of every product
whose route values add up to zero in each pair, which leaves a fifth to a half of the entries.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.network.route_kernels import along, onto_links, read_only
from distroute.network.routes import RouteSet
from distroute.numerics.kernels import Index, kernel


class Runs(NamedTuple):
    """Run i has `links[start[i]:start[i + 1]]`."""

    start: Ints
    links: Ints


@dataclass(frozen=True, eq=False)
class Incidence:
    """Route values are (pairs, routes), and link values have an entry for each of `links`."""

    links: Ints  # those that the routes use, as places in the network
    shared: Runs  # by pair
    own: Runs  # by route: the rest of its links
    shape: tuple[int, int]

    @classmethod
    def of(cls, routes: RouteSet) -> Self:
        shape = routes.pair_count, routes.route_count // routes.pair_count
        shared = Runs(np.zeros(shape[0] + 1, np.int64), np.empty(routes.entries // shape[1], np.int32))
        own = Runs(np.zeros(routes.route_count + 1, np.int64), np.empty(routes.entries, np.int32))
        marks = np.full((2, routes.link_count), -1, np.int64)
        _split(*read_only(routes.route_start, routes.links), marks, shared, own)
        is_used = np.zeros(routes.link_count, dtype=bool)
        is_used[routes.links] = True
        place = np.cumsum(is_used, dtype=np.int32) - 1
        shared, own = (Runs(runs.start, place[runs.links[: runs.start[-1]]]) for runs in (shared, own))
        return cls(np.flatnonzero(is_used), shared, own, shape)

    def along(self, link_values: Floats) -> Floats:
        """A v."""
        return self.along_differences(link_values) + along(*self.shared, link_values)[:, None]

    def along_differences(self, link_values: Floats) -> Floats:
        """A v, up to a constant in each pair."""
        return along(*self.own, link_values).reshape(self.shape)

    def onto(self, route_values: Floats) -> Floats:
        """A' h."""
        totals = route_values @ np.ones(self.shape[1])
        return self.onto_differences(route_values) + onto_links(*self.shared, totals, len(self.links))

    def onto_differences(self, route_values: Floats) -> Floats:
        """A' h, for an h that adds up to zero in each pair."""
        return onto_links(*self.own, route_values.ravel(), len(self.links))

    def diagonal(self, couples: Floats) -> Floats:
        """That of A' L A, where L moves `couples[w, c]` between the c-th routes p < q of pair w."""
        diagonal = np.zeros(len(self.links))
        marks = np.full(len(self.links), -1, np.int64)
        _add_diagonal(*read_only(*self.own), np.array(couples, order="C"), self.shape[1], marks, diagonal)
        return diagonal


@kernel
def _split(route_start: Ints, links: Ints, marks: Ints, shared: Runs, own: Runs) -> None:
    """A route that takes a shared link twice keeps the second passage among its own."""
    pairs = len(shared.start) - 1
    width = (len(route_start) - 1) // pairs
    reached = marks[0]  # the last route up to which all of its pair take the link
    taken = marks[1]  # the last route from which the link was taken out
    shared_count = own_count = 0
    for pair in range(pairs):
        first = pair * width
        for route in range(first, first + width):
            for link in links[route_start[route] : route_start[route + 1]]:
                if route == first or reached[Index(link)] == route - 1:
                    reached[Index(link)] = route
        for route in range(first, first + width):
            for link in links[route_start[route] : route_start[route + 1]]:
                if reached[Index(link)] < first + width - 1 or taken[Index(link)] == route:
                    own.links[own_count] = link
                    own_count += 1
                    continue
                taken[Index(link)] = route
                if route == first:
                    shared.links[shared_count] = link
                    shared_count += 1
            own.start[route + 1] = own_count
        shared.start[pair + 1] = shared_count


@kernel
def _add_diagonal(
    start: Ints, links: Ints, couples: Floats, width: int, marks: Ints, diagonal: Floats
) -> None:
    """A couple counts on the links that only one of its two routes takes."""
    for pair in range(len(couples)):
        for p in range(width):
            route = pair * width + p
            for link in links[start[route] : start[route + 1]]:
                marks[Index(link)] = route
            for q in range(width):
                if q == p:
                    continue
                low = min(p, q)
                weight = couples[pair, low * (2 * width - low - 3) // 2 + max(p, q) - 1]
                for link in links[start[pair * width + q] : start[pair * width + q + 1]]:
                    if marks[Index(link)] != route:
                        diagonal[Index(link)] += weight
