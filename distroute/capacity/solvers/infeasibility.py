"""Why no flows fit the capacities, and which rho would let them."""

from dataclasses import replace

import numpy as np

from distroute.arrays import Floats
from distroute.capacity.problem import Problem
from distroute.capacity.solvers.dual_newton import Dual, solve_dual
from distroute.errors import NoSolutionError
from distroute.executor import Executor
from distroute.network.enumeration import RouteSearch
from distroute.progress import Progress

_SEARCH_ROUTES = 300_000  # the hint may always try this many, and four times as many as the problem has
_HIGHEST_RHO = 1000
_MOST_TRIMS = 200
_NAMED_LINKS = 12


def infeasibility_error(
    problem: Problem,
    proof: Floats,
    rho: float | None,
    max_routes: int,
    executor: Executor,
    progress: Progress,
) -> NoSolutionError:
    """`proof` holds the multipliers that ended the solve; `rho` is the bound, if routes were enumerated."""
    weights, shortfall = _trimmed(Dual(problem, executor), proof)
    rows = np.flatnonzero(weights)
    links = problem.supply.link_ids(rows)
    limit = min(max_routes, max(_SEARCH_ROUTES, 4 * problem.routes.route_count))
    helpful, failing = _least_rho(problem, rho, limit, executor, progress)
    if helpful is not None:
        mend = f"The routes within rho = {helpful:g} can carry it: set that, raise those capacities"
    elif failing >= 1:
        mend = f"No rho up to {failing:g} helps: raise those capacities"
    else:
        mend = "Raise those capacities"
    named = ", ".join(links[:_NAMED_LINKS])
    named += f" and {len(links) - _NAMED_LINKS:,} more" * (len(links) > _NAMED_LINKS)
    return NoSolutionError(
        f"infeasible: however the demand is spread over the routes ({problem.routes.route_count:,}), "
        f"the capacity of {'links' if len(links) > 1 else 'link'} {named} falls short by at least "
        f"{shortfall:.4g}{' in all' * (len(links) > 1)}. {mend}, or add an unlimited link that bypasses them",
        details={
            "path_count": problem.routes.route_count,
            "links_at_fault": list(links),
            "proof": dict(zip(links, weights[rows].tolist(), strict=True)),
            "shortfall": shortfall,
            "feasible_rho": helpful,
        },
    )


def _trimmed(dual: Dual, proof: Floats) -> tuple[Floats, float]:
    """The proof without the links that it can spare, scaled to a largest weight of 1, and its shortfall."""
    for row in np.argsort(proof)[(proof == 0).sum() :][:_MOST_TRIMS]:
        fewer = np.where(np.arange(len(proof)) == row, 0.0, proof)
        if dual.at(fewer).shortfall:
            proof = fewer
    return proof / proof.max(), float(dual.at(proof).shortfall / proof.max())


def _least_rho(
    problem: Problem, rho: float | None, limit: int, executor: Executor, progress: Progress
) -> tuple[float | None, float]:
    """The least feasible rho, to a hundredth, if one has few enough routes; and the highest that failed."""
    search = RouteSearch(problem.supply.network, problem.demand, problem.supply.cost, limit, executor)
    helpful = None

    def too_low(hundredths: int) -> bool:
        nonlocal helpful
        progress("looking for a feasible rho", rho=hundredths / 100)
        routes = search.routes_if_few(hundredths / 100)
        status = routes and solve_dual(replace(problem, routes=routes), executor).status
        if status == "optimal":
            helpful = hundredths / 100
        return status == "infeasible"

    low, stride = 99 if rho is None else int(rho * 100 + 1e-9), 4
    while too_low(high := low + stride):
        low, stride = high, stride * 2
        if low >= 100 * _HIGHEST_RHO:
            return None, _HIGHEST_RHO
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if too_low(middle) else (low, middle)
    return helpful, low / 100
