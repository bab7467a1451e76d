"""The routes that a model's travellers choose among, and how much such a set leaves out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distroute.arrays import Floats, members, offsets
from distroute.assignment.closing import SLACK, least_times
from distroute.assignment.problem import Problem
from distroute.assignment.pruning import route_signatures
from distroute.assignment.reachability import reject_unreachable
from distroute.assignment.solvers.deterministic import choice_costs, solve_deterministic
from distroute.executor import IN_PROCESS, Executor
from distroute.io.network_reader import read_routes
from distroute.io.scenario import Scenario
from distroute.network.alternatives import penalty_routes, shortest_routes
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand
from distroute.network.graph import Network
from distroute.network.paths import pair_costs
from distroute.network.routes import RouteSet, joined
from distroute.progress import Progress, silent

# For an equilibrium that only guides or judges a route set.
_GUIDE: dict[str, Any] = {"gap": 1e-6, "max_iterations": 200}
_WARNING_GAP = 0.05
_WARNING_SHARE = 0.02


def choose_routes(
    scenario: Scenario,
    network: Network,
    costs: LinkCosts,
    demand: Demand,
    *,
    count: int,
    method: str = "shortest",
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
) -> RouteSet:
    """The scenario's `routes` table if it has one, or else up to `count` generated routes a pair.

    For `closed` these are the `equilibrium` routes, which the caller then closes under its own model.
    """
    problem = Problem.of_demand(network, costs, demand)
    return choose_class_routes(scenario, problem, count, method, executor, progress)


def choose_class_routes(
    scenario: Scenario, problem: Problem, count: int, method: str, executor: Executor, progress: Progress
) -> RouteSet:
    """As `choose_routes`, for the pairs of all classes. Each class's routes follow its own costs."""
    network, table = problem.network, scenario.optional("routes")
    if table is not None:
        return read_routes(table, network, problem.origin, problem.destination)
    guided = method in ("equilibrium", "closed")
    if guided:
        guide = solve_deterministic(problem, executor=executor, progress=progress, **_GUIDE)
    cost = choice_costs(problem, guide.flow if guided else np.zeros(network.link_count))
    generate = penalty_routes if method == "penalty" else shortest_routes
    routes = joined(
        [
            generate(network, own, users.demand.origin, users.demand.destination, count, executor, progress)
            for users, own in zip(problem.classes, cost, strict=True)
        ]
    )
    reject_unreachable(network, routes.origin, routes.destination, np.diff(routes.pair_start) == 0)
    return _busiest_first(guide.routes, guide.route_flow, routes, count) if guided else routes


def _busiest_first(used: RouteSet, flow: Floats, spare: RouteSet, count: int) -> RouteSet:
    """Each pair's used routes by falling flow, then its spare ones, without repeats, up to `count`."""
    both, pair = joined([used, spare]), np.concatenate([used.pair, spare.pair])
    order = np.lexsort((np.concatenate([-flow, np.zeros(spare.route_count)]), pair))
    signature = route_signatures(both.links, both.route_start, both.link_count) + pair.astype(np.uint64)
    order = order[np.sort(np.unique(signature[order], return_index=True)[1])]
    order = order[np.arange(len(order)) - np.searchsorted(pair[order], pair[order]) < count]
    starts = offsets(np.bincount(pair[order])), offsets(np.diff(both.route_start)[order])
    links = both.links[members(both.route_start, order)]
    return RouteSet(used.origin, used.destination, *starts, links, used.link_count)


@dataclass(frozen=True)
class RouteSetGap:
    """What travellers would gain, at given link costs, if they could leave their route set."""

    gap: float  # the share of the cost of the set's best routes that the network's best would save
    missed_share: float  # of trips: those whose best route in the set costs over 1% more than it need

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.gap < _WARNING_GAP:
            return ()
        return (
            f"the route set leaves out good routes: the network's best would save {self.gap:.0%} of the cost "
            "of the set's best. Without routes.csv, --route-method closed adds them",
        )


def route_set_gap(
    network: Network, routes: RouteSet, volume: Floats, cost: Floats, executor: Executor = IN_PROCESS
) -> RouteSetGap:
    """One shortest-path pass. `volume` is by pair, and `cost` is by link, at the set's equilibrium."""
    return _gap_of(volume, *_best_costs(network, routes, cost, executor))


@dataclass(frozen=True)
class RouteSetDistance(RouteSetGap):
    """The gap at a model's own flows, then the user equilibrium on the set against the network's."""

    travel_time: float
    network_travel_time: float
    flow_difference: float  # the summed absolute differences in link flow, over the network's summed flows
    converged: bool

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.gap >= _WARNING_GAP or self.missed_share < _WARNING_SHARE:
            return super().warnings
        return (
            f"the route set leaves out good routes: {self.missed_share:.0%} of the trips have a route "
            "outside it that is over 1% cheaper. Without routes.csv, --route-method closed adds them",
        )


def route_set_distance(
    problem: Problem,
    routes: RouteSet,
    flow: Floats,
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
) -> RouteSetDistance:
    """Solves two user equilibria, which unlike the model's own differ in their routes alone."""
    progress("judging the route set")
    best = [
        _best_costs(problem.network, routes.take(pairs), cost, executor)
        for pairs, cost in zip(problem.class_pairs, choice_costs(problem, flow), strict=True)
    ]
    gap = _gap_of(problem.volume, *np.hstack(best))
    within = solve_deterministic(problem, routes=routes, **_GUIDE)
    free = solve_deterministic(problem, executor=executor, **_GUIDE)
    time, network_time = (float(x @ problem.costs.time(x)) for x in (within.flow, free.flow))
    difference = float(np.abs(within.flow - free.flow).sum() / free.flow.sum())
    converged = within.converged and free.converged
    return RouteSetDistance(gap.gap, gap.missed_share, time, network_time, difference, converged)


def _best_costs(network: Network, routes: RouteSet, cost: Floats, executor: Executor) -> Floats:
    """(2, pairs): the least cost within the set, and in the network."""
    within = least_times(routes, cost)
    return np.array([within, pair_costs(network, cost, routes.origin, routes.destination, executor)])


def _gap_of(volume: Floats, within: Floats, free: Floats) -> RouteSetGap:
    spent, saved = float(volume @ within), float(volume @ np.maximum(within - free, 0.0))
    missed = volume[within > SLACK * free].sum() / volume.sum()
    return RouteSetGap(saved / spent if spent > 0 else 0.0, float(missed))
