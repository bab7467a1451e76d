"""The kernels that find a pair's alternative routes, guided by the tree of its destination.

A link's detour is what taking it adds to the least remaining cost. It is zero on the tree, so a search
by detour (A* with an exact estimate) visits only the few nodes near the routes that it finds.
"""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.network.graph import Network
from distroute.network.heap import Heap, new_heap, pop, push
from distroute.network.paths import Arcs, Tree, arcs_of
from distroute.numerics.kernels import NONE, Index, inner, kernel

_GAVE_UP = NONE - 1
_QUICK_VISITS = 6
_PENALTY_TRIES = 4  # searches for each route wanted


class Search(NamedTuple):
    """The expanded network, and the work arrays of one search."""

    arcs: Arcs
    entering: Arcs  # read only where there are turn arcs
    first_turn: int  # the links from this one on are turn arcs
    tail: Ints
    head: Ints
    cost: Floats
    surcharge: Floats  # (links,) added to the cost; infinite on a banned link
    barred: Flags  # (nodes,) the route so far, which may not be entered again
    detour: Floats  # (nodes,) infinite where not yet seen
    via: Ints  # (nodes,) the link that the search came by
    seen: Ints  # the nodes whose detour is finite
    heap: Heap


class Ranking(NamedTuple):
    """A pair's best routes so far. The route of rank i is `links[row[i], :length[row[i]]]`."""

    row: Ints
    links: Ints
    length: Ints
    detour: Floats
    shared: Ints  # by rank: how many first links a route has in common with the one being varied
    pending: Flags  # by place on that route: whether its branch is still to be searched


class Output(NamedTuple):
    """The routes of pair after pair."""

    length: Ints  # (pairs, routes) -1 where a pair has fewer routes
    links: Ints
    used: Ints  # the pairs and the links written so far


def new_search(network: Network, cost: Floats) -> Search:
    graph = network.expanded
    nodes, links, arcs = graph.node_count, graph.link_count, arcs_of(graph)
    return Search(
        arcs=arcs,
        entering=arcs if graph is network else arcs_of(graph, reverse=True),
        first_turn=network.link_count,
        tail=graph.tail.astype(Index),
        head=graph.head.astype(Index),
        cost=network.expanded_cost(cost),
        surcharge=np.zeros(links),
        barred=np.zeros(nodes, bool),
        detour=np.full(nodes, np.inf),
        via=np.empty(nodes, Index),
        seen=np.empty(nodes, Index),
        heap=new_heap(links),
    )


def new_ranking(count: int, nodes: int) -> Ranking:
    length, shared = np.zeros((2, count), np.int64)
    links = np.empty((count, nodes), Index)
    return Ranking(np.arange(count), links, length, np.empty(count), shared, np.empty(nodes, bool))


@kernel
def shortest_of_fan(search: Search, tree: Tree, origins: Ints, ranking: Ranking, out: Output) -> bool:
    """Write the shortest routes of each origin, and return whether there was room for all."""
    for index in range(len(origins)):
        if not _write(ranking, _rank_shortest(search, tree, origins[index], ranking), out):
            return False
    return True


@kernel
def penalised_of_fan(
    search: Search, tree: Tree, origins: Ints, ranking: Ranking, out: Output, penalty: float
) -> bool:
    """As `shortest_of_fan`, with routes found by link penalty."""
    for index in range(len(origins)):
        if not _write(ranking, _rank_penalised(search, tree, origins[index], ranking, penalty), out):
            return False
    return True


@inner
def _write(ranking: Ranking, count: int, out: Output) -> bool:
    pair, at = out.used[0], out.used[1]
    for rank in range(count):
        row = ranking.row[rank]
        if at + ranking.length[row] > len(out.links):
            return False
        for place in range(ranking.length[row]):
            out.links[at + place] = ranking.links[row, place]
        out.length[pair, rank] = ranking.length[row]
        at += ranking.length[row]
    out.used[0], out.used[1] = pair + 1, at
    return True


