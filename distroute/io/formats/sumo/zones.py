"""A SUMO trip runs from an edge to an edge, and ours from a node to a node. This gives each end a node.

An end whose edges are all those that leave a junction, or enter it, is that junction. Any other gets a closed
zone, with a connector to each of its edges that may turn onto that edge alone.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distroute.arrays import Ints
from distroute.io.formats.sumo.roads import Net, Roads
from distroute.network.demand import pair_keys
from distroute.network.graph import Network


class End(NamedTuple):
    label: str  # from:EDGE, to:EDGE, taz:ZONE or junction:JUNCTION
    edges: tuple[str, ...]


Pair = tuple[End, End]


@dataclass(frozen=True)
class ZonedNetwork:
    """Its first links are the roads' edges, in their order, and the others are connectors."""

    network: Network
    edges: tuple[str, ...]
    origins: dict[End, int]
    destinations: dict[End, int]

    def nodes_of(self, pairs: Iterable[Pair]) -> tuple[Ints, Ints]:
        nodes = [(self.origins[origin], self.destinations[destination]) for origin, destination in pairs]
        first, last = np.array(nodes, dtype=np.int64).reshape(-1, 2).T
        return first, last


def zoned_network(net: Net, roads: Roads, pairs: Iterable[Pair]) -> ZonedNetwork:
    """The roads, with a node for each end of the pairs, and a ban on every turn that they do not have."""
    pairs = list(pairs)
    junctions = dict.fromkeys(node for name in roads.edges for node in net.edges[name][:2])
    node_of = {junction: node for node, junction in enumerate(junctions)}
    link_of = {name: link for link, name in enumerate(roads.edges)}
    node_ids = [net.junctions[name].given.get("id", name) for name in junctions]
    link_ids = [net.edges[name].given.get("id", name) for name in roads.edges]
    ends = [(node_of[net.edges[name].tail], node_of[net.edges[name].head]) for name in roads.edges]
    places = [net.junctions[name][:2] for name in junctions]
    turns = [(link_of[before], link_of[after]) for before, after in roads.turns]

    zone_of: dict[str, int] = {}
    nodes: tuple[dict[End, int], dict[End, int]] = {}, {}
    for (side, end), junction in _junctions_of(net, roads, pairs).items():
        if junction is not None:
            nodes[side][end] = node_of[junction]
            continue
        links = [link_of[name] for name in end.edges]
        if end.label not in zone_of:
            zone_of[end.label] = len(node_ids)
            node_ids.append(end.label)
            places.append(tuple(np.mean([places[ends[link][side]] for link in links], axis=0)))
        zone = nodes[side][end] = zone_of[end.label]
        for name, link in zip(end.edges, links, strict=True):
            own = f"{('from', 'to')[side]}:{name}"
            turns.append((link, len(ends)) if side else (len(ends), link))
            ends.append((ends[link][1], zone) if side else (zone, ends[link][0]))
            link_ids.append(own if own == end.label else f"{end.label}:{own}")

    tail, head = np.array(ends, dtype=np.int64).T
    through = np.arange(len(node_ids)) < len(junctions)
    network = Network(tuple(node_ids), tuple(link_ids), tail, head, through, np.array(places, dtype=float))
    every = np.column_stack(network.turns())
    allowed = np.isin(pair_keys(*every.T), pair_keys(*np.array(turns, dtype=np.int64).reshape(-1, 2).T))
    banned = None if allowed.all() else every[~allowed]
    return ZonedNetwork(replace(network, banned_turns=banned), tuple(roads.edges), *nodes)


def _junctions_of(net: Net, roads: Roads, pairs: list[Pair]) -> dict[tuple[int, End], str | None]:
    """For each origin (side 0) and destination (side 1), the junction that can stand for it, if any."""
    degree: dict[tuple[int, str], int] = defaultdict(int)
    for name in roads.edges:
        for key in enumerate((net.edges[name].tail, net.edges[name].head)):
            degree[key] += 1
    touched = {
        (side, end): {net.edges[name].head if side else net.edges[name].tail for name in end.edges}
        for side, end in dict.fromkeys(key for pair in pairs for key in enumerate(pair))
    }
    # A trip from a junction itself could take any connector there, and one back to it would be no trip.
    connected: set[str] = set()
    for (side, end), junctions in touched.items():
        if len(junctions) > 1 or len(end.edges) < degree[side, min(junctions)]:
            connected |= junctions
    for origin, destination in pairs:
        if touched[0, origin] == touched[1, destination]:
            connected |= touched[0, origin]
    return {key: None if junctions & connected else min(junctions) for key, junctions in touched.items()}
