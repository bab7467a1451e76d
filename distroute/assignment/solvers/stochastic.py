"""Logit equilibrium on a route set, with an optional path-size correction."""

from collections.abc import Callable

import numpy as np

from distroute.arrays import Floats
from distroute.assignment.problem import Assignment, Problem, reject_overflow
from distroute.executor import IN_PROCESS, Executor
from distroute.network.equilibrium import Loading, logit_equilibrium
from distroute.network.route_loading import RouteLoader, link_totals, route_totals
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import StoredRoutes, map_parts
from distroute.numerics.logit import flow_change
from distroute.progress import Progress, silent


def solve_stochastic(
    problem: Problem,
    routes: RouteSet,
    theta: float,
    *,
    correction: Floats | float = 0.0,
    start: Floats | None = None,
    method: str = "newton",
    gap: float = 1e-8,
    max_iterations: int = 1000,
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
) -> Assignment:
    """A route's utility is its `correction` less `theta` times its generalised cost.

    Newton's method begins at the link flows `start`, if they are given.
    """
    reject_overflow(problem)
    route_class = problem.pair_class[routes.pair]
    base = correction + np.zeros(routes.route_count)
    for index in np.flatnonzero(problem.charge.any(axis=1)):
        base -= theta * np.where(route_class == index, routes.along(problem.charge[index]), 0.0)
    model = _Logit(problem, routes, theta, RouteLoader(routes, problem.volume, executor, base=base))
    gaps: list[float] = []

    def record(reached: float) -> None:
        progress("assigning", iteration=len(gaps), gap=reached)
        gaps.append(reached)

    if method == "newton":
        flow = _newton(model, start, gap, max_iterations, record)
    else:
        flow = _successive_averages(model, gap, max_iterations, record)
    class_flow = np.array(
        [routes.onto_links(flow * (route_class == index)) for index in range(len(problem.classes))]
    )
    from scipy.special import xlogy  # slow to import, and no other model needs it

    entropy = xlogy(flow, flow).sum() - xlogy(problem.volume, problem.volume).sum()
    objective = problem.costs.integral(class_flow.sum(axis=0)).sum() + (entropy - flow @ base) / theta
    status = (
        "converged" if gaps[-1] <= gap else "iteration_limit" if len(gaps) > max_iterations else "stalled"
    )
    return Assignment(routes, flow, class_flow, float(objective), gaps[-1], status, tuple(gaps))


class _Logit:
    def __init__(self, problem: Problem, routes: RouteSet, theta: float, loader: RouteLoader):
        self.costs, self.routes, self.theta = problem.costs, routes, theta
        self._loader, self._total = loader, float(problem.volume.sum())

    def load(self, time: Floats) -> Loading:
        theta, utility = self.theta, -self.theta * time
        load = self._loader.load(utility)
        is_large = isinstance(self.routes, StoredRoutes)
        return Loading(
            flow=load.flow,
            surplus=load.logsum / theta,
            diversion=lambda rise: self._loader.change(utility, theta * rise),
            diagonal=(lambda: theta * self._loader.own_response(utility)) if is_large else None,
        )

    def choose(self, time: Floats) -> Floats:
        return self._loader.route_flows(-self.theta * time)

    def respond(self, route_flow: Floats) -> tuple[Floats, float]:
        """The route flows chosen at the times of these, and the share of trips that would switch."""
        response = self.choose(self.costs.time(link_totals(self.routes, route_flow)))
        return response, float(np.abs(response - route_flow).sum()) / (2 * self._total)


def _newton(
    model: _Logit, start: Floats | None, gap: float, max_iterations: int, record: Callable[[float], None]
) -> Floats:
    """Newton's method stops on link times, so its tolerance is the error in them that meets the gap."""
    tolerance = gap / (model.theta * max(map_parts(model.routes, _most_links)))
    last = model.costs.time(0.0)

    def load(time: Floats) -> Loading:
        nonlocal last
        last = time
        return model.load(time)

    def report(stage: str, **figures: float) -> None:
        record(model.respond(model.choose(last))[1])

    state = logit_equilibrium(
        model.costs, load, start=start, tolerance=tolerance, max_iterations=max_iterations, progress=report
    )
    route_flow = model.choose(state.time)
    if state.correction is not None:
        change = -model.theta * route_totals(model.routes, state.correction)
        route_flow = np.maximum(route_flow + flow_change(model.routes.pair_start, route_flow, change), 0.0)
    record(model.respond(route_flow)[1])
    return route_flow


def _most_links(routes: RouteSet) -> int:
    return int(np.diff(routes.route_start).max())


def round_off_gap(problem: Problem, solution: Assignment, theta: float) -> float:
    """The gap that the last digit of the longest route's time can cause."""
    longest = route_totals(solution.routes, problem.costs.time(solution.flow)).max()
    return float(np.finfo(float).eps * theta * longest)


def _successive_averages(
    model: _Logit, gap: float, max_iterations: int, record: Callable[[float], None]
) -> Floats:
    route_flow = model.choose(model.costs.time(0.0))
    for iteration in range(max_iterations + 1):
        response, reached = model.respond(route_flow)
        record(reached)
        if reached <= gap or iteration == max_iterations:
            break
        route_flow = route_flow + (response - route_flow) / (iteration + 2)
    return route_flow
