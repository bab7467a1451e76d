"""User equilibrium and system optimum, by routes.

Each iteration searches the whole network at the current costs, which gives both the gap and each pair's
next route, and then balances the flow over the routes in hand. The searches are independent and go to the
executor; balancing is sequential and stays here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.assignment.problem import Assignment, Problem, reject_overflow
from distroute.assignment.reachability import reject_unreachable
from distroute.assignment.solvers.column_generation import (
    Columns,
    ShortestRoutes,
    columns_of,
    link_flows,
    no_columns,
    route_costs,
    search_block,
    with_routes,
    without_idle,
)
from distroute.assignment.solvers.gradient_projection import equilibrate
from distroute.executor import IN_PROCESS, Executor
from distroute.network.paths import root_blocks
from distroute.network.routes import RouteSet
from distroute.progress import Progress, silent

_PATIENCE = 30  # iterations without a better gap before a run counts as stalled
_BALANCE_SHARE = 0.02  # balance until this share of the iteration's gap is left
_ROUND_OFF = 1e-16


def solve_deterministic(
    problem: Problem,
    *,
    optimum: bool = False,
    routes: RouteSet | None = None,
    gap: float = 1e-10,
    max_iterations: int = 1000,
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
) -> Assignment:
    """The user equilibrium, or the system `optimum`: over the whole network, or over `routes` alone."""
    reject_overflow(problem)
    if routes is None:
        search = _Search(problem, executor)
        columns = search.first_routes()
    else:
        search, columns = None, _first_of(routes, problem.volume)
    gaps: list[float] = []
    while True:
        state = _measure(problem, columns, search, optimum)
        gaps.append(state.gap)
        progress("assigning", iteration=len(gaps) - 1, gap=state.gap)
        if state.gap <= min(gaps):
            best = state
        if status := _stopping_status(gaps, gap, max_iterations):
            break
        columns = with_routes(columns, state.found, problem.volume) if state.found else columns
        target = state.spent * max(_BALANCE_SHARE * state.gap, 0.1 * gap, _ROUND_OFF)
        columns = equilibrate(problem, columns, state.class_flow.sum(axis=0), marginal=optimum, target=target)

    columns, flow = best.columns, best.class_flow.sum(axis=0)
    if routes is None:
        columns = without_idle(columns)
        links = columns.links.astype(np.int32)
        routes = RouteSet(problem.origin, problem.destination, *columns[:2], links, len(flow))
    by_link = flow * problem.costs.time(flow) if optimum else problem.costs.integral(flow)
    objective = float(by_link.sum() + (best.class_flow * problem.charge).sum())
    return Assignment(routes, columns.flow, best.class_flow, objective, best.gap, status, tuple(gaps))


class _State(NamedTuple):
    columns: Columns
    class_flow: Floats
    spent: float  # the sum of flow times cost
    gap: float  # the share of `spent` that would be saved if every trip had its pair's least cost
    found: ShortestRoutes | None


def _measure(problem: Problem, columns: Columns, search: "_Search | None", optimum: bool) -> _State:
    """Everything here follows from the route flows alone, so the gap is that of the flows returned."""
    class_flow = link_flows(columns, problem.pair_class, problem.charge.shape)
    cost = choice_costs(problem, class_flow.sum(axis=0), optimum=optimum)
    route_cost, least = route_costs(columns, problem.pair_class, cost)
    found = search.better_routes(cost, least) if search else None
    excess = route_cost - np.repeat(found.least if found else least, np.diff(columns.pair_start))
    spent = float((columns.flow * route_cost).sum())
    gap = float((columns.flow * excess).sum()) / spent if spent > 0 else 0.0
    return _State(columns, class_flow, spent, gap, found)


def choice_costs(problem: Problem, flow: Floats, *, optimum: bool = False) -> Floats:
    """(classes, links): the costs that the used routes of a pair make equal."""
    time = problem.costs.time(flow)
    return problem.charge + (time + flow * problem.costs.slope(flow) if optimum else time)


def _stopping_status(gaps: Sequence[float], gap: float, max_iterations: int) -> str | None:
    if gaps[-1] <= gap:
        return "converged"
    if len(gaps) - 1 - int(np.argmin(gaps)) >= _PATIENCE:
        return "stalled"
    return "iteration_limit" if len(gaps) > max_iterations else None


def _first_of(routes: RouteSet, volume: Floats) -> Columns:
    flow = np.zeros(routes.route_count)
    flow[routes.pair_start[:-1]] = volume
    return columns_of(routes, flow)


class _Search:
    """Shortest routes for all pairs, in blocks of one class's origins."""

    def __init__(self, problem: Problem, executor: Executor):
        self._problem, self._executor = problem, executor
        self._network = executor.share(problem.network)
        self._blocks, first = [], 0
        for index, users in enumerate(problem.classes):
            for rooted in root_blocks(users.demand.origin, users.demand.destination, len(users.charge))[0]:
                self._blocks.append((rooted, slice(first, first + len(rooted.ends)), index))
                first += len(rooted.ends)

    def first_routes(self) -> Columns:
        problem, pairs = self._problem, len(self._problem.volume)
        found = self.better_routes(problem.charge + problem.costs.time(0.0), np.full(pairs, np.inf))
        reject_unreachable(problem.network, problem.origin, problem.destination, np.isinf(found.least))
        return with_routes(no_columns(pairs), found, problem.volume)

    def better_routes(self, cost: Floats, known: Floats) -> ShortestRoutes:
        blocks = [(rooted, known[pairs], cost[index]) for rooted, pairs, index in self._blocks]
        parts = self._executor.map(search_block, blocks, self._network)
        return ShortestRoutes(*map(np.concatenate, zip(*parts, strict=True)))
