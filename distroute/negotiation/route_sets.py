"""A problem's route sets as a choice model, closing and pruning change them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distroute.arrays import Floats
from distroute.assignment.closing import GrownRoutes, add_quicker_routes, admissible_routes, selected_routes
from distroute.assignment.pruning import Pruning
from distroute.errors import InputError
from distroute.executor import IN_PROCESS, Executor
from distroute.negotiation.problem import ChoiceModel, Problem
from distroute.network.route_loading import route_totals


def with_quicker_routes(
    problem: Problem, times: Floats | Sequence[Floats], executor: Executor = IN_PROCESS
) -> tuple[Problem, GrownRoutes]:
    """One pass of closing at these link times.

    An added route gets the choice model's utility, or without one the mean of its pair's.
    """
    model = problem.choice_model
    grown = add_quicker_routes(
        problem.network,
        problem.routes,
        times,
        admissible=model.admissible if model else None,
        executor=executor,
    )
    if not grown.grew.any():
        return problem, grown
    utility = model.utility(grown.routes) if model else grown.carry_with_means(problem.route_utility)
    return replace(problem, routes=grown.routes, route_utility=utility), grown


def without_detours(problem: Problem, time: Floats, pruning: Pruning) -> Problem:
    """One pass of pruning at these link times. It is the same problem if no route is dropped."""
    drop = pruning.routes_to_drop(problem.routes, route_totals(problem.routes, time))
    if not drop.any():
        return problem
    kept = np.flatnonzero(~drop)
    routes = selected_routes(problem.routes, kept)
    utility = problem.choice_model.utility(routes) if problem.choice_model else problem.route_utility[kept]
    return replace(problem, routes=routes, route_utility=utility)


def with_choice_model(problem: Problem, model: ChoiceModel, mean_beta: float) -> tuple[Problem, list[str]]:
    """The problem with the model's logit scale, utilities and admissible routes, and warnings."""
    scale = model.time_weight / mean_beta if mean_beta else np.inf
    if not 1e-6 <= scale <= 1e6:
        raise InputError(
            f"choice_model: its time coefficient of {-model.time_weight:g} over the mean beta of "
            f"{mean_beta:g} gives no usable logit_scale; check the units of both"
        )
    notes, given = list(model.notes), problem.routes
    if problem.route_utility.any():
        notes.append("The routes' column utility is ignored, since choice_model gives their utility.")
    generated = given.route_ids is None
    routes = admissible_routes(
        problem.network, given, model.admissible, problem.costs.time(0.0) if generated else None
    )
    if len(empty := np.flatnonzero(np.diff(routes.pair_start) == 0)):
        ends = (problem.network.node_ids[nodes[empty[0]]] for nodes in (routes.origin, routes.destination))
        raise InputError(
            f"choice_model: its constraints leave {len(empty):,} of the pairs without a route, the first "
            f"from {' to '.join(map(repr, ends))}; list a route that meets them in routes.csv, or loosen them"
        )
    if dropped := int((~model.admissible(given)).sum()):
        notes.append(f"{dropped:,} of {given.route_count:,} routes break the constraints of choice_model.")
    return replace(
        problem, routes=routes, route_utility=model.utility(routes), logit_scale=scale, choice_model=model
    ), notes
