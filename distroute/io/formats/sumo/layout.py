"""A SUMO scenario as plain tables."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import polars as pl

from distroute.errors import InputError
from distroute.io.diagnostics import Reading
from distroute.io.formats.layout import Layout
from distroute.io.formats.own_traffic import OwnTraffic
from distroute.io.formats.sumo.files import find_files
from distroute.io.formats.sumo.link_costs import SATURATION_FLOW, link_columns
from distroute.io.formats.sumo.notes import add_notes, why_no_demand
from distroute.io.formats.sumo.trips import City, read_city
from distroute.io.formats.wkt import as_text
from distroute.io.tables import Table, memory_table
from distroute.io.units import METERS, MINUTES, Units


def read_layout(path: Path, reading: Reading) -> Layout:
    """The links, nodes, demand and turn bans of a .sumocfg, or of a .net.xml and the files beside it."""
    city = read_city(find_files(path, reading))
    network = city.zoned.network
    options = reading.options
    nodes, links = (pl.Series(ids, dtype=pl.String) for ids in (network.node_ids, network.link_ids))

    def table(kind: str, **columns: Any) -> Table:
        made = memory_table(pl.DataFrame(columns), f"{path.name} ({kind})", kind, reading)
        made.mark_harmless("made from SUMO's files", *columns)
        return made

    tables = {}
    if city.demand:
        origin, destination = map(nodes.gather, city.zoned.nodes_of(city.demand))
        tables["demand"] = table(
            "demand", origin=origin, destination=destination, volume=[*city.demand.values()]
        )
    elif city.traffic.vehicles:
        raise InputError(f"{path.name}: no car can be offered a route; {why_no_demand(city)}")
    if network.banned_turns is not None:
        before, after = map(links.gather, network.banned_turns.T)
        tables["turn_bans"] = table("turn_bans", from_link_id=before, to_link_id=after)

    # SUMO's units are fixed, so a unit in the settings is the one that the user wants.
    time_unit = options.time_unit or "minute"
    length_unit = options.length_unit or "meter"
    costs = link_columns(city, options.lane_capacity or SATURATION_FLOW)
    costs["free_flow_time"] /= MINUTES[time_unit]
    costs["length"] /= METERS[length_unit]
    add_notes(city, reading)
    assert network.coordinates is not None
    x, y = network.coordinates.T
    ends = {"from_node_id": nodes.gather(network.tail), "to_node_id": nodes.gather(network.head)}
    return Layout(
        "SUMO",
        table("links", link_id=links, **ends, **costs, **_map_columns(city)),
        table("nodes", node_id=nodes, x_coord=x, y_coord=y, through=network.through),
        Units(length=length_unit, speed="m/s", crs=city.net.crs, time=time_unit, coordinates="meter"),
        tables=tables,
        file=path,
        own_traffic=_own_traffic(city),
    )


def _map_columns(city: City) -> dict[str, pl.Series]:
    """Each edge's street name and shape. Connectors have neither."""
    connectors = [None] * (city.zoned.network.link_count - len(city.roads.edges))
    streets = [city.net.edges[name].street or None for name in city.roads.edges]
    shapes = [as_text(city.net.points(name)) for name in city.roads.edges]
    return {
        "name": pl.Series(streets + connectors, dtype=pl.String),
        "geometry": pl.Series(shapes + connectors, dtype=pl.String),
    }


def _own_traffic(city: City) -> OwnTraffic:
    """When the cars leave, and what a counter on each edge would see of the scenario's own routes."""
    cars = [
        (plan, volume) for plan, volume in zip(city.plans, city.volume.tolist(), strict=True) if plan.pairs
    ]
    counts = {}
    if cars and all(plan.routes for plan, volume in cars if volume):
        vehicles = defaultdict(float, city.background)
        for plan, volume in cars:
            for route in plan.routes:
                for edge in route.edges:
                    vehicles[edge] += volume * route.probability
        # The links begin with the edges, and may have other ids.
        links = zip(city.zoned.network.link_ids, city.roads.edges, strict=False)
        counts = {link: vehicles[edge] for link, edge in links}
    return OwnTraffic(city.period.begin, city.period.end, city.period.seconds, counts, _departures(city))


def _departures(city: City) -> pl.DataFrame | None:
    labels = city.zoned.network.node_ids
    zoned = city.zoned
    shares = [
        (
            index,
            labels[zoned.origins[pair[0]]],
            labels[zoned.destinations[pair[1]]],
            share * city.parts[index].factor,
        )
        for index, plan in enumerate(city.plans[: len(city.traffic.itineraries)])
        for pair, share in plan.pairs
        if pair in city.demand
    ]
    schema = {"itinerary": pl.Float64, "origin": pl.String, "destination": pl.String, "cars": pl.Float64}
    cars = (
        pl.DataFrame(dict(zip(("itinerary", "begin", "number", "headway"), city.departures, strict=True)))
        .join(pl.DataFrame(shares, schema, orient="row"), on="itinerary", maintain_order="left_right")
        .with_columns(pl.col("cars") * pl.col("number"))
        .filter(pl.col("cars") > 0, pl.col("begin").is_not_nan())
    )
    return cars.drop("itinerary") if len(cars) else None
