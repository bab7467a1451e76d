"""Which preferences each agent copies, and how they load its links."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints, members, offsets, owners
from distroute.negotiation.problem import Problem
from distroute.negotiation.solvers.consensus_admm.preferences import PreferenceLayout


@dataclass(frozen=True, eq=False)
class CopyIndex:
    """The copies of some like agents, one agent after another in every array.

    An agent's *own* copies are the rows of its members: a user itself, or the users of a pair or site group.
    Its links are those of their routes. Its *other* copies are all other preferences for a route that shares
    one of these links. They are ordered by route, since the copies for one route load the same links.
    """

    copied: Ints  # all that any of the agents copies; `own` and `others` are places in this
    users: Ints  # the members
    user_start: Ints
    row_start: Ints  # cuts the own copies into the members' rows
    own: Ints
    own_start: Ints
    others: Ints
    route_copies: Ints  # for each agent and each route of its other copies: how many it has
    route_start: Ints  # cuts those routes into the agents'
    links: Ints
    link_start: Ints
    own_links: csr_array  # (own copies, links)
    route_links: csr_array  # (routes of the other copies, links)

    @property
    def agent_count(self) -> int:
        return len(self.link_start) - 1

    @cached_property
    def other_start(self) -> Ints:
        return offsets(self.route_copies)[self.route_start]

    @cached_property
    def square_start(self) -> Ints:
        return offsets(np.diff(self.link_start) ** 2)

    def load(self, others: Floats) -> Floats:
        """The flow that these values of the other copies put on each agent's links."""
        return self.route_links.T @ np.add.reduceat(others, self._first_of_route)

    def sensitivity(self, route_rho: Floats) -> Floats:
        """For each agent a flat (links, links) matrix: the flow that a unit of price displaces.

        An other copy with the penalty rho falls by the price of its links over rho.
        """
        matrix = (self.route_links.T @ (self.route_links * (self.route_copies / route_rho)[:, None])).tocoo()
        agent = owners(self.link_start)[matrix.row]
        first, width = self.link_start[agent], np.diff(self.link_start)[agent]
        squares = np.zeros(self.square_start[-1])
        squares[self.square_start[agent] + (matrix.row - first) * width + matrix.col - first] = matrix.data
        return squares

    @cached_property
    def _first_of_route(self) -> Ints:
        return offsets(self.route_copies)[:-1]


class CopyIndexer:
    """Builds each `CopyIndex` of one problem."""

    def __init__(self, problem: Problem):
        routes = problem.routes
        self._problem, self._pair = problem, owners(problem.users.start)
        self._routes_on = routes.incidence.T.tocsr()
        self._pair_links = _rows(routes.pair_start, np.arange(routes.route_count), routes.route_count)
        self._pair_links @= routes.incidence

    @cached_property
    def layout(self) -> PreferenceLayout:
        return PreferenceLayout.of(self._problem)

    def footprint(self, start: Ints, pairs: Ints) -> tuple[csr_array, csr_array]:
        """For agents that each speak for `pairs[start[i]:start[i + 1]]`: their links, and routes on those."""
        links = _rows(start, pairs, self._problem.routes.pair_count) @ self._pair_links
        links.data[:] = 1
        return links.sorted_indices(), (links @ self._routes_on).sorted_indices()

    def build(self, user_start: Ints, users: Ints) -> CopyIndex:
        """Agent i has the members `users[user_start[i]:user_start[i + 1]]`, in rising order."""
        layout, user_count = self.layout, len(self._pair)
        links, routes = self.footprint(user_start, self._pair[users])
        own, row_start = members(layout.start, users), offsets(np.diff(layout.start)[users])
        own_start = row_start[user_start]

        by_route, first_on_route = self._by_route
        others = by_route[members(first_on_route, routes.indices)]
        route_agent = owners(routes.indptr)
        agent_route = np.repeat(np.arange(routes.nnz), np.diff(first_on_route)[routes.indices])
        own_keys = owners(user_start) * user_count + users
        _, is_own = _find(own_keys, route_agent[agent_route] * user_count + layout.user[others])
        others, route_copies = others[~is_own], np.bincount(agent_route[~is_own], minlength=routes.nnz)
        with_copies = np.flatnonzero(route_copies)

        is_copied = np.zeros(len(layout), dtype=bool)
        is_copied[own] = is_copied[others] = True
        place = np.cumsum(is_copied) - 1
        return CopyIndex(
            copied=np.flatnonzero(is_copied),
            users=users,
            user_start=user_start,
            row_start=row_start,
            own=place[own],
            own_start=own_start,
            others=place[others],
            route_copies=route_copies[with_copies],
            route_start=np.searchsorted(with_copies, routes.indptr),
            links=links.indices,
            link_start=links.indptr.astype(np.int64),
            own_links=self._loading(links, owners(own_start), layout.route[own]),
            route_links=self._loading(links, route_agent[with_copies], routes.indices[with_copies]),
        )

    @cached_property
    def _by_route(self) -> tuple[Ints, Ints]:
        route = self.layout.route
        return np.argsort(route, kind="stable"), offsets(np.bincount(route))

    def _loading(self, links: csr_array, agent: Ints, route: Ints) -> csr_array:
        """How often each of these routes uses each link of the agent that goes with it."""
        used, width = self._problem.routes.incidence[route].tocoo(), links.shape[1]
        column, known = _find(
            owners(links.indptr) * width + links.indices, agent[used.row] * width + used.col
        )
        at = used.row[known].astype(np.int32), column[known].astype(np.int32)
        return csr_array((used.data[known], at), shape=(len(route), links.nnz))


def _rows(start: Ints, columns: Ints, width: int) -> csr_array:
    return csr_array((np.ones(len(columns)), columns, start), shape=(len(start) - 1, width))


def _find(keys: Ints, wanted: Ints) -> tuple[Ints, Flags]:
    """Where in the sorted keys each wanted one is, and whether it is there at all."""
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return place, keys[place] == wanted
