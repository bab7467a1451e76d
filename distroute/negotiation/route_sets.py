"""A problem's route sets as a choice model, closing and pruning change them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distroute.arrays import Floats
from distroute.assignment.closing import GrownRoutes, add_quicker_routes, admissible_routes
from distroute.assignment.pruning import Pruning
from distroute.errors import InputError
from distroute.executor import IN_PROCESS, Executor
from distroute.negotiation.peak.quickest import SlotTimes, add_routes_in_time
from distroute.negotiation.problem import ChoiceModel, Problem
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import map_parts


def with_quicker_routes(
    problem: Problem, times: Floats | Sequence[Floats], executor: Executor = IN_PROCESS
) -> tuple[Problem, GrownRoutes]:
    """One pass of closing at these link times.

    An added route gets the choice model's utility, or without one the mean of its pair's.
    """
    model = problem.choice_model
    admissible = model.admissible if model else None
    if problem.peak:
        timed = [SlotTimes.of(problem.peak, time) for time in np.atleast_2d(times)]
        grown = add_routes_in_time(problem.network, problem.routes, timed, admissible)
    else:
        grown = add_quicker_routes(
            problem.network, problem.routes, times, admissible=admissible, executor=executor
        )
    if not grown.grew.any():
        return problem, grown
    if model:
        utility = _utility(model, grown.routes)
    else:
        utility = problem.route_utility
        utility = grown.carry_with_means(utility) if utility.any() else np.zeros(0)
    return replace(problem, routes=grown.routes, route_utility=utility), grown


def carried_offers(problem: Problem, grown: GrownRoutes, offers: Floats) -> Floats:
    """On the `problem` of the grown set. An added route has no incentive, unless all must have the same."""
    return problem.allowed(grown.carry(offers.reshape(-1, problem.slots)).ravel())


def without_detours(problem: Problem, time: Floats, pruning: Pruning) -> Problem:
    """One pass of pruning at these link times. It is the same problem if no route is dropped."""
    routes, kept = pruning.pruned(
        problem.routes, SlotTimes.of(problem.peak, time).of_routes if problem.peak else time
    )
    if kept.all():
        return problem
    model = problem.choice_model
    utility = _utility(model, routes) if model else problem.route_utility[kept]
    return replace(problem, routes=routes, route_utility=utility)


def with_choice_model(problem: Problem, model: ChoiceModel, mean_beta: float) -> tuple[Problem, list[str]]:
    """The problem with the model's logit scale, utilities and admissible routes, and warnings."""
    scale = model.time_weight / mean_beta if mean_beta else np.inf
    if not 1e-6 <= scale <= 1e6:
        raise InputError(
            f"choice_model: its time coefficient of {-model.time_weight:g} over the mean beta of "
            f"{mean_beta:g} gives no usable logit_scale; check the units of both"
        )
    notes = list(model.notes)
    given = problem.routes
    if problem.route_utility.any():
        notes.append("The routes' column utility is ignored, since choice_model gives their utility.")
    generated = not given.has_ids
    routes = admissible_routes(
        problem.network, given, model.admissible, problem.costs.time(0.0) if generated else None
    )
    if len(empty := np.flatnonzero(np.diff(routes.pair_start) == 0)):
        ends = (problem.network.node_ids[nodes[empty[0]]] for nodes in (routes.origin, routes.destination))
        raise InputError(
            f"choice_model: its constraints leave {len(empty):,} of the pairs without a route, the first "
            f"from {' to '.join(map(repr, ends))}; list a route that meets them in routes.csv, or loosen them"
        )
    if dropped := sum(int((~fit).sum()) for fit in map_parts(given, model.admissible)):
        notes.append(f"{dropped:,} of {given.route_count:,} routes break the constraints of choice_model.")
    return replace(
        problem, routes=routes, route_utility=_utility(model, routes), logit_scale=scale, choice_model=model
    ), notes


def _utility(model: ChoiceModel, routes: RouteSet) -> Floats:
    return np.concatenate(list(map_parts(routes, model.utility)))
