"""NetworkX and OSMnx graphs, as tables in the plain layout."""

import re
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.diagnostics import Reading
from distroute.io.formats.gmns import both_ways
from distroute.io.formats.road_classes import ROAD_CLASSES, filled
from distroute.io.tables import Table, memory_table
from distroute.io.tables.dataframes import cell_text
from distroute.io.units import METERS_AN_HOUR, Units, crs_named


def is_graph(value: Any) -> bool:
    # Whoever holds a graph has imported NetworkX; nobody else should wait for it.
    return "networkx" in sys.modules and isinstance(value, sys.modules["networkx"].Graph)


def graph_tables(graph: Any, reading: Reading) -> tuple[Table, Table, Units]:
    """Attributes become columns. A message's row is the edge or node in the graph's order, from 1."""
    if not graph.number_of_edges():
        raise InputError("the graph has no edges; add its links")
    edges = (
        list(graph.edges(keys=True, data=True))
        if graph.is_multigraph()
        else [(tail, head, 0, data) for tail, head, data in graph.edges(data=True)]
    )
    from_osm = any("osmid" in data and "highway" in data for *_, data in edges)
    rows = []
    for number, (tail, head, key, data) in enumerate(edges, 1):
        ids = {"link_id": data.get("link_id", f"{tail}-{head}-{key}" if from_osm else number)}
        ids |= {"from_node_id": tail, "to_node_id": head}
        rows.append(data | {name: cell_text(value) for name, value in ids.items()})
    links = _numbered(rows, "the graph's edges", "links", reading)
    if from_osm:
        links = _with_road_figures(links, [data for *_, data in edges])
    if not graph.is_directed():
        if from_osm and any(data.get("oneway") is True for *_, data in edges):
            raise InputError(
                "an undirected OSMnx graph has lost its one-way streets; give the directed graph"
            )
        links = links.with_columns(directed=np.zeros(len(links), bool))
    nodes = _numbered(
        [_node_row(*node) for node in graph.nodes(data=True)], "the graph's nodes", "nodes", reading
    )
    crs = crs_named(cell_text(graph.graph.get("crs")))
    return both_ways(links), nodes, Units("meter", "km/h", crs) if from_osm else Units(crs=crs)


def _numbered(rows: list[dict[str, Any]], name: str, kind: str, reading: Reading) -> Table:
    return replace(memory_table(rows, name, kind, reading), rows=np.arange(1, len(rows) + 1))


def _node_row(node: Any, data: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = data | {"node_id": cell_text(node)}
    if "x" in row and "y" in row and "x_coord" not in row:  # a projected graph has lon and lat as well
        row["x_coord"], row["y_coord"] = row.pop("x"), row.pop("y")
    elif "pos" in row and np.shape(row["pos"]) == (2,):
        row["x_coord"], row["y_coord"] = map(float, row.pop("pos"))
    return row


def _with_road_figures(links: Table, edges: list[dict[str, Any]]) -> Table:
    """Minutes and vehicles an hour, from OpenStreetMap's tags where the graph has none of its own."""
    classes = pl.Series([_road_class(data.get("highway")) for data in edges], dtype=pl.String)
    time = links.numbers("free_flow_time", default=np.nan, minimum=0)
    time = _either(time, links.numbers("travel_time", default=np.nan, minimum=0) / 60)
    posted = np.array([_least(data.get("maxspeed")) for data in edges])
    speed = _either(links.numbers("speed_kph", default=np.nan, positive=True), posted)
    speed = filled(links, speed, "free_speed", classes, np.isnan(time))
    time = _either(time, 0.06 * links.numbers("length", default=np.nan, minimum=0) / speed)

    capacity = links.numbers("capacity", default=np.nan, minimum=0)
    # OpenStreetMap counts the lanes of both directions together.
    ways = np.array([1 if data.get("oneway") is True else 2 for data in edges])
    lanes = np.maximum(np.array([_least(data.get("lanes")) for data in edges]) / ways, 1)
    lanes = filled(links, lanes, "lanes", classes, np.isnan(capacity))
    lane = filled(links, np.full(len(links), np.nan), "lane_capacity", classes, np.isnan(capacity))
    links.reading.fact(f"{links.name}: an OSMnx graph; lengths in meters, free-flow times in minutes")
    return links.with_columns(free_flow_time=time, capacity=_either(capacity, lanes * lane), lanes=lanes)


def _either(values: Floats, others: Floats) -> Floats:
    return np.where(np.isnan(values), others, values)


def _road_class(tag: Any) -> str:
    """An edge that OSMnx merged from several ways has a list of tags."""
    names = sorted(re.findall(r"[a-z_]+", str(tag)))
    return next((name for name in names if name.removesuffix("_link") in ROAD_CLASSES), "unclassified")


def _least(tag: Any) -> float:
    """The smallest positive figure in a tag, with miles an hour as km/h."""
    figures = re.findall(r"(\d+(?:\.\d+)?)\s*(mph)?", str(tag))
    values = [float(value) * (METERS_AN_HOUR["mph"] / 1000 if mph else 1) for value, mph in figures]
    return min(filter(None, values), default=np.nan)
