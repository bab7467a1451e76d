"""Blocks of OD pairs, the unit of work. They depend on the problem alone."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints, members
from distroute.executor import balanced_blocks
from distroute.negotiation.problem import Problem

_USERS_A_PAIR_IS_WORTH = 25  # a group's step against a user's
_BLOCK_WORK = 300_000  # in users; a block's fixed cost is then under a tenth of its round


@dataclass(frozen=True, eq=False)
class PairBlock:
    """Pairs with equally many routes, so that route values are (pairs, routes) arrays."""

    pairs: Ints
    routes: Ints  # (pairs, routes): places in the problem's route set
    links: Ints  # those that the routes use
    incidence: csr_array  # (pairs * routes, len(links))
    membership: csr_array  # (site groups, pairs)
    sizes: Ints  # users in each pair

    @cached_property
    def at_site(self) -> Flags:
        return self.membership.sum(axis=0) > 0

    @cached_property
    def _transposed(self) -> csr_array:
        return self.incidence.T

    def along_routes(self, link_values: Floats) -> Floats:
        """Sum network-wide link values along each route."""
        return (self.incidence @ link_values[self.links]).reshape(self.routes.shape)

    def onto_links(self, route_values: Floats) -> Floats:
        """Sum route values on each of the block's own links."""
        return self._transposed @ route_values.ravel()


def pair_block(problem: Problem, pairs: Ints) -> PairBlock:
    routes = members(problem.routes.pair_start, pairs)
    rows = problem.routes.incidence[routes]
    used = np.zeros(rows.shape[1], dtype=bool)
    used[rows.indices] = True
    column = (np.cumsum(used, dtype=np.int32) - 1)[rows.indices]
    incidence = csr_array((rows.data, column, rows.indptr.astype(np.int32)), shape=(len(routes), used.sum()))
    membership, sizes = problem.membership[:, pairs], problem.users.counts[pairs]
    return PairBlock(
        pairs, routes.reshape(len(pairs), -1), np.flatnonzero(used), incidence, membership, sizes
    )


def block_count(users: int, pairs: int) -> int:
    """A power of two, which divides evenly among the usual numbers of workers."""
    work = users + _USERS_A_PAIR_IS_WORTH * pairs
    return 2 ** max(math.ceil(math.log2(work / _BLOCK_WORK)), int(work > _BLOCK_WORK / 20))


def pair_blocks(problem: Problem) -> list[PairBlock]:
    route_counts = np.diff(problem.routes.pair_start)
    work = problem.users.counts + _USERS_A_PAIR_IS_WORTH
    blocks = []
    for count in np.unique(route_counts):
        pairs = np.flatnonzero(route_counts == count)
        parts = block_count(int(problem.users.counts[pairs].sum()), len(pairs))
        blocks += [pair_block(problem, pairs[part]) for part in balanced_blocks(work[pairs], parts)]
    return blocks


def block_work(block: PairBlock) -> float:
    return float(block.sizes.sum() + _USERS_A_PAIR_IS_WORTH * len(block.pairs)) * block.routes.shape[1]
