"""The source's Frank-Wolfe method, for comparison: each direction is a linear program over all routes."""

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array, vstack

from distroute.arrays import Floats
from distroute.capacity.problem import Problem, Solution, objective
from distroute.network.route_loading import route_totals
from distroute.numerics.linear_program import LinearProgram
from distroute.progress import Progress, silent

LEAST_FLOW = 1e-5  # keeps the logarithms finite
_SMALL_STEP, _SMALL_STEPS = 1e-3, 5


def solve_frank_wolfe(problem: Problem, max_iterations: int, progress: Progress = silent) -> Solution | None:
    """None if no flows of at least `LEAST_FLOW` fit the capacities."""
    cost = problem.alpha * route_totals(problem.routes, problem.supply.cost)
    program = _constraints(problem)
    flow = program.minimise(cost).values
    if flow is None:
        return None
    flow, small, iteration, bound = np.maximum(flow, LEAST_FLOW), 0, 0, -np.inf
    while small < _SMALL_STEPS and iteration < max_iterations:
        gradient = np.log(flow) + cost
        vertex = program.minimise(gradient).values
        if vertex is None:
            break
        direction, value = np.maximum(vertex, LEAST_FLOW) - flow, objective(problem, flow)
        bound = max(bound, value + float(gradient @ direction))
        step = _line_search(flow, direction, cost)
        flow, small, iteration = flow + step * direction, (small + 1) * (step <= _SMALL_STEP), iteration + 1
        progress("frank-wolfe", iteration=iteration, objective=value, step=step)
    return Solution("approximate" if small == _SMALL_STEPS else "stalled", flow, iteration, lower_bound=bound)


def _constraints(problem: Problem) -> LinearProgram:
    routes, supply, volume = problem.routes, problem.supply, problem.demand.volume
    count = routes.route_count
    by_pair = csr_array((np.ones(count), np.arange(count), routes.pair_start))
    return LinearProgram(
        vstack([by_pair, supply.usage @ routes.incidence.T]),
        (np.r_[volume, np.full(len(supply.base), -np.inf)], np.r_[volume, supply.base]),
        (np.full(count, LEAST_FLOW), np.full(count, np.inf)),
    )


def _line_search(flow: Floats, direction: Floats, cost: Floats) -> float:
    def slope(step: float) -> float:
        return float((np.log(flow + step * direction) + cost) @ direction)

    return 0.0 if slope(0) >= 0 else 1.0 if slope(1) <= 0 else brentq(slope, 0, 1)
