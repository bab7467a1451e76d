"""The forward model, by the chosen method."""

from distroute.capacity.problem import Problem, Solution
from distroute.capacity.settings import CapacitySettings
from distroute.capacity.solvers.dual_newton import solve_dual
from distroute.capacity.solvers.infeasibility import infeasibility_error
from distroute.errors import NoSolutionError
from distroute.executor import Executor
from distroute.progress import Progress


def solve(problem: Problem, settings: CapacitySettings, executor: Executor, progress: Progress) -> Solution:
    """An infeasible problem raises NoSolutionError, with the proof."""
    comparing = settings.method == "frank-wolfe"
    if comparing:  # imported here, as SciPy's optimisers take longer to load than most problems to solve
        from distroute.capacity.solvers.frank_wolfe import LEAST_FLOW, solve_frank_wolfe

        if rough := solve_frank_wolfe(problem, settings.max_iterations, progress):
            return rough
    solution = solve_dual(
        problem,
        executor,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
        progress=progress,
    )
    if solution.status == "infeasible" and solution.multiplier is not None:
        rho = settings.rho if settings.paths_file is None and settings.routes is None else None
        raise infeasibility_error(problem, solution.multiplier, rho, settings.max_routes, executor, progress)
    if comparing:
        raise NoSolutionError(
            f"Frank-Wolfe needs a flow of {LEAST_FLOW:g} a route, which does not fit; use method newton",
            details={"path_count": problem.routes.route_count},
        )
    return solution
