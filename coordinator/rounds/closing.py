"""Closes the route sets: solve the equilibria, give each pair a quicker route if it has one, and repeat."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coordinator.rounds.deployment import Deployment
from distroute.arrays import Flags
from distroute.assignment.closing import MAX_PASSES
from distroute.assignment.pruning import DetourBound, Pruning
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.problem import Problem
from distroute.negotiation.route_sets import carried_offers, with_quicker_routes, without_detours
from distroute.network.stored_routes import StoredRoutes
from distroute.progress import Progress

# The error in utility of an equilibrium that only shows where routes are missing, and the same in a region.
_ROUGH = 1e-3
ROUGH_IN_PARTS = 3e-2
_NEARLY_CLOSED = 0.01  # the share of the users whose sets a step may still change


@dataclass(frozen=True, eq=False)
class ClosedRoutes:
    points: list[OfferEquilibrium]  # on the final sets
    first_grown: Flags  # by pair: whether the first step gave it a route
    grown: Flags  # or any step


def close_routes(
    deployment: Deployment,
    solve: Callable[..., OfferEquilibrium],
    points: Sequence[OfferEquilibrium],
    progress: Progress,
    *,
    rough: bool = True,
    bound: DetourBound | None = None,
    nearly: bool = False,
) -> ClosedRoutes:
    """Grow the deployment's route sets until they are closed at each of these equilibria.

    An added route has no incentive. While the sets change, `rough` equilibria are enough. With a `bound`
    the one point is the baseline, and its detours are dropped as well. Sets that will be closed again later
    need only be `nearly` closed.
    """
    points = list(points)
    pruning = Pruning(bound) if bound else None
    rough_precision = ROUGH_IN_PARTS if isinstance(deployment.problem.routes, StoredRoutes) else _ROUGH
    is_exact = not nearly  # nearly closed sets may begin from rough points, and end with exact ones
    grown_by_step = [np.zeros(deployment.problem.routes.pair_count, dtype=bool)]
    for number in range(1, MAX_PASSES + 1):
        progress("closing the route sets", step=number)
        before = deployment.problem
        times = [point.time[0] for point in points]
        problem, grown = with_quicker_routes(before, times, deployment.threads)
        offers = [carried_offers(problem, grown, point.offers) for point in points]
        if pruning:
            problem = without_detours(problem, times[0], pruning)
            offers = [problem.no_offers()]
        if problem is not before:
            deployment.use(problem, deployment.settings)
        elif is_exact:
            break
        grown_by_step.append(grown.grew)
        changed = grown.grew | (np.diff(problem.routes.pair_start) != np.diff(before.routes.pair_start))
        is_last = number == MAX_PASSES or (nearly and share_of_users(problem, changed) < _NEARLY_CLOSED)
        is_exact = is_last or problem is before or not rough
        flows = [point.flow for point in points]
        points.clear()  # their sums are as large as the route sets
        precision = {} if is_exact else {"precision": rough_precision}
        points += [solve(own, start=flow, **precision) for own, flow in zip(offers, flows, strict=True)]
        if is_last:
            break
    return ClosedRoutes(points, grown_by_step[:2][-1], np.any(grown_by_step, axis=0))


def share_of_users(problem: Problem, pairs: Flags) -> float:
    return float(problem.users.counts[pairs].sum() / len(problem.users))
