"""Closes the route sets: solve the equilibria, give each pair a quicker route if it has one, and repeat."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coordinator.rounds.deployment import Deployment
from distroute.arrays import Flags, Floats
from distroute.assignment.closing import MAX_PASSES
from distroute.assignment.pruning import DetourBound, Pruning
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.route_sets import carried_offers, with_quicker_routes, without_detours
from distroute.progress import Progress

ROUGH = 1e-3  # the error in utility of an equilibrium that only shows where routes are missing


@dataclass(frozen=True, eq=False)
class ClosedRoutes:
    points: list[OfferEquilibrium]  # on the final sets
    first_grown: Flags  # by pair: whether the first pass gave it a route
    grown: Flags  # or any pass


def close_baseline(
    deployment: Deployment, point: OfferEquilibrium, bound: DetourBound | None, progress: Progress
) -> OfferEquilibrium:
    """From the baseline `point`, add quicker routes and drop detours until neither changes a set."""
    pruning = Pruning(bound) if bound else None
    is_exact = True
    for number in range(1, MAX_PASSES + 1):
        progress("closing the route sets", step=number)
        problem = with_quicker_routes(deployment.problem, point.time[0], deployment.threads)[0]
        if pruning:
            problem = without_detours(problem, point.time[0], pruning)
        has_changed = problem is not deployment.problem
        if has_changed:
            deployment.use(problem, deployment.settings)
        elif is_exact:
            break
        is_exact = not has_changed or number == MAX_PASSES
        precision: dict[str, Any] = {} if is_exact else {"precision": ROUGH}
        point = deployment.equilibrium(problem.no_offers(), start=point.flow, **precision)
    return point


def close_routes(
    deployment: Deployment,
    solve: Callable[..., OfferEquilibrium],
    points: Sequence[OfferEquilibrium],
    progress: Progress,
    *,
    rough: bool = True,
) -> ClosedRoutes:
    """Grow the deployment's route sets until they are closed at each of these equilibria.

    An added route has no incentive. While the sets grow, `rough` equilibria are enough.
    """
    points, is_exact = list(points), True
    passes = [np.zeros(deployment.problem.routes.pair_count, dtype=bool)]
    for number in range(1, MAX_PASSES + 1):
        progress("closing the route sets", step=number)
        times = [point.time[0] for point in points]
        problem, grown = with_quicker_routes(deployment.problem, times, deployment.threads)
        if grown.grew.any():
            deployment.use(problem, deployment.settings)
        elif is_exact:
            break
        passes.append(grown.grew)
        is_exact = not (rough and grown.grew.any() and number < MAX_PASSES)
        starts: list[tuple[Floats, Floats]] = [
            (carried_offers(problem, grown, point.offers), point.flow) for point in points
        ]
        points.clear()  # their sums are as large as the route sets
        precision = {} if is_exact else {"precision": ROUGH}
        points += [solve(offers, start=flow, **precision) for offers, flow in starts]
    return ClosedRoutes(points, passes[:2][-1], np.any(passes, axis=0))
