"""The three methods, each giving the figures and tables of a `MultimodalResult`."""

from dataclasses import replace

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.multimodal.outputs import Figures, describe
from distroute.multimodal.problem import OperatingPlan, Problem
from distroute.multimodal.solvers.equilibrium import RiderEquilibrium
from distroute.multimodal.solvers.milp.window import solve_milp
from distroute.multimodal.solvers.operator_plan import optimise
from distroute.multimodal.solvers.rebalancing import VehicleBalance
from distroute.network.equilibrium import Equilibrium
from distroute.network.route_loading import route_totals
from distroute.numerics.logit import logit_shares
from distroute.progress import Progress


def solve(problem: Problem, executor: Executor, progress: Progress) -> Figures:
    method = {"equilibrium": _equilibrium, "optimise": _optimise, "milp": _milp}[problem.settings.method]
    return method(problem, executor, progress)


def _rider_plan(
    problem: Problem, executor: Executor, progress: Progress
) -> tuple[OperatingPlan, Equilibrium]:
    """The equilibrium under the given fares, before any vehicle is sent back."""
    riders, fare = RiderEquilibrium(problem, executor), problem.system.fare
    found = riders.solve(fare, progress=progress)
    route_flow = riders.loader.route_flows(problem.utility(found.time, fare))
    return OperatingPlan(route_flow, found.flow, np.zeros(len(fare)), found.time, fare), found


def _equilibrium(problem: Problem, executor: Executor, progress: Progress) -> Figures:
    plan, found = _rider_plan(problem, executor, progress)
    return describe(problem, _rebalanced(problem, plan), 0.0) | {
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
    return describe(problem, found.best.plan, weight) | {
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
        smooth, _ = _rider_plan(problem, executor, progress)
    found = solve_milp(problem, smooth, joint, progress)
    plan = found.plan
    if not joint:  # the program shows only that some rebalancing exists
        plan = _rebalanced(problem, plan)
    figures = describe(problem, plan, float(joint))
    true_time = system.costs.time(plan.flow + plan.empty * joint)
    logit, true_logit = (_logit_shares(problem, time, plan.fare) for time in (plan.time, true_time))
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


def _rebalanced(problem: Problem, plan: OperatingPlan) -> OperatingPlan:
    roads = VehicleBalance(problem.system)
    empty = roads.min_cost_flow(plan.flow, plan.time)
    if empty is None:
        raise roads.imbalance_error(plan.flow)
    return replace(plan, empty=empty)


def _logit_shares(problem: Problem, time: Floats, fare: Floats) -> Floats:
    utility = route_totals(problem.routes, problem.utility(time, fare))
    return logit_shares(problem.routes.pair_start, utility)[0]
