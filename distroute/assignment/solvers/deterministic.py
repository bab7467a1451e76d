"""User equilibrium and system optimum, by routes.

Each iteration searches the whole network at the current costs, which gives both the gap and each pair's
next route, and then balances the flow over the routes in hand. The searches are independent. Balancing is
sequential, but needs only the links in which a pair's routes differ.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.assignment.problem import Assignment, Problem, reject_overflow
from distroute.assignment.reachability import reject_unreachable
from distroute.assignment.solvers.column_generation import Columns, SearchCosts, columns_of
from distroute.assignment.solvers.gradient_projection import Alternatives, equilibrate
from distroute.assignment.solvers.pair_parts import PairPart
from distroute.executor import IN_PROCESS, Executor, Held, Stored
from distroute.network.costs import LinkCosts
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import assembled
from distroute.progress import Progress, silent

_PATIENCE = 30  # iterations without a better gap before a run counts as stalled
_BALANCE_SHARE = 0.02  # balance until this share of the iteration's gap is left
_ROUND_OFF = 1e-16


class _State(NamedTuple):
    columns: Sequence[Stored[Columns]]  # by part
    class_flow: Floats
    gap: float  # the share of the cost that would be saved if every trip had its pair's least


def solve_deterministic(
    problem: Problem,
    *,
    optimum: bool = False,
    routes: RouteSet | None = None,
    gap: float = 1e-10,
    max_iterations: int = 1000,
    cuts: Sequence[slice] = (),
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
) -> Assignment:
    """The user equilibrium, or the system `optimum`: over the whole network, or over `routes` alone.

    With several `cuts` of the pairs, each part keeps its routes in the executor's store, as does the answer.
    Otherwise the routes stay here, and only the searches go to the executor.
    """
    reject_overflow(problem)
    cuts = cuts if len(cuts) > 1 else [slice(0, len(problem.volume))]
    by_part, searching = (executor, IN_PROCESS) if len(cuts) > 1 else (IN_PROCESS, executor)
    network = None if routes is not None else searching.share(problem.network.unlabelled)
    common = by_part.share(network), searching
    parts = [handle for handle, _ in by_part.store(PairPart.kept, (PairPart(problem, cut) for cut in cuts))]

    def for_search(class_cost: Floats) -> Any:
        prepared = partial(SearchCosts.of, problem.network, origin=problem.origin, in_parts=len(cuts) > 1)
        return by_part.share(list(map(prepared, class_cost)))

    if routes is None:
        cost = for_search(problem.search_charge + problem.costs.time(0.0))
        columns, stranded = zip(*by_part.store(PairPart.first_columns, parts, cost, *common), strict=True)
        reject_unreachable(problem.network, problem.origin, problem.destination, np.concatenate(stranded))
    else:
        columns = (Held(_first_of(routes, problem.volume)),)

    gaps: list[float] = []
    balanced: Sequence[Floats | None] = [None] * len(parts)
    while True:
        # x = A' h. All that follows is from the route flows alone, so the gap is that of the flows returned.
        loading = zip(parts, columns, balanced, strict=True)
        columns, flows = zip(*by_part.store(PairPart.loaded, loading, problem.charge.shape), strict=True)
        class_flow = np.sum(flows, axis=0)
        flow = class_flow.sum(axis=0)

        # gap = sum h (c - least c) / sum h c
        cost = for_search(choice_costs(problem, flow, optimum=optimum))
        searched = by_part.store(PairPart.searched, zip(parts, columns, strict=True), cost, *common)
        grown, totals = zip(*searched, strict=True)
        spent, excess = np.sum(totals, axis=0).tolist()
        gaps.append(excess / spent if spent > 0 else 0.0)
        progress("assigning", iteration=len(gaps) - 1, gap=gaps[-1])
        if gaps[-1] <= min(gaps):
            best = _State(columns, class_flow, gaps[-1])
        if status := _stopping_status(gaps, gap, max_iterations):
            break

        columns = grown
        target = spent * max(_BALANCE_SHARE * gaps[-1], 0.1 * gap, _ROUND_OFF)
        choices = by_part.store(PairPart.alternatives, zip(parts, columns, strict=True), problem.charge)
        handles = [handle for handle, _ in choices]
        (balanced,) = by_part.map(_balanced, [handles], problem.costs, flow, optimum, target)

    flow = best.class_flow.sum(axis=0)
    if routes is None:
        used = list(by_part.store(PairPart.used_routes, zip(parts, best.columns, strict=True), len(flow)))
        outlined = ((handle, outline) for handle, (outline, _) in used)
        routes = assembled(
            RouteSet.none(problem.origin, problem.destination, len(flow)), cuts, outlined, by_part
        )
        route_flow = np.concatenate([part_flow for _, (_, part_flow) in used])
    else:
        route_flow = best.columns[0].get().flow
    by_link = flow * problem.costs.time(flow) if optimum else problem.costs.integral(flow)
    objective = float(by_link.sum() + (best.class_flow * problem.charge).sum())
    return Assignment(routes, route_flow, best.class_flow, objective, best.gap, status, tuple(gaps))


def _balanced(
    parts: Sequence[Stored[Alternatives]], costs: LinkCosts, flow: Floats, marginal: bool, target: float
) -> list[Floats]:
    return equilibrate([part.get() for part in parts], costs, flow, marginal=marginal, target=target)


def choice_costs(problem: Problem, flow: Floats, *, optimum: bool = False) -> Floats:
    """(classes, links): the costs that the used routes of a pair make equal."""
    time = problem.costs.time(flow)
    return problem.search_charge + (time + flow * problem.costs.slope(flow) if optimum else time)


def _stopping_status(gaps: Sequence[float], gap: float, max_iterations: int) -> str | None:
    if gaps[-1] <= gap:
        return "converged"
    if len(gaps) - 1 - int(np.argmin(gaps)) >= _PATIENCE:
        return "stalled"
    return "iteration_limit" if len(gaps) > max_iterations else None


def _first_of(routes: RouteSet, volume: Floats) -> Columns:
    flow = np.zeros(routes.route_count)
    flow[routes.pair_start[:-1]] = volume
    return columns_of(routes, flow)