@inner
def _rank_penalised(search: Search, tree: Tree, origin: int, ranking: Ranking, penalty: float) -> int:
    """Make the last route's links dearer and search again, keeping each route that is new."""
    if not _start(tree, origin, ranking):
        return 0
    count, last, source = np.int64(1), np.int64(0), Index(origin)
    for _ in range(_PENALTY_TRIES * (len(ranking.row) - 1)):
        for place in range(ranking.length[last]):
            link = ranking.links[last, place]
            search.surcharge[link] += penalty * (search.cost[link] + search.surcharge[link])
        found, _detour = _rejoin(search, tree, source, 0.0, np.inf, 2 * len(search.cost))
        if found >= _GAVE_UP:
            break
        ranking.length[count] = _trace(search, tree, source, found, ranking.links[count], np.int64(0))
        last = np.int64(0)
        while _common_start(ranking, last, count) < ranking.length[count]:
            last += 1
        count += last == count
        if count == len(ranking.row):
            break
    for row in range(count):
        for place in range(ranking.length[row]):
            search.surcharge[ranking.links[row, place]] = 0.0
    return int(count)


@inner
def _common_start(ranking: Ranking, row: int, other: int) -> int:
    """How many first links two routes of a pair have in common."""
    place = 0
    while place < ranking.length[row] and ranking.links[row, place] == ranking.links[other, place]:
        place += 1
    return place


@inner
def _rank_shortest(search: Search, tree: Tree, origin: int, ranking: Ranking) -> int:
    """Rank the shortest loop-free routes (Yen's method, with Lawler's branching); return their number."""
    if not _start(tree, origin, ranking):
        return 0
    for rank in range(len(ranking.row) - 1):
        if ranking.detour[ranking.row[rank]] == np.inf:
            return rank
        first = _shared_starts(ranking, rank)
        # Quick searches fill the ranking first, so that its last route bounds the long ones.
        _branch(search, tree, ranking, rank, first, np.int64(_QUICK_VISITS))
        _branch(search, tree, ranking, rank, first, len(search.cost) + _QUICK_VISITS)
    return len(ranking.row) - (ranking.detour[ranking.row[-1]] == np.inf)


@inner
def _start(tree: Tree, origin: int, ranking: Ranking) -> bool:
    """Begin a ranking with the tree's own route, if there is one."""
    for rank in range(len(ranking.row)):
        ranking.row[rank], ranking.detour[rank] = rank, np.inf
    ranking.detour[0] = 0.0
    ranking.length[0] = _follow_tree(tree, Index(origin), ranking.links[0], np.int64(0))
    return tree.distance[origin] < np.inf


@inner
def _shared_starts(ranking: Ranking, rank: int) -> int:
    """Fill in `shared` and `pending`, and return where this route leaves the last of the better ones."""
    row, first = ranking.row[rank], 0
    for better in range(rank):
        ranking.shared[better] = _common_start(ranking, ranking.row[better], row)
        first = max(first, ranking.shared[better])
    for place in range(ranking.length[row]):
        ranking.pending[place] = place >= first
    return first


@inner
def _branch(search: Search, tree: Tree, ranking: Ranking, rank: int, first: int, visits: int) -> None:
    """At each pending place of a route, rank the best way that leaves it there."""
    route, length = ranking.links[ranking.row[rank]], ranking.length[ranking.row[rank]]
    detour = 0.0
    for place in range(length):
        link = route[place]
        node = search.tail[link]
        search.barred[node] = True
        if link >= search.first_turn:
            _ban_loops(search, node, np.inf)
        if ranking.pending[place]:
            rivals = rank if place == first else 0
            _ban(search, ranking, rivals, place, link, np.inf)
            limit = ranking.detour[ranking.row[-1]]
            found, total = _rejoin(search, tree, node, detour, limit, visits)
            _ban(search, ranking, rivals, place, link, 0.0)
            ranking.pending[place] = found == _GAVE_UP
            if found < _GAVE_UP:
                _insert(search, tree, ranking, rank, place, found, total)
        detour += search.cost[link] + tree.distance[search.head[link]] - tree.distance[node]
    for place in range(length):
        search.barred[search.tail[route[place]]] = False
        if route[place] >= search.first_turn:
            _ban_loops(search, search.tail[route[place]], 0.0)


