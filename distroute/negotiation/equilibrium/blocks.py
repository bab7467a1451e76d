"""Blocks of OD pairs, the unit of work. They depend on the problem alone."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints, members
from distroute.executor import balanced_blocks
from distroute.negotiation.equilibrium.incidence import Incidence
from distroute.negotiation.problem import Problem, fixed_utility
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import Part, parts_of, routes_of_pairs

_USERS_A_PAIR_IS_WORTH = 25  # in the size of a block; checkpoints depend on these cuts
_BLOCK_WORK = 300_000  # in users; a block's fixed cost is then under a tenth of its round
_MOST_USERS = 4_000_000  # further users make further shards, not further blocks


@dataclass(frozen=True, eq=False)
class RouteSource:
    """Where the blocks of one problem get their routes, and what they need to judge them."""

    parts: Sequence[Part]
    link_count: int
    link_length: Floats
    path_size: float
    free_flow_time: Floats  # by link


@dataclass(frozen=True, eq=False)
class PairBlock:
    """Pairs with equally many routes, so that route values are (pairs, routes) arrays.

    It loads its routes on first use, so where it lives. Link values cover the network unless a method says
    that they cover the block's own `links`.
    """

    pairs: Ints
    routes: Ints  # (pairs, routes): places in the problem's route set
    membership: csr_array  # (site groups, pairs)
    sizes: Ints  # users in each pair
    route_utility: Floats | None  # (pairs, routes), as given; None if it is all zero
    source: RouteSource

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the values on its routes."""
        return self.routes.shape

    @property
    def route_set(self) -> RouteSet:
        """The routes in travel order. They are fetched anew each time."""
        return routes_of_pairs(self.source.parts, self.pairs)

    @cached_property
    def entries(self) -> Incidence:
        return Incidence.of(self.route_set)

    @cached_property
    def links(self) -> Ints:
        """Those that the routes use."""
        return self.entries.links

    @cached_property
    def incidence(self) -> csr_array:
        """(pairs * routes, own links), for products of matrices. It takes six times the room of `entries`."""
        return self.route_set.incidence[:, self.links]

    @cached_property
    def fixed_utility(self) -> Floats:
        given = np.zeros(self.routes.shape) if self.route_utility is None else self.route_utility
        source = self.source
        if not source.path_size:
            return given
        utility = fixed_utility(self.route_set, given.ravel(), source.path_size, source.link_length)
        return utility.reshape(self.routes.shape)

    @cached_property
    def at_site(self) -> Flags:
        return self.membership.sum(axis=0) > 0

    @cached_property
    def _by_pair(self) -> csr_array:
        return self.membership.T.tocsr()

    def know_links(self, links: Ints) -> None:
        """Take `links` from where the block lives, so that this copy need not load the routes."""
        vars(self)["links"] = links

    def route_terms(self, pairs: slice) -> tuple[Floats, Floats]:
        """The fixed utilities and the free-flow times of some of the pairs' routes."""
        return self.fixed_utility[pairs], self.along_routes(self.source.free_flow_time)[pairs]

    def along_routes(self, link_values: Floats) -> Floats:
        """Sum link values along each route."""
        return self.entries.along(link_values[self.links])

    def onto_links(self, route_values: Floats) -> Floats:
        """Sum route values on each of the block's own links."""
        return self.entries.onto(route_values.reshape(self.routes.shape))

    def on_network(self, values: Floats) -> Floats:
        """(views, own links) values as (views, links), with zeros elsewhere."""
        wide = np.zeros((len(values), self.source.link_count))
        for view, own in zip(wide, values, strict=True):
            view[self.links] = own
        return wide

    def by_pair_and_link(self, route_values: Floats) -> csr_array:
        """(pairs, the block's links): each pair's route values, summed on its links."""
        cells = np.flatnonzero(route_values)
        start = np.searchsorted(cells, self.routes.shape[1] * np.arange(len(self.pairs) + 1))
        shape = len(self.pairs), self.routes.size
        return csr_array((route_values.ravel()[cells], cells, start), shape=shape) @ self.incidence

    # The methods below have a row for each pair and view: pair w has the rows w * views + v.

    def rows_along_routes(self, link_values: Floats) -> Floats:
        """Sum (views, links) values along each route."""
        return rows_of_views([self.along_routes(values) for values in link_values])

    def rows_onto_links(self, rows: Floats) -> Floats:
        """(views, own links): the sums of route values."""
        return np.array([self.onto_links(values) for values in self.by_view(rows)])

    def differences_along_routes(self, own_values: Floats) -> Floats:
        """As `rows_along_routes` up to a constant in each row, from (views, own links) values."""
        return rows_of_views([self.entries.along_differences(values) for values in own_values])

    def differences_onto_links(self, rows: Floats) -> Floats:
        """As `rows_onto_links`, for rows that add up to zero."""
        return np.array([self.entries.onto_differences(values) for values in self.by_view(rows)])

    def diagonal(self, couples: Floats) -> Floats:
        """(views, own links): see `Incidence.diagonal`."""
        return np.array([self.entries.diagonal(values) for values in self.by_view(couples)])

    def rows_over_sites(self, site_values: Floats) -> Floats:
        """Sum (views, site groups) values over the groups that each pair belongs to."""
        return (self._by_pair @ site_values.T).ravel()

    def rows_onto_sites(self, rows: Floats) -> Floats:
        """(views, site groups, columns): the sums over each group's pairs."""
        views = len(rows) // len(self.pairs)
        sums = self.membership @ rows.reshape(len(self.pairs), -1)
        return np.ascontiguousarray(sums.reshape(len(sums), views, rows.shape[1]).swapaxes(0, 1))

    def by_view(self, rows: Floats) -> list[Floats]:
        views = len(rows) // len(self.pairs)
        return [rows[view::views] for view in range(views)]


