"""The figures and tables of an assignment, with the user's own ids."""

from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints, owners
from distroute.assignment.problem import Assignment, Problem
from distroute.assignment.reading import Study
from distroute.executor import Executor
from distroute.io.network_frames import link_frame, node_labels, route_frame
from distroute.network.graph import Network
from distroute.network.paths import path_sums
from distroute.network.route_loading import link_totals, route_totals

MAX_ZONE_SKIMS = 10_000_000  # rows


def describe(study: Study, solution: Assignment) -> dict[str, Any]:
    """The fields of an `AssignmentResult` that follow from the flows without a search."""
    problem, time = study.problem, study.problem.costs.time(solution.flow)
    classes = _class_table(study, solution, time)
    assigned, dropped = float(problem.volume.sum()), float(sum(demand.total for _, demand in study.dropped))
    totals = ("travel_time", "generalised_cost", "distance", "toll_revenue")
    lost = [
        _pair_frame(problem.network, d.origin, d.destination, **{"class": name}, volume=d.volume)
        for name, d in study.dropped
    ]
    return {
        "status": solution.status,
        "converged": solution.converged,
        "objective": solution.objective,
        "relative_gap": solution.relative_gap,
        "iterations": len(solution.gaps) - 1,
        **{
            name: float(classes[name].to_numpy().sum()) if name in classes.columns else None
            for name in totals
        },
        "demand_read": assigned + dropped + study.intrazonal,
        "demand_assigned": assigned,
        "demand_intrazonal": study.intrazonal,
        "demand_dropped": dropped,
        "link_flows": _link_table(problem, solution, time),
        "route_flows": _route_table(problem, solution, time),
        "classes": classes,
        "convergence": pl.DataFrame({"iteration": range(len(solution.gaps)), "relative_gap": solution.gaps}),
        **_select_link_tables(study, solution),
        "dropped_demand": _stacked(problem, lost) if lost else None,
        "network": problem.network,
    }


def skim_table(study: Study, flow: Floats, all_zones: bool, executor: Executor) -> pl.DataFrame:
    """Each class's least generalised cost between zones, and the measures of the route that has it."""
    problem, time = study.problem, study.problem.costs.time(flow)
    given = {"time": time, "distance": study.length, "toll": study.toll}
    measures = {name: values for name, values in given.items() if values is not None}
    frames = []
    for users, charge in zip(problem.classes, problem.search_charge, strict=True):
        origin, destination = users.demand.origin, users.demand.destination
        if all_zones:
            origin, destination = (
                np.repeat(study.zones, len(study.zones)),
                np.tile(study.zones, len(study.zones)),
            )
        by_link = np.array(list(measures.values()))
        sums = path_sums(problem.network, time + charge, origin, destination, by_link, executor)
        columns = dict(zip(["cost", *measures], np.where(np.isfinite(sums), sums, np.nan), strict=True))
        frames.append(_pair_frame(problem.network, origin, destination, **{"class": users.name}, **columns))
    return _stacked(problem, frames).fill_nan(None)


def _class_table(study: Study, solution: Assignment, time: Floats) -> pl.DataFrame:
    problem, flow = study.problem, solution.class_flow
    optional = {"distance": study.length, "toll_revenue": study.toll}
    columns = {
        "class": [users.name for users in problem.classes],
        "demand": [users.demand.total for users in problem.classes],
        "travel_time": (flow * time).sum(axis=1),
        "generalised_cost": (flow * (time + problem.charge)).sum(axis=1),
        **{name: (flow * values).sum(axis=1) for name, values in optional.items() if values is not None},
    }
    return pl.DataFrame(columns)


def _link_table(problem: Problem, solution: Assignment, time: Floats) -> pl.DataFrame:
    flow = solution.flow
    columns = {"flow": flow, "time": time, "free_flow_time": problem.costs.time(-problem.costs.background)}
    columns["marginal_toll"] = flow * problem.costs.slope(flow)
    if len(problem.classes) > 1:
        columns |= {
            f"flow_{c.name}": own for c, own in zip(problem.classes, solution.class_flow, strict=True)
        }
    return link_frame(problem.network, **columns, total_flow=flow + problem.costs.background)


def _route_table(problem: Problem, solution: Assignment, time: Floats) -> pl.DataFrame:
    routes = solution.routes
    route_class, cost = problem.pair_class[routes.pair], np.empty(routes.route_count)
    for index, charge in enumerate(problem.charge):
        cost[route_class == index] = route_totals(routes, time + charge)[route_class == index]
    columns = {"class": _class_labels(problem, route_class), "flow": solution.route_flow}
    frame = route_frame(problem.network, routes, **columns, time=route_totals(routes, time), cost=cost)
    return _stacked(problem, [frame])


def _select_link_tables(study: Study, solution: Assignment) -> dict[str, pl.DataFrame | None]:
    """Where the trips over each selected link run, and between which zones."""
    if not len(study.selected):
        return {"select_link_flows": None, "select_link_demand": None}
    problem, routes, network = study.problem, solution.routes, study.problem.network
    owner, by_link, by_pair = owners(routes.route_start), [], []
    for link in study.selected.tolist():
        flow = solution.route_flow * np.bincount(owner[routes.links == link], minlength=routes.route_count)
        label = pl.lit(network.link_ids[link]).alias("selected_link_id")
        # A route of routes.csv may pass a link twice; its trips still count once on the other links.
        links = link_frame(network, flow=link_totals(routes, np.where(flow > 0, solution.route_flow, 0.0)))
        columns = {
            "class": _class_labels(problem, problem.pair_class),
            "flow": np.bincount(routes.pair, flow),
        }
        pairs = _pair_frame(network, routes.origin, routes.destination, **columns)
        by_link.append(links.filter(pl.col("flow") > 0).select(label, pl.all()))
        by_pair.append(pairs.filter(pl.col("flow") > 0).select(label, pl.all()))
    return {"select_link_flows": pl.concat(by_link), "select_link_demand": _stacked(problem, by_pair)}


def _class_labels(problem: Problem, classes: Ints) -> pl.Series:
    return pl.Series([users.name for users in problem.classes], dtype=pl.String).gather(classes)


def _pair_frame(network: Network, origin: Ints, destination: Ints, **columns: Any) -> pl.DataFrame:
    ends = {"origin": node_labels(network, origin), "destination": node_labels(network, destination)}
    return pl.DataFrame(ends | columns)


def _stacked(problem: Problem, frames: list[pl.DataFrame]) -> pl.DataFrame:
    """One table, which names the class only if there are several."""
    return pl.concat(frames).drop([] if len(problem.classes) > 1 else ["class"])
