"""From a stored result of `negotiate` or `assign` to the flows that are simulated."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distroute.arrays import Floats, Ints, members, offsets
from distroute.assignment.problem import Problem
from distroute.assignment.solvers.deterministic import solve_deterministic
from distroute.errors import InputError
from distroute.io.clock import clock_minutes
from distroute.io.network_reader import checked_routes, read_costs, read_network
from distroute.io.provenance import seconds_in_time_unit
from distroute.io.scenario import Scenario
from distroute.io.tables import Table, read_result_table
from distroute.io.units import MINUTES
from distroute.network.demand import Demand, distinct_pairs
from distroute.network.graph import Network
from distroute.network.routes import RouteSet, joined
from distroute.simulation.peak import PeakFlows, Travellers
from distroute.simulation.problem import StaticFlows

_GAP = 1e-6  # of the user equilibrium that an assignment is compared with
_CHECKED_USERS = 50_000  # about as many of a peak's must give the stored flows of their pairs
_MOST_MISFIT = 0.01  # of their flow
_AS_WRITTEN = "give the result as it was written"


def read_flows(
    folder: Path,
    summary: Mapping[str, Any],
    scenario: Scenario,
    time_unit: str | None,
    travellers: Travellers | None = None,
) -> StaticFlows:
    """`scenario` holds the result's network. Tables that are damaged or do not fit it are an InputError.

    `travellers` are those of a peak.
    """
    network, costs, table = (
        read_network(scenario),
        read_costs(scenario),
        read_result_table(folder, "route_flows"),
    )
    settings = summary.get("settings", {})
    slots = settings["peak"]["slots"] if travellers else 1
    routes, rows = _routes(table, network, slots)
    flow = table.numbers("flow", minimum=0)[rows].sum(axis=1)
    if not len(flow) or not np.bincount(routes.pair, flow).all():
        raise InputError(f"{table.name}: some pair has no flow on any route; {_AS_WRITTEN}")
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

    baseline, incentive = (table.numbers(name)[rows].sum(axis=1) for name in ("baseline_flow", "incentive"))
    if not incentive.any():  # the two equilibria are then one, but for the solver's tolerance
        flow = baseline
    # Sampled users met capacities that were scaled down with them.
    invited = _users_at_the_start(summary)
    expansion = summary["demand_used"] / invited
    flows = replace(
        alone,
        costs=costs.scaled(expansion),
        flow=expansion * np.array([baseline, flow]),
        incentive=incentive,
        value_of_time=settings.get("value_of_time"),
        measure="the offers",
        staying=summary["users"] / invited,
        is_sample=invited != round(summary["demand_used"]),
    )
    if travellers is None:
        return flows
    peak = _read_peak(folder, summary, flows, travellers, table, rows)
    # A link of a peak queues at its hourly capacity, whatever its other parameters are.
    costs = replace(
        flows.costs.scaled(peak.seconds / 3600),
        free_flow_time=np.maximum(costs.free_flow_time, 1e-9),
        alpha=np.full(costs.size, 0.15),
        beta=np.full(costs.size, 4.0),
    )
    return replace(flows, costs=costs, incentive=0 * incentive, peak=peak)


def _read_peak(
    folder: Path,
    summary: Mapping[str, Any],
    flows: StaticFlows,
    travellers: Travellers,
    table: Table,
    rows: Ints,
) -> PeakFlows:
    """`table` is that of the route flows, and `rows` are its rows by route and slot."""
    settings = summary["settings"]["peak"]
    expansion = summary["demand_used"] / _users_at_the_start(summary)
    offer = table.numbers("offer", minimum=0)[rows]
    prefixes = ("baseline_", "" if offer.any() else "baseline_")

    def by_case(source: Table, name: str) -> Floats:
        return np.array([source.numbers(prefix + name) for prefix in prefixes])

    def total(name: str) -> Floats:
        return expansion * np.array([summary[prefix + name] for prefix in prefixes])

    links, cells = (read_result_table(folder, name) for name in ("link_flows", "link_slots"))
    link_time = np.zeros((2, flows.network.link_count))
    link_time[:, links.positions("link_id", flows.network.link_ids, "link")] = by_case(links, "time")
    queue = np.zeros(flows.network.link_count)
    np.maximum.at(
        queue, cells.positions("link_id", flows.network.link_ids, "link"), by_case(cells, "queue").max(axis=0)
    )
    peak = PeakFlows(
        begin=float(round(60 * clock_minutes(settings["first_slot"]))),
        slot_seconds=float(round(60 * settings["slot"])),
        early=settings["early"],
        late=settings["late"],
        travellers=travellers,
        offer=np.array([0 * offer, offer]),
        time=by_case(table, "time")[:, rows],
        link_time=link_time,
        longest_queue=expansion * queue,
        travel_time=total("travel_time"),
        schedule_delay=total("schedule_delay"),
        tastes=total("whole_cost") - total("travel_time") - total("schedule_delay"),
    )
    if _misfit(peak, flows.routes, by_case(table, "flow")[:, rows]) > _MOST_MISFIT:
        raise InputError(
            f"{table.name}: these are not the flows that the result's users choose; {_AS_WRITTEN}"
        )
    return peak


def _misfit(peak: PeakFlows, routes: RouteSet, flow: Floats) -> float:
    """The share of the (cases, routes, slots) flow that the users would not choose, on some of the pairs."""
    start = peak.travellers.start
    if len(start) != len(routes.pair_start):
        return 1.0
    wrong = 0.0
    whole = 0.0
    for pair in range(0, routes.pair_count, 1 + int(start[-1]) // _CHECKED_USERS):
        own = slice(*routes.pair_start[pair : pair + 2])
        users = np.arange(start[pair], start[pair + 1])
        for case in (0, 1):
            given = peak.offer[case, own], peak.time[case, own]
            parts = np.array_split(users, 1 + len(users) // 4096)
            try:
                chosen = sum(peak.travellers.shares(pair, some, *given).sum(axis=0) for some in parts)
            except ValueError:  # the scenario has other routes
                return 1.0
            wrong += float(np.abs(chosen - flow[case, own]).sum())
            whole += len(users)
    return wrong / whole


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


def _routes(table: Table, network: Network, slots: int) -> tuple[RouteSet, Ints]:
    """The table's routes by pair, and their (routes, slots) rows."""
    if len(table) % slots:
        raise InputError(f"{table.name}: some route lacks a row for one of the {slots} slots; {_AS_WRITTEN}")
    rows = np.arange(len(table)).reshape(-1, slots)
    origin, destination, start, links = checked_routes(
        table.take(rows[:, 0]) if slots > 1 else table, network
    )
    listed = RouteSet(origin, destination, np.arange(len(start)), start, links, network.link_count)
    routes, order = _by_pair(listed)
    return routes, rows[order]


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
