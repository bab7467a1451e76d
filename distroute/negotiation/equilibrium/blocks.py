"""Blocks of OD pairs, the unit of work. They depend on the problem alone."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints, members
from distroute.executor import IN_PROCESS, Executor, balanced_blocks
from distroute.negotiation.problem import Problem

_USERS_A_PAIR_IS_WORTH = 25  # in the size of a block; checkpoints depend on these cuts
_BLOCK_WORK = 300_000  # in users; a block's fixed cost is then under a tenth of its round
_MOST_USERS = 4_000_000  # further users make further shards, not further blocks


@dataclass(frozen=True, eq=False)
class PairBlock:
    """Pairs with equally many routes, so that route values are (pairs, routes) arrays."""

    pairs: Ints
    routes: Ints  # (pairs, routes): places in the problem's route set
    links: Ints  # those that the routes use
    incidence: csr_array  # (pairs * routes, len(links))
    membership: csr_array  # (site groups, pairs)
    sizes: Ints  # users in each pair
    fixed_utility: Floats  # (pairs, routes)

    @cached_property
    def at_site(self) -> Flags:
        return self.membership.sum(axis=0) > 0

    @cached_property
    def _transposed(self) -> csr_array:
        return self.incidence.T

    @cached_property
    def _by_pair(self) -> csr_array:
        return self.membership.T.tocsr()

    def along_routes(self, link_values: Floats) -> Floats:
        """Sum network-wide link values along each route."""
        return (self.incidence @ link_values[self.links]).reshape(self.routes.shape)

    def onto_links(self, route_values: Floats) -> Floats:
        """Sum route values on each of the block's own links."""
        return self._transposed @ route_values.ravel()

    def by_pair_and_link(self, route_values: Floats) -> csr_array:
        """(pairs, the block's links): each pair's route values, summed on its links."""
        cells = np.flatnonzero(route_values)
        start = np.searchsorted(cells, self.routes.shape[1] * np.arange(len(self.pairs) + 1))
        shape = len(self.pairs), self.routes.size
        return csr_array((route_values.ravel()[cells], cells, start), shape=shape) @ self.incidence

    # The methods below have a row for each pair and view: pair w has the rows w * views + v.

    def rows_along_routes(self, link_values: Floats) -> Floats:
        """Sum network-wide (views, links) values along each route."""
        sums = [self.along_routes(values) for values in link_values]
        return sums[0] if len(sums) == 1 else np.stack(sums, axis=1).reshape(-1, self.routes.shape[1])

    def rows_onto_links(self, rows: Floats) -> Floats:
        """(views, the block's links): the sums of route values."""
        views = len(rows) // len(self.pairs)
        return np.array([self.onto_links(rows[view::views]) for view in range(views)])

    def rows_over_sites(self, site_values: Floats) -> Floats:
        """Sum (views, site groups) values over the groups that each pair belongs to."""
        return (self._by_pair @ site_values.T).ravel()

    def rows_onto_sites(self, rows: Floats) -> Floats:
        """(views, site groups, columns): the sums over each group's pairs."""
        views, sums = len(rows) // len(self.pairs), self.membership @ rows.reshape(len(self.pairs), -1)
        return np.ascontiguousarray(sums.reshape(len(sums), views, rows.shape[1]).swapaxes(0, 1))


def pair_block(problem: Problem, pairs: Ints) -> PairBlock:
    routes = members(problem.routes.pair_start, pairs)
    rows = problem.routes.incidence[routes]
    used = np.zeros(rows.shape[1], dtype=bool)
    used[rows.indices] = True
    column = (np.cumsum(used, dtype=np.int32) - 1)[rows.indices]
    incidence = csr_array((rows.data, column, rows.indptr.astype(np.int32)), shape=(len(routes), used.sum()))
    membership, sizes = problem.membership[:, pairs], problem.users.counts[pairs]
    routes = routes.reshape(len(pairs), -1)
    return PairBlock(
        pairs, routes, np.flatnonzero(used), incidence, membership, sizes, problem.fixed_utility[routes]
    )


def block_count(users: int, pairs: int) -> int:
    """A power of two, which divides evenly among the usual numbers of workers."""
    work = min(users, _MOST_USERS) + _USERS_A_PAIR_IS_WORTH * pairs
    return 2 ** max(math.ceil(math.log2(work / _BLOCK_WORK)), int(work > _BLOCK_WORK / 20))


def pair_blocks(problem: Problem, threads: Executor = IN_PROCESS) -> list[PairBlock]:
    route_counts = np.diff(problem.routes.pair_start)
    work = problem.users.counts + _USERS_A_PAIR_IS_WORTH
    cuts = []
    for count in np.unique(route_counts):
        pairs = np.flatnonzero(route_counts == count)
        parts = block_count(int(problem.users.counts[pairs].sum()), len(pairs))
        cuts += [pairs[part] for part in balanced_blocks(work[pairs], parts)]
    # The first block fills the problem's cached properties, which the threads then only read.
    return [pair_block(problem, cuts[0]), *threads.map(partial(pair_block, problem), cuts[1:])]