@inner
def _ban_loops(search: Search, node: int, surcharge: float) -> None:
    """Where a turn from this node leads, no later turn may: the loop between them would be needless."""
    arcs, entering = search.arcs, search.entering
    for arc in range(arcs.start[node], arcs.start[node + 1]):
        for other in range(entering.start[arcs.end[arc]], entering.start[arcs.end[arc] + 1]):
            if entering.end[other] != node:
                search.surcharge[entering.link[other]] = surcharge


@inner
def _ban(search: Search, ranking: Ranking, rivals: int, place: int, link: int, surcharge: float) -> None:
    search.surcharge[link] = surcharge
    for rank in range(rivals):
        if ranking.shared[rank] == place:
            search.surcharge[ranking.links[ranking.row[rank], place]] = surcharge


@inner
def _insert(
    search: Search, tree: Tree, ranking: Ranking, rank: int, place: int, found: int, detour: float
) -> None:
    """Write a branch over the last route, and move it up past those that cost more."""
    route, row = ranking.links[ranking.row[rank]], ranking.row[-1]
    for index in range(place):
        ranking.links[row, index] = route[index]
    ranking.length[row] = _trace(search, tree, search.tail[route[place]], found, ranking.links[row], place)
    ranking.detour[row] = detour
    at = len(ranking.row) - 1
    while at > rank + 1 and ranking.detour[ranking.row[at - 1]] > detour:
        ranking.row[at] = ranking.row[at - 1]
        at -= 1
    ranking.row[at] = row


@inner
def _rejoin(
    search: Search, tree: Tree, source: int, detour: float, limit: float, visits: int
) -> tuple[int, float]:
    """The node of least detour, under `limit`, from which the tree leads freely to the destination."""
    arcs, heap = search.arcs, search.heap
    search.detour[source], search.seen[0] = detour, source
    seen, size, found = 1, push(heap, np.int64(0), detour, source), NONE
    while size:
        detour, node = heap.key[1], heap.node[1]
        size = pop(heap, size)
        if detour > search.detour[node]:
            continue
        if _is_clear(search, tree, node):
            found = node
            break
        visits -= 1
        if visits < 0:
            found = _GAVE_UP
            break
        for arc in range(arcs.start[node], arcs.start[node + 1]):
            link, end = arcs.link[arc], arcs.end[arc]
            step = search.cost[link] + tree.distance[end] - tree.distance[node]
            further = detour + step + search.surcharge[link]
            is_open = (arcs.crossable[end] or tree.link[end] == NONE) and not search.barred[end]
            if further < limit and further < search.detour[end] and is_open:
                if search.detour[end] == np.inf:
                    search.seen[seen] = end
                    seen += 1
                search.detour[end], search.via[end] = further, link
                size = push(heap, size, further, end)
    for index in range(seen):
        search.detour[search.seen[index]] = np.inf
    return found, detour


@inner
def _is_clear(search: Search, tree: Tree, node: int) -> bool:
    """Whether the tree's path from a node meets no barred node and no surcharge."""
    # A parent of less detour was visited before, and the search would have stopped there were it clear.
    if search.detour[tree.parent[node] if tree.link[node] != NONE else node] < search.detour[node]:
        return False
    while tree.link[node] != NONE:
        if search.barred[node] or search.surcharge[tree.link[node]] > 0:
            return False
        node = tree.parent[node]
    return True


@inner
def _trace(search: Search, tree: Tree, source: int, found: int, route: Ints, place: int) -> int:
    """From `place` on, write the search's way to `found` and then the tree's; return the length."""
    end, node = place, Index(found)
    while node != source:
        end, node = end + 1, search.tail[search.via[node]]
    node = Index(found)
    for index in range(end - 1, place - 1, -1):
        route[index] = search.via[node]
        node = search.tail[route[index]]
    return _follow_tree(tree, Index(found), route, end)


@inner
def _follow_tree(tree: Tree, node: int, route: Ints, place: int) -> int:
    while tree.link[node] != NONE:
        route[place] = tree.link[node]
        place, node = place + 1, tree.parent[node]
    return place
