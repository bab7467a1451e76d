"""GMNS zones: the node at which each zone's demand starts and ends."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from distroute.io.diagnostics import counted
from distroute.io.file_settings import setting
from distroute.io.tables.table import Table, without_point

_ENDS = ("origin", "destination")


@dataclass(frozen=True)
class Zones:
    node: dict[str, str] = field(default_factory=dict)  # by zone; empty if the demand names nodes
    added: dict[str, list[str]] = field(default_factory=dict)  # new centroids, and the nodes they join

    def at_nodes(self, demand: Table) -> Table:
        if all(zone == node for zone, node in self.node.items()):
            return demand
        ends = {end: without_point(demand.labels(end)) for end in _ENDS}
        for end, labels in ends.items():
            unknown = ~labels.is_in(list(self.node)).to_numpy() & (demand.floats("volume") != 0)
            demand.reject(unknown, end, "is not the zone_id of any node; correct it")
        return demand.with_columns(**{end: labels.replace(self.node) for end, labels in ends.items()})


def closed_centroids(nodes: Table) -> Table:
    """Routes do not cross a node that is marked as a centroid, unless `through` says so."""
    return nodes if nodes.has("through") else nodes.with_columns(through=~_is_centroid(nodes))


def find_zones(nodes: Table, demand: Table) -> Zones:
    reading = nodes.reading
    if reading.options.demand_ids == "nodes" or not nodes.has("zone_id"):
        return Zones()
    ids, centroid = nodes.labels("node_id"), _is_centroid(nodes)
    frame = pl.DataFrame({"zone": without_point(nodes.text("zone_id")), "node": ids, "centroid": centroid})
    members = frame.drop_nulls("zone").group_by("zone", maintain_order=True).agg("node", "centroid")
    named = set(without_point(pl.concat([demand.labels(end) for end in _ENDS]).unique()))
    not_zones, not_nodes = len(named - set(members["zone"])), len(named - set(ids))
    if not reading.options.demand_ids and (members.is_empty() or (not_zones and not not_nodes)):
        say = reading.fact if members.is_empty() else reading.note
        mend = setting('demand_ids = "nodes" or "zones"')
        say(
            f"{demand.name}: {not_zones:,} of its ids are no zone_id, so all were read as node ids; or {mend}"
        )
        return Zones()

    zones, taken = Zones(), set(ids)
    for zone, inside, marked in members.iter_rows():
        inside = [node for node, mark in zip(inside, marked, strict=True) if mark] or inside
        if len(inside) == 1 or zone in inside:
            zones.node[zone] = zone if zone in inside else inside[0]
        elif zone in named:
            zones.node[zone] = f"zone-{zone}" if zone in taken else zone
            zones.added[zones.node[zone]] = inside
    if zones.added:
        count = counted(len(zones.added), "zone")
        reading.note(
            f"{nodes.name}: added a centroid with free connectors to each of {count} of several nodes"
        )
    if any(zone != node for zone, node in zones.node.items()):
        reading.note(f"{demand.name}: its ids were read as zone_id; results name each zone by its node")
    return zones


def with_centroids(links: Table, nodes: Table, zones: Zones) -> tuple[Table, Table]:
    """Add the new centroids, each joined both ways to its zone's nodes at no cost."""
    if not zones.added:
        return links, nodes
    pairs = [(centroid, node) for centroid, inside in zones.added.items() for node in inside]
    pairs += [(node, centroid) for centroid, node in pairs]
    tails, heads = zip(*pairs, strict=True)
    ends = {"link_id": [f"connector-{a}-{b}" for a, b in pairs], "from_node_id": tails, "to_node_id": heads}
    free = {"free_flow_time": 0, "length": 0, "toll": 0, "bpr_alpha": 0, "capacity": 10**9}
    figures = {name: value for name, value in free.items() if links.has(name) or name == "bpr_alpha"}

    zone_of = {node: zone for zone, node in zones.node.items()}
    centroids: dict[str, object] = {
        "node_id": list(zones.added),
        "zone_id": [zone_of[c] for c in zones.added],
    }
    place = {label: index for index, label in enumerate(nodes.labels("node_id"))}
    for axis in ("x_coord", "y_coord"):
        values = nodes.numbers(axis, default=np.nan)
        nodes = nodes.with_columns(**{axis: values})
        centroids[axis] = [values[[place[node] for node in inside]].mean() for inside in zones.added.values()]
    return _extended(links, ends | figures), _extended(nodes, centroids | {"through": False})


def _extended(table: Table, columns: dict) -> Table:
    added = pl.DataFrame(columns).fill_nan(None)
    labels = {name: table.text(name) for name, kind in added.schema.items() if kind == pl.String}
    frame = pl.concat([table.with_columns(**labels).frame, added], how="diagonal_relaxed")
    return replace(table, frame=frame, rows=np.append(table.row_numbers, np.zeros(added.height, int)))


def _is_centroid(nodes: Table) -> np.ndarray:
    typed = (
        nodes.has("node_type")
        and nodes.text("node_type").str.to_lowercase().eq_missing("centroid").to_numpy()
    )
    return typed | nodes.flags("is_centroid", default=False)
