"""The three methods, each giving the figures and tables of a `MultimodalResult`."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.network_frames import joined_runs, link_frame, route_frame
from distroute.multimodal.equilibrium import Riders
from distroute.multimodal.milp import solve_milp
from distroute.multimodal.optimise import optimise
from distroute.multimodal.problem import Plan, Problem
from distroute.multimodal.rebalancing import Roads
from distroute.network.equilibrium import Equilibrium
from distroute.network.modes import mode_shares, route_modes
from distroute.network.route_loading import route_totals
from distroute.numerics.logit import logit_shares
from distroute.progress import Progress

Figures = dict[str, Any]


def solve(problem: Problem, executor: Executor, progress: Progress) -> Figures:
    method = {"equilibrium": _equilibrium, "optimise": _optimise, "milp": _milp}[problem.settings.method]
    return method(problem, executor, progress)


def _settled(problem: Problem, executor: Executor, progress: Progress) -> tuple[Plan, Equilibrium]:
    """The equilibrium under the given fares, before any vehicle is sent back."""
    riders, fare = Riders(problem, executor), problem.system.fare
    found = riders.settle(fare, progress=progress)
    route_flow = riders.loader.route_flows(problem.utility(found.time, fare))
    return Plan(route_flow, found.flow, np.zeros(len(fare)), found.time, fare), found


def _equilibrium(problem: Problem, executor: Executor, progress: Progress) -> Figures:
    plan, found = _settled(problem, executor, progress)
    return _describe(problem, _rebalanced(problem, plan), 0.0) | {
        "status": "converged" if found.converged else "stalled",
        "converged": found.converged,
        "iterations": found.iterations,
        "residual": found.residual,
        "time_step": problem.settings.time_step,
    }


def _optimise(problem: Problem, executor: Executor, progress: Progress) -> Figures:
    weight = 1.0 if problem.settings.empty_weight is None else problem.settings.empty_weight
    found = optimise(problem, weight, executor, progress)
    starts = [
        (number, a.objective, a.plan.vehicles(problem.system.road), a.feasible, a.converged, a.iterations)
        for number, a in enumerate(found.attempts, 1)
    ]
    columns = ["start", "objective", "vehicles", "feasible", "converged", "iterations"]
    return _describe(problem, found.best.plan, weight) | {
        "status": "local optimum" if found.best.converged else "stalled",
        "converged": found.best.converged,
        "iterations": found.best.iterations,
        "starts_agreeing": found.agreeing,
        "time_step": problem.settings.time_step,
        "starts": pl.DataFrame(starts, columns, orient="row"),
    }


def _milp(problem: Problem, executor: Executor, progress: Progress) -> Figures:
    system, settings = problem.system, problem.settings
    decides = len(system.priced) > 0 or settings.fleet is not None
    if decides and settings.empty_weight == 0:
        raise InputError(
            "empty_weight = 0: with free fares or a fleet the milp needs 1; or use method optimise"
        )
    if joint := decides or settings.empty_weight == 1:
        smooth = optimise(problem, 1.0, executor, progress).best.plan
    else:
        smooth, _ = _settled(problem, executor, progress)
    found = solve_milp(problem, smooth, joint, progress)
    plan = found.plan
    if not joint:  # the program shows only that some rebalancing exists
        plan = _rebalanced(problem, plan)
    figures = _describe(problem, plan, float(joint))
    true_time = system.costs.time(plan.flow + plan.empty * joint)
    logit, true_logit = (_logit(problem, time, plan.fare) for time in (plan.time, true_time))
    routes = figures["route_flows"].with_columns(
        active=found.active, logit_share=logit, logit_share_true_times=true_logit
    )
    return figures | {
        "status": found.status,
        "converged": found.status != "time limit",
        "window": found.window,
        "time_step": found.time_step,
        "mip_gap": found.gap,
        "share_error": float(np.abs(routes["share"].to_numpy() - logit).max()),
        "share_error_true_times": float(np.abs(routes["share"].to_numpy() - true_logit).max()),
        "active_routes": tuple(routes.filter("active")["nodes"]),
        "link_flows": figures["link_flows"].with_columns(true_time=true_time),
        "route_flows": routes,
    }


def _rebalanced(problem: Problem, plan: Plan) -> Plan:
    roads = Roads(problem.system)
    empty = roads.cheapest(plan.flow, plan.time)
    if empty is None:
        raise roads.stranded(plan.flow)
    return replace(plan, empty=empty)


def _logit(problem: Problem, time: Floats, fare: Floats) -> Floats:
    return logit_shares(problem.routes.pair_start, route_totals(problem.routes, problem.utility(time, fare)))[
        0
    ]


def _describe(problem: Problem, plan: Plan, empty_weight: float) -> Figures:
    system, routes, network = problem.system, problem.routes, problem.system.network
    modes = route_modes(routes, system.modes)
    capacity = np.where(system.costs.alpha > 0, system.costs.capacity, np.nan)
    saturation = (plan.flow + plan.empty + system.costs.background) / capacity
    return {
        "method": problem.settings.method,
        "objective": plan.objective(empty_weight),
        "empty_weight": empty_weight,
        "passenger_minutes": plan.objective(0.0),
        "empty_minutes": float(plan.time @ plan.empty),
        "vehicles": plan.vehicles(system.road),
        "revenue": float(plan.fare @ plan.flow),
        "demand": system.demand.total,
        "balance_error": Roads(system).violation(plan.flow, plan.empty),
        "mode_shares": mode_shares(modes, plan.route_flow),
        "path_count": routes.route_count,
        "route_count": tuple(np.diff(routes.pair_start)[system.listed].tolist()),
        "link_flows": link_frame(
            network,
            flow=plan.flow,
            mode=system.modes,
            empty_flow=plan.empty,
            time=plan.time,
            fare=plan.fare,
            base_fare=system.fare,
            saturation=pl.Series(saturation, nan_to_null=True),
        ),
        "route_flows": route_frame(
            network,
            routes,
            nodes=_node_sequences(problem),
            mode=modes,
            flow=plan.route_flow,
            share=plan.route_flow / system.demand.volume[routes.pair],
            time=route_totals(routes, plan.time),
            fare=route_totals(routes, plan.fare),
        ),
        "network": network,
    }


def _node_sequences(problem: Problem) -> pl.Series:
    """Each route by its nodes, such as `1-4-7-8`."""
    routes, network = problem.routes, problem.system.network
    nodes = np.insert(network.head[routes.links], routes.route_start[:-1], routes.origin[routes.pair])
    start = routes.route_start + np.arange(routes.route_count + 1)
    return joined_runs(pl.Series(network.node_ids, dtype=pl.String), start, nodes, "-")
