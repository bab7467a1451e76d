"""The model and the route set that the settings of `assign` ask for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distroute.arrays import Floats
from distroute.assignment.closing import MAX_PASSES, add_quicker_routes, admissible_routes
from distroute.assignment.problem import Assignment, Problem
from distroute.assignment.reading import Study
from distroute.assignment.route_sets import choose_class_routes
from distroute.assignment.settings import AssignSettings
from distroute.assignment.solvers.deterministic import choice_costs, solve_deterministic
from distroute.assignment.solvers.stochastic import solve_stochastic
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.scenario import Scenario
from distroute.network.route_loading import route_totals
from distroute.network.routes import RouteSet, joined, path_sizes
from distroute.progress import Progress

_CLOSING_GAP = 1e-7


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
            run["correction"] = settings.path_size * np.log(path_sizes(routes, length))
        return solve_stochastic(
            problem, routes, settings.theta, start=start, method=method, executor=executor, **run
        )

    def rough_flows(routes: RouteSet, start: Floats | None) -> Floats:
        return on(routes, start, "newton", gap=_CLOSING_GAP, max_iterations=200).flow

    routes = None
    if settings.uses_route_set:
        routes = choose_class_routes(
            scenario, problem, settings.routes, settings.route_method, executor, progress
        )
        if scenario.optional("routes") is not None:
            routes = _open_to_classes(problem, routes)
        elif settings.route_method == "closed":
            routes = _closed(problem, routes, rough_flows, optimum, executor, progress)
    run = {"gap": settings.target_gap, "max_iterations": settings.max_iterations, "progress": progress}
    return on(routes, None, settings.method, **run)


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
) -> RouteSet:
    """Each class's routes, closed under its own costs at the `link_flows` of a set and a first guess."""
    flow = None
    for _ in range(MAX_PASSES):
        progress("closing the route sets", routes=routes.route_count)
        flow = link_flows(routes, flow)
        grown = [
            add_quicker_routes(problem.network, routes.take(pairs), cost, executor=executor)
            for pairs, cost in zip(
                problem.class_pairs, choice_costs(problem, flow, optimum=optimum), strict=True
            )
        ]
        if not any(its.grew.any() for its in grown):
            break
        routes = joined([its.routes for its in grown])
    return routes
