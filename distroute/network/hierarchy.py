"""Shortest paths from many origins by a customisable contraction hierarchy, ten times as fast as Dijkstra's.

The method is that of Dibbelt, Strasser and Wagner (2016), with the sweeps of Delling and others (2013). The
nodes that a route may cross are eliminated one by one, as in a sparse factorisation, and each joins its
later neighbours by shortcuts. The order depends on the network alone. A shortest path then climbs to later
nodes and descends again, so two sweeps give all distances from an origin, and do so for eight at a time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, tril
from scipy.sparse.linalg import splu

from distroute.arrays import Floats, Ints, owners
from distroute.compiler import njit
from distroute.network.graph import Network
from distroute.network.paths import Arcs, arcs_of
from distroute.numerics.kernels import NONE, Index, inner, kernel
from distroute.numerics.simd import WIDTH, broadcast, load, maximum, store

LANES = WIDTH  # origins in a sweep
# Against a link in Dijkstra's search, the cost of a triangle in customising and of an edge in a sweep.
_TRIANGLE_COST = 0.1
_EDGE_COST = 0.02


class Hierarchy(NamedTuple):
    """Of the expanded network. The node of rank r has the edges `start[r]:start[r + 1]` to `later` ranks."""

    rank: Ints  # by node; NONE for one that no route crosses
    start: Ints
    later: Ints
    # The rest depends on the costs.
    up: Floats  # by edge: the least cost to its later end, through earlier nodes
    down: Floats  # and back
    cost: Floats  # by link


def customised(network: Network, cost: Floats, origins: int) -> Hierarchy | None:
    """The hierarchy under these link costs, unless Dijkstra's method is quicker for so many origins."""
    graph = network.expanded
    if not graph.crossable.any():
        return None
    rank, start, later, edge, is_up = _contracted(graph)
    triangles = float((np.diff(start.astype(float)) ** 2).sum()) / 2
    if _TRIANGLE_COST * triangles + _EDGE_COST * origins * len(later) > origins * graph.link_count / 2:
        return None
    cost = network.expanded_cost(cost)
    up, down = np.full((2, len(later)), np.inf)
    for weight, links in ((up, is_up & (edge >= 0)), (down, ~is_up & (edge >= 0))):
        np.minimum.at(weight, edge[links], cost[links])
    _add_shortcuts(start, later, up, down)
    return Hierarchy(rank, start, later, up, down, cost)


class Sweeps:
    """Distances from up to `LANES` origins at a time, in arrays that each `sweep` overwrites."""

    def __init__(self, network: Network, hierarchy: Hierarchy):
        # Numba would compile each kernel a second time for the read-only arrays of Ray's store.
        self._hierarchy = Hierarchy._make(np.require(array, requirements="W") for array in hierarchy)
        self._leaving = arcs_of(network.expanded)
        self._entering = arcs_of(network.expanded, reverse=True)
        self._first_turn = network.link_count
        self._closeness = np.empty((len(hierarchy.start) - 1, LANES))  # distances with the sign turned
        self._origins = np.zeros(0, Index)

    def sweep(self, origins: Ints) -> None:
        self._origins = origins.astype(Index)
        _sweep(self._hierarchy, self._leaving, self._origins, self._closeness)

    def trace(
        self, lane: int, ends: Ints, known: Floats, least: Floats, length: Ints, links: Ints
    ) -> int | None:
        """Fill in each end's `least` cost from one origin, and where that beats the `known`, its route.

        Routes are written backwards into `links`, one after another. It returns how many links that took,
        which is -1 without room, and None if it goes round in a loop of links that cost nothing.
        """
        origin = _Origin(self._origins[lane], self._closeness[:, lane], self._first_turn)
        used = _trace(self._hierarchy, self._entering, origin, ends, known, least, length, links)
        return None if used == _LOOP else int(used)


_NO_ROOM = -1
_LOOP = -2
_ROUND_OFF = 1e-12  # a sweep adds a route's links in another order than its known cost did


class _Origin(NamedTuple):
    node: int
    closeness: Floats  # by rank
    first_turn: int  # the links from this one on are turn arcs


