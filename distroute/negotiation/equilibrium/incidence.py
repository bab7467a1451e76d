"""The route-link incidence A of a block of pairs with equally many routes, at about six bytes an entry.

The links that all of a pair's routes share are listed once. They drop out of the logit, and of every product
whose route values add up to zero in each pair, which leaves a fifth to a half of the entries. The rest of a
route is then some eight links, and a loop over each would spend its time on mispredicted ends. So the links
lie in chunks of four, and one loop runs over all chunks.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Floats, Ints, offsets
from distroute.network.route_kernels import read_only
from distroute.network.routes import RouteSet
from distroute.numerics.kernels import Index, kernel

_WIDTH = 4


class Runs(NamedTuple):
    """Run i has `links[start[i]:start[i + 1]]`."""

    start: Ints
    links: Ints


class Chunks(NamedTuple):
    """Runs of links. A run's last chunk is filled up with spare links, which are numbered after the real."""

    start: Ints  # by run
    run: Ints  # by chunk
    links: Ints  # (chunks, _WIDTH)

    @classmethod
    def of(cls, runs: Runs, place: Ints, link_count: int) -> "Chunks":
        """`place` gives each link its new number."""
        start = offsets(-(-np.diff(runs.start) // _WIDTH))
        chunks = cls(start, np.empty(start[-1], Index), np.empty((start[-1], _WIDTH), Index))
        _fill(runs, place, link_count, chunks)
        return chunks

    def along(self, padded: Floats) -> Floats:
        totals = np.zeros(len(self.start) - 1)
        _along(*self._for_kernels, padded, totals)
        return totals

    def add_onto(self, values: Floats, padded: Floats) -> None:
        _add_onto(*self._for_kernels, np.require(values, float, ["C", "W"]), padded)

    @property
    def _for_kernels(self) -> tuple[Ints, Ints]:
        """Read-only, as they are when they come from Ray's store, so that each kernel is compiled once."""
        views = self.run.view(), self.links.view()
        for view in views:
            view.flags.writeable = False
        return views


@dataclass(frozen=True, eq=False)
class Incidence:
    """Route values are (pairs, routes), and link values have an entry for each of `links`."""

    links: Ints  # those that the routes use, as places in the network
    shared: Chunks  # a run for each pair
    own: Chunks  # and one for each route: the rest of its links
    shape: tuple[int, int]

    @classmethod
    def of(cls, routes: RouteSet) -> Self:
        shape = routes.pair_count, routes.route_count // routes.pair_count
        shared = Runs(np.zeros(shape[0] + 1, np.int64), np.empty(routes.entries // shape[1], np.int32))
        own = Runs(np.zeros(routes.route_count + 1, np.int64), np.empty(routes.entries, np.int32))
        marks = np.full((2, routes.link_count), -1, np.int64)
        _split(*read_only(routes.route_start, routes.links), marks, shared, own)
        is_used = marks[0] >= 0
        is_used[own.links[: own.start[-1]]] = True
        links = np.flatnonzero(is_used)
        place = np.cumsum(is_used) - 1
        return cls(links, Chunks.of(shared, place, len(links)), Chunks.of(own, place, len(links)), shape)

    def along(self, link_values: Floats) -> Floats:
        """A v."""
        padded = self._padded(link_values)
        return self.own.along(padded).reshape(self.shape) + self.shared.along(padded)[:, None]

    def along_differences(self, link_values: Floats) -> Floats:
        """A v, up to a constant in each pair."""
        return self.own.along(self._padded(link_values)).reshape(self.shape)

    def onto(self, route_values: Floats) -> Floats:
        """A' h."""
        padded = self._padded(0.0)
        self.own.add_onto(route_values.ravel(), padded)
        self.shared.add_onto(np.einsum("wp->w", route_values), padded)
        return padded[:-_WIDTH]

    def onto_differences(self, route_values: Floats) -> Floats:
        """A' h, for an h that adds up to zero in each pair."""
        padded = self._padded(0.0)
        self.own.add_onto(route_values.ravel(), padded)
        return padded[:-_WIDTH]

    def diagonal(self, couples: Floats) -> Floats:
        """That of A' L A, where L moves `couples[w, c]` between the c-th routes p < q of pair w."""
        padded = self._padded(0.0)
        marks = np.full(len(padded), -1, np.int64)
        links = self.own._for_kernels[1].ravel()
        _add_diagonal(
            _WIDTH * self.own.start, links, np.array(couples, order="C"), self.shape[1], marks, padded
        )
        return padded[:-_WIDTH]

    def _padded(self, link_values: Floats | float) -> Floats:
        padded = np.empty(len(self.links) + _WIDTH)
        padded[:-_WIDTH] = link_values
        padded[-_WIDTH:] = 0.0
        return padded


@kernel
def _along(run: Ints, links: Ints, values: Floats, totals: Floats) -> None:
    for chunk in range(len(run)):
        first = values[links[chunk, 0]] + values[links[chunk, 1]]
        totals[run[chunk]] += first + (values[links[chunk, 2]] + values[links[chunk, 3]])


@kernel
def _add_onto(run: Ints, links: Ints, values: Floats, totals: Floats) -> None:
    for chunk in range(len(run)):
        value = values[run[chunk]]
        for lane in range(_WIDTH):
            totals[links[chunk, lane]] += value


@kernel
def _fill(runs: Runs, place: Ints, link_count: int, chunks: Chunks) -> None:
    for run in range(len(runs.start) - 1):
        entry = runs.start[run]
        for chunk in range(chunks.start[run], chunks.start[run + 1]):
            chunks.run[chunk] = run
            for lane in range(_WIDTH):
                is_real = entry < runs.start[run + 1]
                chunks.links[chunk, lane] = place[Index(runs.links[entry])] if is_real else link_count + lane
                entry += 1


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
                    diagonal[Index(link)] += weight * (marks[Index(link)] != route)
