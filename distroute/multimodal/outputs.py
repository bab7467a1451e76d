"""A plan as the figures and tables of a result."""

from typing import Any

import numpy as np
import polars as pl

from distroute.io.network_frames import joined_runs, link_frame, route_frame
from distroute.multimodal.problem import OperatingPlan, Problem
from distroute.multimodal.solvers.rebalancing import VehicleBalance
from distroute.network.modes import mode_shares, route_modes
from distroute.network.route_loading import route_totals

Figures = dict[str, Any]


def describe(problem: Problem, plan: OperatingPlan, empty_weight: float) -> Figures:
    system, routes, network = problem.system, problem.routes, problem.system.network
    modes = route_modes(routes, system.modes)
    capacity = np.where(system.costs.alpha > 0, system.costs.capacity, np.nan)
    total_flow = plan.flow + plan.empty + system.costs.background
    return {
        "method": problem.settings.method,
        "objective": plan.objective(empty_weight),
        "empty_weight": empty_weight,
        "passenger_minutes": plan.objective(0.0),
        "empty_minutes": float(plan.time @ plan.empty),
        "vehicles": plan.vehicles(system.road),
        "revenue": float(plan.fare @ plan.flow),
        "demand": system.demand.total,
        "balance_error": VehicleBalance(system).violation(plan.flow, plan.empty),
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
            saturation=pl.Series(total_flow / capacity, nan_to_null=True),
            total_flow=total_flow,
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
