"""GMNS zones: the node at which each zone's demand starts and ends."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from distroute.io.diagnostics import counted, listing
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
        ends = {end: without_point(demand.unwatched.labels(end)) for end in _ENDS}
        for end, labels in ends.items():
            unknown = ~labels.is_in(list(self.node)).to_numpy() & (demand.unwatched.floats("volume") != 0)
            demand.reject(unknown, end, "is not the zone_id of any node; correct it")
        return demand.with_columns(**{end: labels.replace(self.node) for end, labels in ends.items()})


def without_blank_volumes(demand: Table) -> Table:
    """To Path4GMNS, a blank volume means no trips."""
    if not demand.has("volume"):
        return demand
    blank = demand.unwatched.text("volume").fill_null("NaN").eq("NaN").to_numpy()
    if not blank.any():
        return demand
    rows = f"{counted(blank.sum(), 'row')} ({listing(demand.row_numbers[blank])})"
    demand.reading.note(f"{demand.name}: volume is blank in {rows}, which was taken as no trips")
    return demand.take(~blank)


def closed_centroids(nodes: Table, links: Table, *, leading: bool) -> Table:
    """Routes do not cross a node that is marked as a centroid, unless `through` says so.

    `leading` counts as such a mark that the first nodes, but not all, are each their own zone.
    """
    if nodes.has("through"):
        nodes.mark_harmless("through says which nodes routes may cross", "is_centroid", "node_type")
        return nodes
    closed = _is_centroid(nodes)
    if not closed.any() and nodes.reading.options.closed_zones is None:
        first = _leading_zones(nodes)
        if first.any() and _can_be_crossed(links, nodes.labels("node_id").filter(first)):
            mend = setting(f"closed_zones = {str(not leading).lower()}")
            say = nodes.reading.assume if leading else nodes.reading.note  # `leading` is the tool's own rule
            say(
                f"{nodes.name}: it does not say whether routes may cross the {counted(first.sum(), 'zone')} "
                f"that come first, and they were taken as {'closed' if leading else 'open'}; if not, {mend}"
            )
        closed = first & leading
    return nodes.with_columns(through=~closed)


def _leading_zones(nodes: Table) -> np.ndarray:
    """Which nodes are their own zones, if those come before all others and are the only zones."""
    if not nodes.has("zone_id"):
        return np.zeros(len(nodes), bool)
    zones, ids = without_point(nodes.text("zone_id")), without_point(nodes.labels("node_id"))
    own = zones.eq_missing(ids).to_numpy()
    count, numbers = int(own.sum()), nodes.floats("node_id")
    alone = count == len(zones) - zones.null_count() and 0 < count < len(own)
    return own & (alone and bool(own[:count].all() or numbers[own].max() < numbers[~own].min()))


def _can_be_crossed(links: Table, zones: pl.Series) -> bool:
    """Whether a route could enter one of the zones from one node and leave it for another."""
    ends = pl.DataFrame({"tail": links.labels("from_node_id"), "head": links.labels("to_node_id")})
    ends, zones = pl.DataFrame(map(without_point, ends)), without_point(zones)
    entries = ends.filter(pl.col("head").is_in(zones.implode()))
    crossings = entries.join(ends, left_on="head", right_on="tail", suffix="_next")
    return bool((crossings["tail"] != crossings["head_next"]).any())


def with_zones_closed(nodes: Table | None, links: Table, zones: set[str], closed: bool) -> Table | None:
    """As the setting `closed_zones` has it. A centroid that was added stays closed."""
    if nodes is None:
        ids = pl.concat([links.labels("from_node_id"), links.labels("to_node_id")]).unique(
            maintain_order=True
        )
        nodes = Table(links.name, ids.to_frame("node_id"), reading=links.reading)
    if not closed:
        nodes.mark_harmless("closed_zones is false", "through")
        return nodes.derived("through", nodes.row_numbers > 0)
    is_zone = without_point(nodes.labels("node_id")).is_in(list(zones)).to_numpy()
    return nodes.with_columns(through=nodes.flags("through", default=True) & ~is_zone)


def zone_members(nodes: Table) -> dict[str, list[str]]:
    """The nodes that stand for each zone: its centroids or else all, and of those the one with its id."""
    columns = {"zone": without_point(nodes.text("zone_id")), "node": nodes.labels("node_id")}
    frame = pl.DataFrame(columns | {"centroid": _is_centroid(nodes)}).drop_nulls("zone")
    members = {}
    for zone, inside, marked in (
        frame.group_by("zone", maintain_order=True).agg("node", "centroid").iter_rows()
    ):
        inside = [node for node, mark in zip(inside, marked, strict=True) if mark] or inside
        members[zone] = [zone] if zone in inside else inside
    return members


def find_zones(nodes: Table, demand: Table | None) -> Zones:
    reading = nodes.reading
    if demand is None or reading.options.demand_ids == "nodes" or not nodes.has("zone_id"):
        nodes.mark_harmless("no demand names zones", "zone_id")
        return Zones()
    demand = demand.unwatched
    ids, members = nodes.labels("node_id"), zone_members(nodes)
    named = set(without_point(pl.concat([demand.labels(end) for end in _ENDS]).unique()))
    not_zones, not_nodes = len(named - set(members)), len(named - set(ids))
    if not reading.options.demand_ids and (not members or (not_zones and not not_nodes)):
        say = reading.assume if members else reading.fact
        mend = setting('demand_ids = "nodes" or "zones"')
        say(
            f"{demand.name}: {not_zones:,} of its ids are no zone_id, so all were read as node ids; or {mend}"
        )
        return Zones()

    zones, taken = Zones(), set(ids)
    for zone, inside in members.items():
        if len(inside) == 1:
            zones.node[zone] = inside[0]
        elif zone in named:
            zones.node[zone] = f"zone-{zone}" if zone in taken else zone
            zones.added[zones.node[zone]] = inside
    if zones.added:
        count = counted(len(zones.added), "zone")
        reading.assume(
            f"{nodes.name}: added a centroid with free connectors to each of {count} of several nodes"
        )
    if any(zone != node for zone, node in zones.node.items()):
        reading.assume(f"{demand.name}: its ids were read as zone_id; results name each zone by its node")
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
    return _extended(links, ends | figures), _extended(
        nodes, centroids | {"through": False, "node_type": "centroid"}
    )


def _extended(table: Table, columns: dict) -> Table:
    added = pl.DataFrame(columns).fill_nan(None)
    labels = {
        name: table.unwatched.text(name)
        for name, kind in added.schema.items()
        if kind == pl.String and table.has(name)
    }
    frame = pl.concat([table.with_columns(**labels).frame, added], how="diagonal_relaxed")
    return replace(table, frame=frame, rows=np.append(table.row_numbers, np.zeros(added.height, int)))


def _is_centroid(nodes: Table) -> np.ndarray:
    typed = (
        nodes.has("node_type")
        and nodes.text("node_type").str.to_lowercase().eq_missing("centroid").to_numpy()
    )
    return typed | nodes.flags("is_centroid", default=False)
