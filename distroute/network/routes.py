"""The routes open to each origin-destination pair."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Floats, Ints, members, offsets, owners


@dataclass(frozen=True, eq=False)
class RouteSet:
    """Pair w owns routes `pair_start[w]:pair_start[w + 1]`.

    Route r runs over `links[route_start[r]:route_start[r + 1]]`.
    """

    origin: Ints  # (pairs,)
    destination: Ints  # (pairs,)
    pair_start: Ints  # (pairs + 1,)
    route_start: Ints  # (routes + 1,)
    links: Ints
    link_count: int
    route_ids: tuple[str, ...] | None = None  # generated routes are numbered from 1 when written

    @classmethod
    def from_lists(
        cls, origin: Ints, destination: Ints, routes: Sequence[Sequence[Sequence[int]]], link_count: int
    ) -> Self:
        """`routes[w]` lists the routes of pair w, each as its links."""
        flat = list(chain.from_iterable(routes))
        links = np.fromiter(chain.from_iterable(flat), dtype=np.int32)
        pair_start, route_start = offsets([len(r) for r in routes]), offsets([len(r) for r in flat])
        return cls(np.asarray(origin), np.asarray(destination), pair_start, route_start, links, link_count)

    @classmethod
    def none(cls, origin: Ints, destination: Ints, link_count: int) -> Self:
        """Pairs that have no routes yet."""
        pair_start = np.zeros(len(origin) + 1, np.int64)
        return cls(origin, destination, pair_start, offsets([]), np.zeros(0, np.int32), link_count)

    @property
    def pair_count(self) -> int:
        return len(self.origin)

    @property
    def route_count(self) -> int:
        return int(self.pair_start[-1])

    @property
    def entries(self) -> int:
        """The number of links along all routes."""
        return len(self.links)

    @property
    def has_ids(self) -> bool:
        return self.route_ids is not None

    @cached_property
    def pair(self) -> Ints:
        """The pair of each route."""
        return owners(self.pair_start)

    @cached_property
    def incidence(self) -> csr_array:
        """(routes, links): how often each route uses each link."""
        # SciPy sorts indices in place, which would lose the travel order of `links`.
        matrix = csr_array(
            (np.ones(len(self.links)), self.links.copy(), self.route_start.copy()),
            shape=(self.route_count, self.link_count),
        )
        matrix.sum_duplicates()
        return matrix

    def along(self, link_values: Floats) -> Floats:
        """The sum of a link quantity along each route."""
        from distroute.network import route_kernels  # Numba is slow to import

        return route_kernels.along(self.route_start, self.links, link_values)

    def onto_links(self, route_values: Floats) -> Floats:
        """The sum of a route quantity on each link, such as the link flows of route flows."""
        from distroute.network import route_kernels

        return route_kernels.onto_links(self.route_start, self.links, route_values, self.link_count)

    def bare(self) -> Self:
        """Without its cached arrays, to be sent or stored."""
        return replace(self)

    def links_of(self, route: int) -> Ints:
        return self.links[self.route_start[route] : self.route_start[route + 1]]

    def without_turn_arcs(self, link_count: int) -> Self:
        """Routes of an expanded network as routes of the network itself, which has `link_count` links."""
        if link_count == self.link_count:
            return self
        kept = self.links < link_count
        start = offsets(kept)[self.route_start]
        return replace(self, route_start=start, links=self.links[kept], link_count=link_count)

    def take(self, pairs: Ints | slice) -> "RouteSet":
        """The routes of some pairs, in the order given."""
        chosen = np.arange(self.pair_count)[pairs]
        counts = self.pair_start[chosen + 1] - self.pair_start[chosen]
        return self._arranged(chosen, counts, members(self.pair_start, chosen))

    def select(self, routes: Ints, pair: Ints | None = None) -> "RouteSet":
        """The same pairs with only these routes, which are listed pair by pair.

        With `pair`, the routes go to those pairs in place of their own.
        """
        counts = np.bincount(self.pair[routes] if pair is None else pair, minlength=self.pair_count)
        return self._arranged(slice(None), counts, routes)

    def _arranged(self, pairs: Ints | slice, counts: Ints, routes: Ints) -> "RouteSet":
        from distroute.network import route_kernels

        route_start, links = route_kernels.selected(self.route_start, self.links, routes)
        ids = self.route_ids
        return RouteSet(
            origin=self.origin[pairs],
            destination=self.destination[pairs],
            pair_start=offsets(counts),
            route_start=route_start,
            links=links,
            link_count=self.link_count,
            route_ids=None if ids is None else tuple(ids[route] for route in routes.tolist()),
        )


def joined(sets: Sequence[RouteSet]) -> RouteSet:
    """The pairs of one set after those of another."""
    if len(sets) == 1:
        return sets[0]
    named = all(routes.route_ids is not None for routes in sets)
    return RouteSet(
        np.concatenate([routes.origin for routes in sets]),
        np.concatenate([routes.destination for routes in sets]),
        offsets(np.concatenate([np.diff(routes.pair_start) for routes in sets])),
        offsets(np.concatenate([np.diff(routes.route_start) for routes in sets])),
        np.concatenate([routes.links for routes in sets]),
        sets[0].link_count,
        tuple(chain.from_iterable(routes.route_ids or () for routes in sets)) if named else None,
    )


def path_sizes(routes: RouteSet, link_length: Floats) -> Floats:
    """The share of each route's length that is its own, a link being shared among its pair's routes on it.

    This is the path size of Ben-Akiva and Bierlaire (1999). A route of no length has 1.
    """
    route, length = owners(routes.route_start), link_length[routes.links]
    cells = routes.pair[route].astype(np.int64) * routes.link_count + routes.links
    _, cell, sharing = np.unique(cells, return_inverse=True, return_counts=True)
    own, whole = (np.bincount(route, part, routes.route_count) for part in (length / sharing[cell], length))
    return np.divide(own, whole, out=np.ones(routes.route_count), where=whole > 0)
