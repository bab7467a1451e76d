"""A SUMO scenario as plain tables."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from distroute.errors import InputError
from distroute.io.diagnostics import Reading, counted, listing
from distroute.io.formats.layout import Layout
from distroute.io.formats.sumo.files import find_files
from distroute.io.formats.sumo.link_costs import SATURATION_FLOW, demand_period, link_columns
from distroute.io.formats.sumo.trips import City, read_city
from distroute.io.formats.wkt import as_text
from distroute.io.tables import Table, memory_table
from distroute.io.units import Units

_NONE_LEAVES = "none leaves between the configuration's begin and end"


def read_layout(path: Path, reading: Reading) -> Layout:
    """The links, nodes, demand and turn bans of a .sumocfg, or of a .net.xml and the files beside it."""
    city = read_city(find_files(path))
    network, period = city.zoned.network, demand_period(city)
    saturation_flow = reading.options.lane_capacity or SATURATION_FLOW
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
        raise InputError(
            f"{path.name}: no car can be offered a route; {'; '.join(_kept_routes(city)) or _NONE_LEAVES}"
        )
    if network.banned_turns is not None:
        before, after = map(links.gather, network.banned_turns.T)
        tables["turn_bans"] = table("turn_bans", from_link_id=before, to_link_id=after)

    used = listing((file.name for files in city.files.inputs.values() for file in files), 12)
    reading.fact(f"{path.name}: a SUMO scenario of {used}")
    if closed := len(city.net.edges) - len(city.roads.edges):
        reading.fact(f"{city.net.name}: left out {counted(closed, 'edge')} closed to {city.car_class!r}")
    for note in (_assumptions(city, period, saturation_flow), *_kept_routes(city)):
        reading.note(f"{path.name}: {note}")
    assert network.coordinates is not None
    x, y = network.coordinates.T
    ends = {"from_node_id": nodes.gather(network.tail), "to_node_id": nodes.gather(network.head)}
    return Layout(
        "SUMO",
        table(
            "links",
            link_id=links,
            **ends,
            **link_columns(city, period, saturation_flow),
            **_map_columns(city),
        ),
        table("nodes", node_id=nodes, x_coord=x, y_coord=y, through=network.through),
        Units(length="meter", speed="m/s", crs=city.net.crs, time="minute", coordinates="meter"),
        tables=tables,
        file=path,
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


def _assumptions(city: City, period: float, saturation_flow: float) -> str:
    return (
        f"an edge's capacity is taken as its car lanes times a saturation flow of {saturation_flow:,.0f} "
        f"an hour times the green share of its signal ({counted(len(city.net.signals.running), 'program')}), "
        f"over the {period / 60:,.0f} minutes in which the cars leave; its time, in minutes, is length over "
        "speed plus a delay at the signal or for giving way"
    )


def _kept_routes(city: City) -> Iterator[str]:
    counts: dict[str, float] = defaultdict(float)
    for plan, volume in zip(city.plans, city.volume.tolist(), strict=True):
        counts[plan.reason] += volume
    if kept := [f"{count:,.0f} that {reason}" for reason, count in counts.items() if reason and count]:
        yield f"some vehicles keep their routes, as background flow where these are known: {'; '.join(kept)}"
    if city.traffic.persons:
        yield "persons and containers are no demand, also where they drive; simulate keeps them as they are"