@lru_cache(maxsize=1)
def _contracted(graph: Network) -> tuple[Ints, Ints, Ints, Ints, np.ndarray]:
    """Ranks and edges, then each link's edge, which is -1 if it has none, and whether it leads up."""
    nodes = np.flatnonzero(graph.crossable)
    number = np.cumsum(graph.crossable) - 1
    inside = graph.crossable[graph.tail] & graph.crossable[graph.head] & (graph.tail != graph.head)
    ends = number[graph.tail[inside]], number[graph.head[inside]]
    joins = csr_array((np.ones(len(ends[0])), ends), shape=(len(nodes),) * 2)
    joins = joins + joins.T
    # Nothing cancels in the factors of this matrix, so their pattern is that of the shortcuts.
    laplacian = csc_array(diags_array(joins.sum(axis=1) + 1e-6) - joins)
    factors = splu(
        laplacian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    edges = csc_array(tril(factors.L, -1)).sorted_indices()
    rank = np.full(graph.node_count, NONE, Index)
    rank[nodes] = factors.perm_c
    tail = rank[graph.tail].astype(np.int64)
    head = rank[graph.head].astype(np.int64)
    keys = owners(edges.indptr) * len(nodes) + edges.indices
    edge = np.searchsorted(keys, np.minimum(tail, head) * len(nodes) + np.maximum(tail, head))
    return (
        rank,
        edges.indptr.astype(Index),
        edges.indices.astype(Index),
        np.where(inside, edge, -1),
        tail < head,
    )


@kernel
def _add_shortcuts(start: Ints, later: Ints, up: Floats, down: Floats) -> None:
    """For v before a before b: cost(a, b) = min(cost(a, b), cost(a, v) + cost(v, b)), and likewise back."""
    for v in range(len(start) - 1):
        for to_a in range(start[v], start[v + 1]):
            across = start[later[to_a]]
            for to_b in range(to_a + 1, start[v + 1]):
                while later[across] != later[to_b]:
                    across += Index(1)
                up[across] = min(up[across], down[to_a] + up[to_b])
                down[across] = min(down[across], down[to_b] + up[to_a])


@njit(cache=True, nogil=True, error_model="numpy")
def _sweep(hierarchy: Hierarchy, leaving: Arcs, origins: Ints, closeness: Floats) -> None:
    rank, start, later, up, down, cost = hierarchy
    closeness[:] = -np.inf
    is_reached = np.zeros(len(closeness), np.bool_)
    for lane, origin in enumerate(origins):
        if rank[origin] != NONE:
            closeness[rank[origin], lane] = 0.0
            is_reached[rank[origin]] = True
        for arc in range(leaving.start[origin], leaving.start[origin + 1]):
            first = rank[leaving.end[arc]]
            if first != NONE:
                closeness[first, lane] = max(closeness[first, lane], -cost[leaving.link[arc]])
                is_reached[first] = True
    for v in range(len(closeness)):
        if is_reached[v]:
            for edge in range(start[v], start[v + 1]):
                u = np.int64(later[edge])
                store(closeness, u, maximum(load(closeness, u), load(closeness, v) - broadcast(up[edge])))
                is_reached[u] = True
    for v in range(len(closeness) - 1, -1, -1):
        best = load(closeness, v)
        for edge in range(start[v], start[v + 1]):
            best = maximum(best, load(closeness, np.int64(later[edge])) - broadcast(down[edge]))
        store(closeness, v, best)


@kernel
def _trace(
    hierarchy: Hierarchy,
    entering: Arcs,
    origin: _Origin,
    ends: Ints,
    known: Floats,
    least: Floats,
    length: Ints,
    links: Ints,
) -> int:
    used = 0
    for pair in range(len(ends)):
        node = ends[pair]
        arc, least[pair] = _best_way_in(hierarchy, entering, origin, node, node)
        length[pair] = 0
        if not least[pair] < known[pair] * (1 - _ROUND_OFF):
            continue
        for _ in range(len(entering.start)):
            if entering.link[arc] < origin.first_turn:
                if used == len(links):
                    return _NO_ROOM
                links[used] = entering.link[arc]
                used += 1
                length[pair] += 1
            after = node
            node = entering.end[arc]
            if node == origin.node:
                break
            arc, distance = _best_way_in(hierarchy, entering, origin, node, after)
            if not distance <= -origin.closeness[hierarchy.rank[node]] * (1 + _ROUND_OFF):
                return _LOOP
        else:
            return _LOOP
    return used


@inner
def _best_way_in(
    hierarchy: Hierarchy, entering: Arcs, origin: _Origin, node: int, after: int
) -> tuple[Index, float]:
    """The last arc of a shortest path to a node that does not come from the node `after`, and its cost."""
    best = Index(0)
    least = np.inf
    for arc in range(entering.start[node], entering.start[node + 1]):
        before = entering.end[arc]
        if before == origin.node:
            distance = 0.0
        elif hierarchy.rank[before] == NONE or before in (after, node):
            continue
        else:
            distance = -origin.closeness[hierarchy.rank[before]]
        distance += hierarchy.cost[entering.link[arc]]
        if distance < least:
            best = Index(arc)
            least = distance
    return best, least
