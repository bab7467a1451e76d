"""The model and the route set that the settings of `assign` ask for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.assignment.closing import MAX_PASSES, add_quicker_routes, admissible_routes
from distroute.assignment.problem import Assignment, Problem
from distroute.assignment.reading import Study
from distroute.assignment.route_sets import choose_class_routes
from distroute.assignment.settings import AssignSettings
from distroute.assignment.solvers.deterministic import choice_costs, solve_deterministic
from distroute.assignment.solvers.stochastic import solve_stochastic
from distroute.errors import InputError
from distroute.executor import IN_PROCESS, Executor
from distroute.io.scenario import Scenario
from distroute.network.graph import Network
from distroute.network.route_loading import route_totals
from distroute.network.routes import RouteSet, joined, path_sizes
from distroute.network.stored_routes import StoredRoutes, map_parts, parts_of, rewritten, shared_with
from distroute.progress import Progress

_CLOSING_GAP = 1e-7
_CLOSING_GAP_IN_PARTS = 1e-2  # it bounds the error in any route's utility; the gap reached is far smaller


def solve(
    scenario: Scenario, study: Study, settings: AssignSettings, executor: Executor, progress: Progress
) -> Assignment:
    problem, optimum = study.problem, settings.model == "so"

    def on(routes: RouteSet | None, start: Floats | None, method: str, **run: Any) -> Assignment:
        if routes is None or settings.model != "sue":
            return solve_deterministic(problem, optimum=optimum, routes=routes, executor=executor, **run)
        if settings.path_size:
            length = (
                study.length if study.length is not None and study.length.any() else problem.costs.time(0.0)
            )
            run["correction"] = settings.path_size * np.log(
                np.concatenate(list(map_parts(routes, path_sizes, length)))
            )
        return solve_stochastic(
            problem, routes, settings.theta, start=start, method=method, executor=executor, **run
        )

    def rough_flows(routes: RouteSet, start: Floats | None) -> Floats:
        gap = _CLOSING_GAP_IN_PARTS if isinstance(routes, StoredRoutes) else _CLOSING_GAP
        return on(routes, start, "newton", gap=gap, max_iterations=200).flow

    routes = flow = None
    if settings.uses_route_set:
        is_given = scenario.optional("routes") is not None
        in_parts = settings.model == "sue" and not is_given
        routes = choose_class_routes(
            scenario, problem, settings.routes, settings.route_method, executor, progress, in_parts=in_parts
        )
        if is_given:
            routes = _open_to_classes(problem, routes)
        elif settings.route_method == "closed":
            routes, flow = _closed(problem, routes, rough_flows, optimum, executor, progress)
    run = {"gap": settings.target_gap, "max_iterations": settings.max_iterations, "progress": progress}
    if not isinstance(routes, StoredRoutes):
        return on(routes, None, settings.method, **run)
    return replace(on(routes, flow, settings.method, **run), routes=routes.whole)


def _open_to_classes(problem: Problem, listed: RouteSet) -> RouteSet:
    """Of the listed routes, those that keep off the links closed to their class."""
    if all(users.barred is None for users in problem.classes):
        return listed
    is_open = np.ones(listed.route_count, bool)
    for index, users in enumerate(problem.classes):
        if users.barred is not None:
            is_own = problem.pair_class[listed.pair] == index
            is_open &= ~is_own | (route_totals(listed, users.barred.astype(float)) == 0)
    routes = admissible_routes(problem.network, listed, lambda _: is_open)
    if len(empty := np.flatnonzero(np.diff(routes.pair_start) == 0)):
        ends = (problem.network.node_ids[end[empty[0]]] for end in (problem.origin, problem.destination))
        raise InputError(
            f"each listed route from {' to '.join(map(repr, ends))} takes a link that is closed to the class "
            f"{problem.classes[problem.pair_class[empty[0]]].name!r}; add one that does not"
        )
    return routes


def _closed(
    problem: Problem,
    routes: RouteSet,
    link_flows: Callable[[RouteSet, Floats | None], Floats],
    optimum: bool,
    executor: Executor,
    progress: Progress,
) -> tuple[RouteSet, Floats]:
    """Each class's routes, closed under its own costs at the `link_flows` of a set and a first guess.

    The last of those flows are returned too.
    """
    network = shared_with(routes, problem.network.unlabelled)
    classes = [problem.pair_class[part.pairs] for part in parts_of(routes)]
    searching = IN_PROCESS if isinstance(routes, StoredRoutes) else executor
    flow = None
    for _ in range(MAX_PASSES):
        progress("closing the route sets", routes=routes.route_count)
        flow = link_flows(routes, flow)
        costs = choice_costs(problem, flow, optimum=optimum)
        grown = rewritten(routes, _with_cheaper_routes, network, costs, searching, by_part=[classes])[0]
        if grown.route_count == routes.route_count:
            break
        routes = grown
    assert flow is not None
    return routes, flow


def _with_cheaper_routes(
    routes: RouteSet, pair_class: Ints, network: Network, class_cost: Floats, executor: Executor
) -> tuple[RouteSet, None]:
    by_class = (
        add_quicker_routes(
            network, routes.take(np.flatnonzero(pair_class == index)), class_cost[index], executor=executor
        )
        for index in np.unique(pair_class)
    )
    return joined([grown.routes for grown in by_class]), None
