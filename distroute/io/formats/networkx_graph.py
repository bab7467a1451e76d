"""NetworkX graphs, in memory or as GraphML. Attributes become columns."""

import io
import sys
from pathlib import Path
from typing import Any

import numpy as np

from distroute.errors import InputError
from distroute.io.diagnostics import Reading
from distroute.io.formats.layout import NetworkTables
from distroute.io.formats.xml_elements import xml_bytes
from distroute.io.tables import Table, memory_table
from distroute.io.tables.dataframes import cell_text
from distroute.io.units import crs_named


def is_graph(value: Any) -> bool:
    # Whoever holds a graph has imported NetworkX; nobody else should wait for it.
    return "networkx" in sys.modules and isinstance(value, sys.modules["networkx"].Graph)


def read_layout(path: Path, reading: Reading) -> NetworkTables:
    import networkx

    data = xml_bytes(path)
    try:
        graph = networkx.read_graphml(io.BytesIO(data), force_multigraph=True)
    except (networkx.NetworkXError, SyntaxError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"{path.name}: not readable GraphML ({str(error)[:200]}); write it again") from None
    # NetworkX leaves the default of a key beside the graph.
    for _, values in graph.nodes(data=True):
        values |= graph.graph.get("node_default", {}) | values
    for *_, values in graph.edges(data=True):
        values |= graph.graph.get("edge_default", {}) | values
    return graph_tables(graph, reading, path.name)


def graph_tables(graph: Any, reading: Reading, file: str | None = None) -> NetworkTables:
    """A message's row is the edge or node in the graph's order, from 1."""
    name = file or "the graph"
    if not graph.number_of_edges():
        raise InputError(f"{name} has no edges; add its links")
    edges = (
        list(graph.edges(keys=True, data=True))
        if graph.is_multigraph()
        else [(tail, head, 0, data) for tail, head, data in graph.edges(data=True)]
    )
    from_osm = any("osmid" in data and "highway" in data for *_, data in edges)
    rows = []
    for number, (tail, head, key, data) in enumerate(edges, 1):
        directed = {} if graph.is_directed() else {"directed": False}
        if from_osm and directed and "from" in data and "to" in data:  # as OSMnx's to_undirected leaves them
            data = dict(data)
            tail, head = data.pop("from"), data.pop("to")
            directed = {"directed": str(data.get("oneway")).lower() in ("true", "yes", "-1")}
        ids = {"link_id": data.get("link_id", f"{tail}-{head}-{key}" if from_osm else number)}
        ids |= {"from_node_id": tail, "to_node_id": head}
        rows.append(data | directed | {name: cell_text(value) for name, value in ids.items()})
    links = _numbered(rows, f"{name}'s edges", "links", reading)
    nodes = _numbered(
        [_node_row(*node) for node in graph.nodes(data=True)], f"{name}'s nodes", "nodes", reading
    )
    tags = {
        str(tag): cell_text(value) for tag, value in graph.graph.items() if not str(tag).endswith("_default")
    }
    metadata = _numbered([{"crs": None} | tags], name, "metadata", reading)
    metadata.mark_used("crs")
    metadata.mark_harmless("it says how the graph was made", "created_date", "created_with", "simplified")
    form = "GraphML" if file else "NetworkX"
    return NetworkTables(links, nodes, form, "osmnx" if from_osm else None, crs_named(tags.get("crs")))


def _numbered(rows: list[dict[str, Any]], name: str, kind: str, reading: Reading) -> Table:
    return memory_table(rows, name, kind, reading, rows=np.arange(1, len(rows) + 1))


def _node_row(node: Any, data: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = data | {"node_id": cell_text(node)}
    if "x" in row and "y" in row and "x_coord" not in row:  # a projected graph has lon and lat as well
        row["x_coord"], row["y_coord"] = row.pop("x"), row.pop("y")
    elif "pos" in row and np.shape(row["pos"]) == (2,):
        row["x_coord"], row["y_coord"] = map(float, row.pop("pos"))
    return row
