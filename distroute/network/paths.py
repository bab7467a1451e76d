"""Shortest paths by Dijkstra's method.

Costs are non-negative; an infinite cost closes a link. A path may start or end at a closed zone but
never crosses one, and makes no banned turn. Of two equal ways to a node the first found stays, and a
node's links are tried in file order, so a tree depends on the network, the costs and its root alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets
from distroute.executor import IN_PROCESS, Executor, blocks_of
from distroute.network.graph import Network
from distroute.network.heap import Heap, new_heap, pop, push
from distroute.numerics.kernels import NONE, Index, kernel

# A block of searches visits about this many links, which takes some tens of milliseconds.
_BLOCK_LINKS = 2_000_000


class Arcs(NamedTuple):
    """The links that leave each node, or enter it: node n has arcs `start[n]:start[n + 1]`."""

    start: Ints
    link: Ints
    end: Ints  # the node at the other end
    crossable: Flags


def arcs_of(network: Network, *, reverse: bool = False) -> Arcs:
    star, end = (network.entering, network.tail) if reverse else (network.leaving, network.head)
    return Arcs(
        star.start.astype(Index),
        star.links.astype(Index),
        end[star.links].astype(Index),
        network.crossable.copy(),
    )


class Tree(NamedTuple):
    """Shortest paths from a root, or to it. A node's path follows `link` and `parent` until `link` is NONE.

    With turn bans the nodes are those of the expanded network, which begin with the network's own.
    """

    distance: Floats  # (nodes,) infinite where there is no path
    link: Ints  # (nodes,) the link that joins a node to its parent; NONE at the root and without a path
    parent: Ints  # (nodes,) the next node on the way to the root
    order: Ints  # the nodes with a path, each after its parent


class TreeSearch:
    """Grows one tree after another in the same arrays: `grow` overwrites the tree before."""

    def __init__(self, network: Network, cost: Floats, *, reverse: bool = False):
        graph = network.expanded
        self._first_turn = None if graph is network else network.link_count
        self._arcs = arcs_of(graph, reverse=reverse)
        self._cost = network.expanded_cost(cost)[self._arcs.link]
        self._heap = new_heap(graph.link_count)
        size = graph.node_count
        self._tree = Tree(np.empty(size), np.empty(size, Index), np.empty(size, Index), np.empty(size, Index))

    def grow(self, root: int, limit: float = np.inf) -> Tree:
        """The tree holds for the nodes within `limit` of the root. The others' distances are only bounds."""
        reached = _dijkstra(self._arcs, self._cost, int(root), float(limit), self._tree, self._heap)
        tree = Tree(*self._tree[:3], self._tree.order[:reached])
        if self._first_turn is not None:
            _skip_turn_arcs(tree, self._first_turn)
        return tree


def shortest_tree(network: Network, cost: Floats, root: int, *, reverse: bool = False) -> Tree:
    """The shortest paths from `root`, or with `reverse` those to it."""
    return TreeSearch(network, cost, reverse=reverse).grow(root)


class RootedPairs(NamedTuple):
    """Pairs grouped by one of their ends: `roots[i]` is paired with `ends[start[i]:start[i + 1]]`."""

    roots: Ints
    start: Ints
    ends: Ints

    def each(self) -> Iterator[tuple[int, slice]]:
        cuts = self.start.tolist()
        return zip(self.roots.tolist(), map(slice, cuts, cuts[1:]), strict=True)


def root_blocks(root: Ints, end: Ints, link_count: int) -> tuple[list[RootedPairs], Ints]:
    """Blocks of pairs grouped by root, and the place of each pair among the blocks' joined results."""
    order = np.argsort(root, kind="stable")
    roots, sizes = np.unique(root, return_counts=True)
    start, ends = offsets(sizes), np.asarray(end)[order]
    blocks = []
    for block in blocks_of(len(roots), int(np.clip(_BLOCK_LINKS // max(link_count, 1), 4, 64))):
        cuts = start[block.start : block.stop + 1]
        blocks.append(RootedPairs(roots[block], cuts - cuts[0], ends[cuts[0] : cuts[-1]]))
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return blocks, place


def pair_costs(
    network: Network, cost: Floats, origin: Ints, destination: Ints, executor: Executor = IN_PROCESS
) -> Floats:
    """The least cost between each origin and its destination; infinite where there is no path."""
    return path_sums(network, cost, origin, destination, np.empty((0, len(cost))), executor)[0]


def path_sums(
    network: Network,
    cost: Floats,
    origin: Ints,
    destination: Ints,
    measures: Floats,
    executor: Executor = IN_PROCESS,
) -> Floats:
    """(1 + measures, pairs): each pair's least cost, then the sum of each link measure on that path."""
    blocks, place = root_blocks(origin, destination, network.link_count)
    parts = executor.map(_sum_block, blocks, executor.share(network), cost, measures)
    return np.hstack([np.empty((1 + len(measures), 0)), *parts])[:, place]


def _sum_block(rooted: RootedPairs, network: Network, cost: Floats, measures: Floats) -> Floats:
    search, total = TreeSearch(network, cost), np.empty(network.expanded.node_count)
    measures, sums = (
        np.array(measures, dtype=float, order="C"),
        np.empty((1 + len(measures), len(rooted.ends))),
    )
    for root, pairs in rooted.each():
        tree, ends = search.grow(root), rooted.ends[pairs]
        sums[0, pairs] = tree.distance[ends]
        for row, measure in enumerate(measures, 1):
            _sum_down(tree, measure, total)
            sums[row, pairs] = total[ends]
    return sums


@kernel
def _sum_down(tree: Tree, measure: Floats, total: Floats) -> None:
    for node in range(len(total)):
        total[node] = np.inf
    for place in range(len(tree.order)):
        node = tree.order[place]
        total[node] = 0.0 if tree.link[node] == NONE else total[tree.parent[node]] + measure[tree.link[node]]


@kernel
def _skip_turn_arcs(tree: Tree, first_turn: int) -> None:
    """Give each node that hangs on a turn arc the link and parent of the node at the arc's other end."""
    for place in range(1, len(tree.order)):
        node = tree.order[place]
        if tree.link[node] >= first_turn:
            other = tree.parent[node]
            tree.link[node], tree.parent[node] = tree.link[other], tree.parent[other]
        elif tree.link[tree.parent[node]] == NONE:
            tree.parent[node] = tree.order[0]


@kernel
def _dijkstra(arcs: Arcs, arc_cost: Floats, root: int, limit: float, tree: Tree, heap: Heap) -> int:
    """Fill in the tree, and return the number of nodes that it reaches."""
    for index in range(len(tree.distance)):
        tree.distance[index] = np.inf
        tree.link[index] = tree.parent[index] = NONE
    tree.distance[root] = 0.0
    heap.key[1], heap.node[1] = 0.0, root
    size, reached = np.int64(1), 0
    while size and heap.key[1] <= limit:
        distance, node = heap.key[1], heap.node[1]
        size = pop(heap, size)
        if distance > tree.distance[node]:
            continue
        tree.order[reached] = node
        reached += 1
        for arc in range(arcs.start[node], arcs.start[node + 1]):
            end, further = arcs.end[arc], distance + arc_cost[arc]
            if further < tree.distance[end]:
                tree.distance[end], tree.link[end], tree.parent[end] = further, arcs.link[arc], node
                if arcs.crossable[end]:
                    size = push(heap, size, further, end)
    for index in range(len(tree.distance)):  # the nodes that lead nowhere never entered the heap
        if not arcs.crossable[index] and tree.link[index] != NONE:
            tree.order[reached] = index
            reached += 1
    return reached
