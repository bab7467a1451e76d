"""From a stored result of `negotiate` or `assign` to the flows that are simulated."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distroute.arrays import Ints, members, offsets
from distroute.assignment.problem import Problem
from distroute.assignment.solvers.deterministic import solve_deterministic
from distroute.errors import InputError
from distroute.io.network_reader import checked_routes, read_costs, read_network
from distroute.io.provenance import seconds_in_time_unit
from distroute.io.scenario import Scenario
from distroute.io.tables import Table, read_result_table
from distroute.io.units import MINUTES
from distroute.network.demand import Demand, distinct_pairs
from distroute.network.graph import Network
from distroute.network.routes import RouteSet, joined
from distroute.simulation.problem import StaticFlows

_GAP = 1e-6  # of the user equilibrium that an assignment is compared with


def read_flows(
    folder: Path, summary: Mapping[str, Any], scenario: Scenario, time_unit: str | None
) -> StaticFlows:
    """`scenario` holds the result's network. Tables that are damaged or do not fit it are an InputError."""
    network, costs, table = (
        read_network(scenario),
        read_costs(scenario),
        read_result_table(folder, "route_flows"),
    )
    routes, rows = _routes(table, network)
    flow = table.numbers("flow", minimum=0)[rows]
    if not len(flow) or not np.bincount(routes.pair, flow).all():
        raise InputError(
            f"{table.name}: some pair has no flow on any route; give the result as it was written"
        )
    settings = summary.get("settings", {})
    seconds = (
        60 * MINUTES[time_unit[:-1]]
        if time_unit
        else seconds_in_time_unit(scenario, settings.get("time_unit"))
    )
    alone = StaticFlows(
        network, costs, routes, np.array([flow, flow]), np.zeros(len(flow)), seconds, None, None
    )
    if summary["command"] == "assign":
        if summary["model"] == "so":
            return _against_equilibrium(alone, "the system optimum")
        charged = summary["model"] == "ue" and summary["generalised_cost"] != summary["travel_time"]
        return _against_equilibrium(alone, "the weights on toll and distance") if charged else alone

    baseline, incentive = (table.numbers(name)[rows] for name in ("baseline_flow", "incentive"))
    if not incentive.any():  # the two equilibria are then one, but for the solver's tolerance
        flow = baseline
    # Sampled users met capacities that were scaled down with them.
    invited = _users_at_the_start(summary)
    expansion = summary["demand_used"] / invited
    return replace(
        alone,
        costs=costs.scaled(expansion),
        flow=expansion * np.array([baseline, flow]),
        incentive=incentive,
        value_of_time=settings.get("value_of_time"),
        measure="the offers",
        staying=summary["users"] / invited,
        is_sample=invited != round(summary["demand_used"]),
    )


def _users_at_the_start(summary: Mapping[str, Any]) -> int:
    """A result counts only the users who stayed, but its capacities are those of all who began."""
    settings = summary.get("settings", {})
    leave = (settings.get("radio") or {}).get("leave", 0)
    sample = settings.get("users")  # which a table of users overrides
    if not leave:
        return summary["users"]
    if sample and sample - int(leave * sample) == summary["users"]:
        return sample
    return round(summary["demand_used"])


def _routes(table: Table, network: Network) -> tuple[RouteSet, Ints]:
    """The table's routes by pair, and the row of each."""
    origin, destination, start, links = checked_routes(table, network)
    listed = RouteSet(origin, destination, np.arange(len(start)), start, links, network.link_count)
    return _by_pair(listed)


def _by_pair(routes: RouteSet) -> tuple[RouteSet, Ints]:
    """The set with each pair once, and the earlier place of each of its routes."""
    origin, destination, pair = distinct_pairs(routes.origin[routes.pair], routes.destination[routes.pair])
    order = np.argsort(pair, kind="stable")
    starts = offsets(np.bincount(pair)), offsets(np.diff(routes.route_start)[order])
    links = routes.links[members(routes.route_start, order)]
    return RouteSet(origin, destination, *starts, links, routes.link_count), order


def _against_equilibrium(flows: StaticFlows, measure: str) -> StaticFlows:
    """With the user equilibrium on time alone as the baseline."""
    demand = Demand(flows.routes.origin, flows.routes.destination, flows.volume)
    selfish = solve_deterministic(Problem.of_demand(flows.network, flows.costs, demand), gap=_GAP)
    routes, order = _by_pair(joined([flows.routes, selfish.routes]))
    own, flow = flows.routes.route_count, np.zeros((2, routes.route_count))
    flow[0, own:], flow[1, :own] = selfish.route_flow, flows.flow[1]
    return replace(flows, routes=routes, flow=flow[:, order], incentive=np.zeros(len(order)), measure=measure)
