"""The routes that a model's travellers choose among, and how much such a set leaves out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distroute.arrays import Floats, Ints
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
from distroute.network.stored_routes import (
    StoredRoutes,
    map_parts,
    origin_cuts,
    rewritten,
    shared_with,
    stored,
)
from distroute.progress import Progress, silent

# For an equilibrium that only guides or judges a route set.
_GUIDE: dict[str, Any] = {"gap": 1e-6, "max_iterations": 200}
# A region takes three times as long to 1e-6. At 1e-3, the first routes would overstate a saving by 4%.
_GUIDE_IN_PARTS = _GUIDE | {"gap": 1e-4}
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
    in_parts: bool = False,
) -> RouteSet:
    """The scenario's `routes` table if it has one, or else up to `count` generated routes a pair.

    For `closed` these are the `equilibrium` routes, which the caller then closes under its own model.
    With `in_parts` a large set is made and kept in the executor's store, and lasts only as long as that.
    """
    problem = Problem.of_demand(network, costs, demand)
    return choose_class_routes(scenario, problem, count, method, executor, progress, in_parts=in_parts)


def choose_class_routes(
    scenario: Scenario,
    problem: Problem,
    count: int,
    method: str,
    executor: Executor,
    progress: Progress,
    *,
    in_parts: bool = False,
) -> RouteSet:
    """As `choose_routes`, for the pairs of all classes. Each class's routes follow its own costs."""
    network = problem.network
    if (table := scenario.optional("routes")) is not None:
        given = read_routes(table, network, problem.origin, problem.destination)
        return stored(given, executor) if in_parts else given
    cuts = origin_cuts(problem.origin, network.link_count) if in_parts else [slice(None)]
    if method in ("equilibrium", "closed"):
        accuracy = _GUIDE if len(cuts) == 1 else _GUIDE_IN_PARTS
        guide = solve_deterministic(problem, cuts=cuts, executor=executor, progress=progress, **accuracy)
        used, route_flow, flow = guide.routes, guide.route_flow, guide.flow
    else:
        used = RouteSet.none(problem.origin, problem.destination, network.link_count)
        used = stored(used, executor) if in_parts else used
        route_flow = np.zeros(0)
        flow = np.zeros(network.link_count)
    if len(cuts) > 1:
        progress("finding routes")
    generator = partial(
        penalty_routes if method == "penalty" else shortest_routes,
        count=count,
        executor=executor if len(cuts) == 1 else IN_PROCESS,
        progress=progress if len(cuts) == 1 else silent,
    )
    routes, _ = rewritten(
        used,
        _filled_up,
        shared_with(used, network.unlabelled),
        choice_costs(problem, flow),
        generator,
        count,
        by_part=[[problem.pair_class[cut] for cut in cuts]],
        by_route=[route_flow],
    )
    reject_unreachable(network, routes.origin, routes.destination, np.diff(routes.pair_start) == 0)
    return routes


def _filled_up(
    used: RouteSet,
    pair_class: Ints,
    flow: Floats,
    network: Network,
    class_cost: Floats,
    generator: Callable[..., RouteSet],
    count: int,
) -> tuple[RouteSet, None]:
    """Each pair's used routes by falling flow, then generated ones, without repeats, up to `count`."""
    classes = [(class_cost[index], pair_class == index) for index in np.unique(pair_class)]
    spare = joined(
        [generator(network, cost, used.origin[own], used.destination[own]) for cost, own in classes]
    )
    if not used.route_count:
        return spare, None
    both = joined([used, spare])
    pair = np.concatenate([used.pair, spare.pair])
    order = np.lexsort((np.concatenate([-flow, np.zeros(spare.route_count)]), pair))
    signature = route_signatures(both) + pair.astype(np.uint64)
    order = order[np.sort(np.unique(signature[order], return_index=True)[1])]
    order = order[np.arange(len(order)) - np.searchsorted(pair[order], pair[order]) < count]
    return both.select(order, pair[order]).take(slice(used.pair_count)), None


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
    cuts = origin_cuts(problem.origin, problem.network.link_count)
    accuracy = _GUIDE if len(cuts) == 1 else _GUIDE_IN_PARTS
    within = solve_deterministic(problem, routes=routes, **accuracy)
    free = solve_deterministic(problem, cuts=cuts, executor=executor, **accuracy)
    time, network_time = (float(x @ problem.costs.time(x)) for x in (within.flow, free.flow))
    difference = float(np.abs(within.flow - free.flow).sum() / free.flow.sum())
    converged = within.converged and free.converged
    return RouteSetDistance(gap.gap, gap.missed_share, time, network_time, difference, converged)


def _best_costs(network: Network, routes: RouteSet, cost: Floats, executor: Executor) -> Floats:
    """(2, pairs): the least cost within the set, and in the network."""
    searching = IN_PROCESS if isinstance(routes, StoredRoutes) else executor
    searched = shared_with(routes, network.unlabelled)
    return np.hstack(list(map_parts(routes, _best_costs_of_part, searched, cost, searching)))


def _best_costs_of_part(routes: RouteSet, network: Network, cost: Floats, executor: Executor) -> Floats:
    free = pair_costs(network, cost, routes.origin, routes.destination, executor)
    return np.array([least_times(routes, cost), free])


def _gap_of(volume: Floats, within: Floats, free: Floats) -> RouteSetGap:
    spent, saved = float(volume @ within), float(volume @ np.maximum(within - free, 0.0))
    missed = volume[within > SLACK * free].sum() / volume.sum()
    return RouteSetGap(saved / spent if spent > 0 else 0.0, float(missed))
