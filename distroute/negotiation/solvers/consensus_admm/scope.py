"""Which preferences each agent copies, and how they load its links."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints, members, offsets, owners
from distroute.negotiation.problem import Problem
from distroute.negotiation.solvers.consensus_admm.cells import Cells


@dataclass(frozen=True, eq=False)
class Scope:
    """The copies of some like agents, one agent after another in every array.

    An agent's *own* cells are the rows of its members: a user itself, or the users of a pair or site group.
    Its links are those of their routes. Its *other* cells are all else on a route that shares one of these
    links. They come in *runs*, one for each such route, and the cells of a run load the same links.
    """

    cells: Ints  # all that any of the agents copies; `own` and `others` are places in this
    users: Ints  # the members
    user_start: Ints
    row_start: Ints  # cuts the own cells into the members' rows
    own: Ints
    own_start: Ints
    others: Ints
    run_size: Ints
    run_start: Ints
    links: Ints
    link_start: Ints
    own_links: csr_array  # (own cells, links)
    run_links: csr_array  # (runs, links)

    @property
    def agent_count(self) -> int:
        return len(self.link_start) - 1

    @cached_property
    def other_start(self) -> Ints:
        return offsets(self.run_size)[self.run_start]

    @cached_property
    def square_start(self) -> Ints:
        return offsets(np.diff(self.link_start) ** 2)

    def load(self, others: Floats) -> Floats:
        """The flow that these values of the other cells put on each agent's links."""
        return self.run_links.T @ np.add.reduceat(others, self._first_of_run)

    def compliance(self, run_weight: Floats) -> Floats:
        """For each agent a flat (links, links) matrix: the flow that its other copies shed per unit of price.

        A copy with the penalty rho gives way by the price of its links over rho.
        """
        matrix = (self.run_links.T @ (self.run_links * (self.run_size / run_weight)[:, None])).tocoo()
        agent = owners(self.link_start)[matrix.row]
        first, width = self.link_start[agent], np.diff(self.link_start)[agent]
        squares = np.zeros(self.square_start[-1])
        squares[self.square_start[agent] + (matrix.row - first) * width + matrix.col - first] = matrix.data
        return squares

    @cached_property
    def _first_of_run(self) -> Ints:
        return offsets(self.run_size)[:-1]


class Atlas:
    """Makes scopes for one problem."""

    def __init__(self, problem: Problem):
        routes = problem.routes
        self._problem, self._pair = problem, owners(problem.users.start)
        self._routes_on = routes.incidence.T.tocsr()
        self._pair_links = _rows(routes.pair_start, np.arange(routes.route_count), routes.route_count)
        self._pair_links @= routes.incidence

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(self._problem)

    def reach(self, start: Ints, pairs: Ints) -> tuple[csr_array, csr_array]:
        """For agents that each speak for `pairs[start[i]:start[i + 1]]`: their links, and routes on those."""
        links = _rows(start, pairs, self._problem.routes.pair_count) @ self._pair_links
        links.data[:] = 1
        return links.sorted_indices(), (links @ self._routes_on).sorted_indices()

    def scope(self, user_start: Ints, users: Ints) -> Scope:
        """Agent i has the members `users[user_start[i]:user_start[i + 1]]`, in rising order."""
        cells, user_count = self.cells, len(self._pair)
        links, routes = self.reach(user_start, self._pair[users])
        own, row_start = members(cells.start, users), offsets(np.diff(cells.start)[users])
        own_start = row_start[user_start]

        by_route, route_start = self._by_route
        others = by_route[members(route_start, routes.indices)]
        run_agent = owners(routes.indptr)
        run = np.repeat(np.arange(routes.nnz), np.diff(route_start)[routes.indices])
        own_keys = owners(user_start) * user_count + users
        _, is_own = _find(own_keys, run_agent[run] * user_count + cells.user[others])
        others, run_size = others[~is_own], np.bincount(run[~is_own], minlength=routes.nnz)
        runs = np.flatnonzero(run_size)

        copied = np.zeros(len(cells), dtype=bool)
        copied[own] = copied[others] = True
        place = np.cumsum(copied) - 1
        return Scope(
            cells=np.flatnonzero(copied),
            users=users,
            user_start=user_start,
            row_start=row_start,
            own=place[own],
            own_start=own_start,
            others=place[others],
            run_size=run_size[runs],
            run_start=np.searchsorted(runs, routes.indptr),
            links=links.indices,
            link_start=links.indptr.astype(np.int64),
            own_links=self._loading(links, owners(own_start), cells.route[own]),
            run_links=self._loading(links, run_agent[runs], routes.indices[runs]),
        )

    @cached_property
    def _by_route(self) -> tuple[Ints, Ints]:
        route = self.cells.route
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
