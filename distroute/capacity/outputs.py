"""An equilibrium as the figures and tables of a result."""

from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.capacity.problem import Problem, Solution, Supply, objective
from distroute.io.network_frames import link_frame, route_frame
from distroute.network.modes import mode_shares, route_modes
from distroute.network.route_loading import link_totals, route_totals


def describe(problem: Problem, solution: Solution) -> dict[str, Any]:
    """The figures and tables of a `CapacityResult`."""
    supply, routes, route_flow = problem.supply, problem.routes, solution.route_flow
    flow, cost = link_totals(routes, route_flow), route_totals(routes, supply.cost)
    binding = supply.capacity(flow) - flow[supply.limited] < problem.binding_slack
    links = capacity_frame(supply, flow).with_columns(
        binding=on_links(supply, binding.astype(float)).cast(pl.Boolean)
    )
    by_route: dict[str, Any] = {"flow": route_flow, "share": route_flow / problem.demand.volume[routes.pair]}
    by_route["cost"] = cost
    total_delay = None
    if solution.multiplier is not None:
        surcharge = supply.usage.T @ solution.multiplier / problem.alpha
        delay, total_delay = route_totals(routes, surcharge), float(surcharge @ flow)
        links = links.with_columns(multiplier=on_links(supply, solution.multiplier), surcharge=surcharge)
        by_route |= {"delay": delay, "cost_with_delay": cost + delay}
    if supply.modes:
        by_route["mode"] = route_modes(routes, supply.modes)
    return {
        "status": solution.status,
        "converged": solution.status != "stalled",
        "objective": objective(problem, route_flow),
        "lower_bound": solution.lower_bound,
        "kkt_residual": solution.residual,
        "iterations": solution.iterations,
        "path_count": routes.route_count,
        "demand": problem.demand.total,
        "travel_cost": float(supply.cost @ flow),
        "total_delay": total_delay,
        "binding_count": int(binding.sum()),
        "binding_links": supply.link_ids(np.flatnonzero(binding)),
        "mode_shares": mode_shares(by_route["mode"], route_flow) if supply.modes else None,
        "link_flows": links,
        "route_flows": route_frame(supply.network, routes, **by_route),
        "network": supply.network,
    }


def capacity_frame(supply: Supply, flow: Floats) -> pl.DataFrame:
    """Each link's flow, and the capacity that these flows leave it."""
    capacity, used = supply.capacity(flow), flow[supply.limited]
    return link_frame(
        supply.network,
        flow=flow,
        **({"mode": supply.modes} if supply.modes else {}),
        cost=supply.cost,
        base_capacity=on_links(supply, supply.base),
        capacity=on_links(supply, capacity),
        # A link with no capacity at all is full.
        saturation=on_links(supply, np.divide(used, capacity, out=np.ones(len(used)), where=capacity > 1e-9)),
    )


def on_links(supply: Supply, values: Floats) -> pl.Series:
    """A column that is blank on unlimited links."""
    column = np.full(supply.network.link_count, np.nan)
    column[supply.limited] = values
    return pl.Series(column, nan_to_null=True)
