"""OSMnx 2, after its `graph.py`, `io.py`, `convert.py` and the filter for driving in `_overpass.py`.

Edges carry OpenStreetMap's tags, as lists where several ways were merged. Lengths are in meters, and
`travel_time` is in seconds. `lanes` counts both directions.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from distroute.arrays import Flags
from distroute.errors import InputError
from distroute.io.formats.dialect import Dialect, has_any_header, has_headers
from distroute.io.formats.layout import NetworkTables
from distroute.io.formats.road_classes import ROAD_CLASSES, least_figure, without_toll_tags
from distroute.io.tables import Table

_ONE_WAY = ("true", "yes", "1", "-1", "reverse", "t", "f")  # OSMnx has turned an edge the way it is driven


def _recognises(tables: NetworkTables) -> bool:
    """A table that has its times already has been through a conversion, and only carries the tags along."""
    links = tables.links
    is_tagged = has_headers(links, "osmid") and has_any_header(links, "highway", "railway")
    return is_tagged and not has_any_header(links, "free_flow_time", "VDF_fftt1")


def _prepare(tables: NetworkTables) -> NetworkTables:
    links = _with_directions(_with_ids(tables.links))
    links = without_toll_tags(links)
    if links.has("maxspeed"):
        links = links.with_columns(maxspeed=least_figure(links.unwatched.text("maxspeed")))
    lanes = least_figure(_tags(links.unwatched, "lanes")) / np.where(_is_one_way(links), 1, 2)
    classes = _tags(links, "highway").str.extract_all("[a-z_]+").list.sort()
    known = classes.list.eval(
        pl.element().filter(pl.element().str.strip_suffix("_link").is_in(list(ROAD_CLASSES)))
    )
    links = links.with_columns(
        lanes=np.maximum(lanes, 1), road_class=known.list.first().fill_null("unclassified")
    )
    return replace(tables, links=links, nodes=tables.nodes and _with_node_ids(tables.nodes))


def _with_ids(links: Table) -> Table:
    """An undirected export orders `u` and `v` freely, and keeps the direction in `from` and `to`."""
    if has_headers(links, "u", "v", "from", "to") and "from_node_id" not in map(links.header, links.columns):
        links = replace(links, rivals={})
        links.mark_harmless("from and to give the direction", "u", "v")
        ends = {"from_node_id": links.text("from"), "to_node_id": links.text("to")}
        links = links.without("u", "v", "from", "to").with_columns(**ends, directed=_is_one_way(links))
    elif links.has("directed") and not links.flags("directed", default=True)[_is_one_way(links)].all():
        raise InputError("an undirected OSMnx graph has lost its one-way streets; give the directed graph")
    if links.has("link_id"):
        return links
    keys = links.text("key") if links.has("key") else "0"
    return links.with_columns(
        link_id=links.text("from_node_id") + "-" + links.text("to_node_id") + "-" + keys
    )


def _with_directions(links: Table) -> Table:
    """Under `all_oneway` the tag stays text, and a two-way street has only one edge."""
    if links.has("directed") or not _tags(links, "oneway").is_in(["yes", "no", "-1"]).any():
        return links
    tail, head = links.text("from_node_id"), links.text("to_node_id")
    has_way_back = (head + "\0" + tail).is_in((tail + "\0" + head).implode()).to_numpy()
    return links.with_columns(directed=_is_one_way(links) | has_way_back)


def _is_one_way(links: Table) -> Flags:
    tags = _tags(links, "oneway")
    implied = (tags == "") & (_tags(links, "junction") == "roundabout")
    return (tags.is_in(_ONE_WAY) | implied).to_numpy()


def _tags(links: Table, column: str) -> pl.Series:
    if not links.has(column):
        return pl.repeat("", len(links), eager=True)
    return links.text(column).str.to_lowercase().fill_null("")


def _with_node_ids(nodes: Table) -> Table:
    if nodes.has("osmid") and not nodes.has("node_id"):
        nodes = nodes.with_columns(node_id=nodes.text("osmid"))
    if "x_coord" in nodes.rivals and has_headers(nodes, "x", "y"):  # a projected graph has lon and lat too
        nodes = replace(nodes, rivals={})
        nodes = nodes.with_columns(x_coord=nodes.floats("x"), y_coord=nodes.floats("y"))
    return nodes


OSMNX = Dialect(
    name="osmnx",
    title="OSMnx",
    format="OSMnx",
    recognises=_recognises,
    prepare=_prepare,
    names_links=True,
    osm_tags=True,
    time={"free_flow_time": None, "travel_time": "second"},
    length={"length": "meter"},
    speed={"speed_kph": "km/h", "maxspeed": "km/h"},
    road_class=("road_class",),
    harmless={
        "each edge already runs the way it is driven": "reversed",
        "it describes the map": "street_count junction railway landuse bearing grade_abs",
    },
)
