"""What a part of the pairs does in an iteration of `solve_deterministic`, wherever its routes are stored."""

from collections.abc import Sequence

import numpy as np

from distroute.arrays import Flags, Floats
from distroute.assignment.problem import Problem
from distroute.assignment.solvers import gradient_projection
from distroute.assignment.solvers.column_generation import (
    Columns,
    SearchCosts,
    ShortestRoutes,
    link_flows,
    no_columns,
    route_costs,
    search_block,
    with_routes,
    without_idle,
)
from distroute.executor import Executor, Stored
from distroute.network.graph import Network
from distroute.network.paths import root_blocks
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import PartOutline

StoredPart = tuple[Stored["PairPart"], Stored[Columns]]


class PairPart:
    """Consecutive pairs. Its static methods are for `Executor.store`, and take handles of stored values."""

    def __init__(self, problem: Problem, pairs: slice):
        self.origin = problem.origin[pairs]
        self.destination = problem.destination[pairs]
        self.volume = problem.volume[pairs]
        self.pair_class = problem.pair_class[pairs]
        self._searches = []  # blocks of one class's origins
        first = 0
        for index in np.unique(self.pair_class).tolist():
            own = self.pair_class == index
            for rooted in root_blocks(self.origin[own], self.destination[own], problem.network.link_count)[0]:
                self._searches.append((rooted, slice(first, first + len(rooted.ends)), index))
                first += len(rooted.ends)

    def kept(self) -> tuple["PairPart", None]:
        return self, None

    @staticmethod
    def first_columns(
        stored: Stored["PairPart"], cost: Sequence[SearchCosts], network: Network, executor: Executor
    ) -> tuple[Columns, Flags]:
        """Each pair's cheapest route with all its trips, and which pairs have none."""
        part = stored.get()
        pairs = len(part.volume)
        found = part._better_routes(cost, np.full(pairs, np.inf), network, executor)
        return with_routes(no_columns(pairs), found, np.array(part.volume)), np.isinf(found.least)

    @staticmethod
    def loaded(
        stored: tuple[Stored["PairPart"], Stored[Columns], Floats | None], shape: tuple[int, int]
    ) -> tuple[Columns, Floats]:
        """The columns with the flows that balancing gave them, if any, and their (classes, links) flows."""
        part, columns = _opened(stored[:2])
        if stored[2] is not None:
            columns = gradient_projection.rebalanced(columns, stored[2], part.volume)
        return columns, link_flows(columns, np.array(part.pair_class), shape)

    @staticmethod
    def searched(
        stored: StoredPart, cost: Sequence[SearchCosts], network: Network | None, executor: Executor
    ) -> tuple[Columns, tuple[float, float]]:
        """The columns with any cheaper routes, then the cost of all trips and its excess over the least."""
        part, columns = _opened(stored)
        route_cost, least = route_costs(
            columns, np.array(part.pair_class), np.array([own.cost for own in cost])
        )
        grown = columns
        if network is not None:
            found = part._better_routes(cost, least, network, executor)
            grown = with_routes(columns, found, np.array(part.volume))
            least = found.least
        excess = route_cost - np.repeat(least, np.diff(columns.pair_start))
        return grown, (float((columns.flow * route_cost).sum()), float((columns.flow * excess).sum()))

    @staticmethod
    def alternatives(stored: StoredPart, charge: Floats) -> tuple[gradient_projection.Alternatives, None]:
        part, columns = _opened(stored)
        return gradient_projection.alternatives(columns, np.array(part.pair_class), np.array(charge)), None

    @staticmethod
    def used_routes(stored: StoredPart, link_count: int) -> tuple[RouteSet, tuple[PartOutline, Floats]]:
        part, columns = _opened(stored)
        columns = without_idle(columns)
        routes = RouteSet(
            origin=part.origin,
            destination=part.destination,
            pair_start=columns.pair_start,
            route_start=columns.route_start,
            links=columns.links.astype(np.int32),
            link_count=link_count,
        )
        return routes, (PartOutline.of(routes), columns.flow)

    def _better_routes(
        self, cost: Sequence[SearchCosts], known: Floats, network: Network, executor: Executor
    ) -> ShortestRoutes:
        blocks = [(rooted, known[pairs], cost[index]) for rooted, pairs, index in self._searches]
        found = executor.map(search_block, blocks, network)
        return ShortestRoutes(*map(np.concatenate, zip(*found, strict=True)))


def _opened(stored: StoredPart) -> tuple[PairPart, Columns]:
    """Numba would compile each kernel a second time for the read-only arrays of Ray's store."""
    columns = Columns._make(np.require(array, requirements="W") for array in stored[1].get())
    return stored[0].get(), columns