def rows_of_views(by_view: Sequence[Floats]) -> Floats:
    """The reverse of `PairBlock.by_view`."""
    return by_view[0] if len(by_view) == 1 else np.stack(by_view, axis=1).reshape(-1, *by_view[0].shape[1:])


def block_count(users: int, pairs: int) -> int:
    """A power of two, which divides evenly among the usual numbers of workers."""
    work = min(users, _MOST_USERS) + _USERS_A_PAIR_IS_WORTH * pairs
    return 2 ** max(math.ceil(math.log2(work / _BLOCK_WORK)), int(work > _BLOCK_WORK / 20))


def pair_blocks(problem: Problem, cuts: Iterable[Ints] | None = None) -> list[PairBlock]:
    """`cuts` gives each block's pairs, in place of the usual ones."""
    routes = problem.routes
    source = RouteSource(
        parts=parts_of(routes),
        link_count=problem.link_model.size,
        link_length=problem.link_length,
        path_size=problem.path_size,
        free_flow_time=problem.link_model.time(0.0),
    )
    counts = problem.users.counts
    has_utility = problem.route_utility.any()
    membership = problem.membership.tocsc()
    blocks = []
    for pairs in _cuts(routes, counts) if cuts is None else cuts:
        places = members(routes.pair_start, pairs).reshape(len(pairs), -1)
        utility = problem.route_utility[places] if has_utility else None
        blocks.append(PairBlock(pairs, places, membership[:, pairs].tocsr(), counts[pairs], utility, source))
    return blocks


def _cuts(routes: RouteSet, users: Ints) -> list[Ints]:
    route_counts = np.diff(routes.pair_start)
    work = users + _USERS_A_PAIR_IS_WORTH
    cuts: list[Ints] = []
    for count in np.flatnonzero(np.bincount(route_counts)):
        pairs = np.flatnonzero(route_counts == count)
        parts = block_count(int(users[pairs].sum()), len(pairs))
        cuts += [pairs[part] for part in balanced_blocks(work[pairs], parts)]
    return cuts
