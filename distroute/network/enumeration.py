"""Every loop-free route within a bound on its cost or on its number of links.

A route makes no banned turn, and passes a junction twice only where a ban forbids the short cut.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, takewhile
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints, members, offsets, owners
from distroute.compiler import njit
from distroute.errors import InputError
from distroute.executor import IN_PROCESS, Executor, blocks_of
from distroute.network.demand import Demand
from distroute.network.graph import Network
from distroute.network.routes import RouteSet

_SLACK = 1 + 1e-9  # keeps a route that meets the bound exactly, whatever the round-off
_PATIENCE = 30_000_000  # search steps of one block after which the bound is suspected of being far too wide
_ENDLESS = 2**62
_whole: Any = np.int64  # Numba would compile a callee again for a literal argument


class _Graph(NamedTuple):
    tail: Ints
    head: Ints
    weight: Floats
    out_start: Ints
    out_links: Ints
    in_start: Ints
    in_links: Ints
    # -1 for a zone that routes may not cross, else the node count. A search writes its depths into a copy.
    level: Ints
    is_turn: Flags  # by link of the expanded network


@dataclass(frozen=True, eq=False)
class RouteSearch:
    """Routes of at most `bound` times their pair's least cost, or with no `cost`, of `bound` links."""

    network: Network
    demand: Demand
    cost: Floats | None
    max_routes: int
    executor: Executor = IN_PROCESS

    def routes(self, bound: float) -> RouteSet:
        """Cheapest first within a pair. Too many routes, or a pair with none, is an InputError."""
        sizes = self._count(bound, _PATIENCE)
        if not self._fits(sizes):
            sizes = self._count_upward(bound)
        if not sizes[:, 0].all():
            raise self._no_route(np.flatnonzero(sizes[:, 0] == 0), bound)
        return self._collect(bound, sizes)

    def routes_if_few(self, bound: float) -> RouteSet | None:
        """Like `routes`, but None where that would fail or search for long."""
        sizes = self._count(bound, _PATIENCE)
        return self._collect(bound, sizes) if self._fits(sizes) and sizes[:, 0].all() else None

    def _fits(self, sizes: Ints) -> bool:
        return bool(sizes.min() >= 0 and sizes[:, 0].sum() <= self.max_routes)

    def _count(self, bound: float, patience: int) -> Ints:
        """Routes and links of each pair, or -1 where patience ran out. Stops once they cannot fit."""
        sizes = np.zeros((len(self.demand.volume), 2), dtype=np.int64)
        blocks = self._blocks()
        common = (*self._common(bound), self.max_routes, patience)
        for block, found in zip(blocks, self.executor.map(_count_block, blocks, *common), strict=True):
            sizes[block] = found
            if not self._fits(sizes):
                break
        return sizes

    def _count_upward(self, bound: float) -> Ints:
        """Tight bounds are quick to count, so the first that overflows is met early."""
        fitting = None
        for limit in [*takewhile(lambda value: value < bound, self._rising_bounds()), bound]:
            sizes = self._count(limit, _ENDLESS)
            if not self._fits(sizes):
                raise self._too_many(bound, sizes[:, 0], fitting)
            if sizes[:, 0].all():
                fitting = limit, int(sizes[:, 0].sum())
        return sizes

    def _rising_bounds(self) -> Iterator[float]:
        if self.cost is None:
            return iter(range(1, self.network.expanded.node_count))
        steps = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
        excess = (step * 10.0**power for power in range(-2, 3) for step in steps)
        return (round(1 + value, 3) for value in chain([0.0, 0.001, 0.003], excess))

    def _collect(self, bound: float, sizes: Ints) -> RouteSet:
        blocks = [(block, sizes[block].sum(axis=0)) for block in self._blocks()]
        lengths, links = zip(*self.executor.map(_list_block, blocks, *self._common(bound)), strict=True)
        return RouteSet(
            self.demand.origin,
            self.demand.destination,
            offsets(sizes[:, 0]),
            offsets(np.concatenate(lengths)),
            np.concatenate(links),
            self.network.expanded.link_count,
        ).without_turn_arcs(self.network.link_count)

    def _blocks(self) -> list[slice]:
        pairs = len(self.demand.volume)
        return blocks_of(pairs, max(32, -(-pairs // 64)))

    def _common(self, bound: float) -> tuple[object, float, float]:
        ratio, extra = (0.0, float(bound)) if self.cost is None else (float(bound), 0.0)
        return self._shared, ratio, extra

    @cached_property
    def _graph(self) -> _Graph:
        network, links = self.network.expanded, self.network.link_count
        return _Graph(
            network.tail.astype(np.int64),
            network.head.astype(np.int64),
            self.network.expanded_cost(np.ones(links) if self.cost is None else self.cost),
            *network.leaving,
            *network.entering,
            np.where(network.through, network.node_count, -1),
            np.arange(network.link_count) >= links,
        )

    @cached_property
    def _shared(self) -> object:
        pairs = np.column_stack([self.demand.origin, self.demand.destination]).astype(np.int64)
        return self.executor.share((self._graph, pairs))

    def _name(self, pair: int) -> str:
        ids = self.network.node_ids
        return f"{ids[self.demand.origin[pair]]!r} to {ids[self.demand.destination[pair]]!r}"

    def _too_many(self, bound: float, routes: Ints, fitting: tuple[float, int] | None) -> InputError:
        setting, worst = "max_links" if self.cost is None else "rho", int(routes.argmax())
        mend = (
            f"Lower {setting} to {fitting[0]:g}, which gives {fitting[1]:,} routes, or raise max_routes"
            if fitting
            else f"No smaller {setting} both fits and serves every pair, so raise max_routes"
        )
        return InputError(
            f"{setting} = {bound:g} gives more than max_routes = {self.max_routes:,} routes; the pair "
            f"{self._name(worst)} alone has at least {routes[worst]:,}. {mend}; or set routes, to generate "
            "that many for each pair"
        )

    def _no_route(self, pairs: Ints, bound: float) -> InputError:
        graph, origins, destinations = self._graph, self.demand.origin[pairs], self.demand.destination[pairs]
        distance = np.empty(len(pairs))
        for origin in np.unique(origins).tolist():
            own = origins == origin
            distance[own] = _distances(graph, graph.level, -1, origin, np.inf)[destinations[own]]
        cut_off = np.isinf(distance)
        named = pairs[cut_off] if cut_off.any() else pairs
        names = ", ".join(map(self._name, named[:5])) + f" and {len(named) - 5:,} more" * (len(named) > 5)
        if cut_off.any():
            return InputError(f"no route leads from {names}; add links, or remove that demand")
        return InputError(
            f"max_links = {bound:g} leaves no route from {names}; raise it to {distance.max():g} or more"
        )


def _count_block(
    block: slice, shared: tuple[_Graph, Ints], ratio: float, extra: float, max_routes: int, patience: int
) -> Ints:
    graph, pairs = shared
    nowhere = np.empty(0, np.int32)
    return _search(
        _writable(graph), pairs[block].copy(), ratio, extra, max_routes, patience, nowhere, nowhere
    )


def _list_block(
    task: tuple[slice, Ints], shared: tuple[_Graph, Ints], ratio: float, extra: float
) -> tuple[Ints, Ints]:
    """The length of each route and all their links, cheapest first within a pair."""
    (block, totals), (graph, pairs) = task, shared
    lengths, links = (np.empty(total, np.int32) for total in totals)
    sizes = _search(_writable(graph), pairs[block].copy(), ratio, extra, _ENDLESS, _ENDLESS, lengths, links)
    start = offsets(lengths)
    order = np.lexsort((np.add.reduceat(graph.weight[links], start[:-1]), owners(offsets(sizes[:, 0]))))
    return lengths[order], links[members(start, order)]


def _writable(graph: _Graph) -> _Graph:
    """Numba would compile the search again for the read-only arrays that a worker gets."""
    return _Graph._make(array.copy() for array in graph)


@njit(cache=True)
def _search(
    graph: _Graph,
    pairs: Ints,
    ratio: float,
    extra: float,
    max_routes: int,
    patience: int,
    lengths: Ints,
    links: Ints,
) -> Ints:
    """Count each pair's routes and links, and write them out unless `links` is empty.

    The search runs depth first and backward, so that one origin's distances prune all of its pairs.
    """
    tail, weight, in_start, in_links = graph.tail, graph.weight, graph.in_start, graph.in_links
    nodes, level, sizes = len(graph.level), graph.level.copy(), np.zeros((len(pairs), 2), np.int64)
    # At each depth: the node, the link that leaves it, the next link to try, and the cost from there on.
    node, taken, cursor = np.zeros(nodes, np.int64), np.zeros(nodes, np.int64), np.zeros(nodes, np.int64)
    spent, distance = np.zeros(nodes), np.zeros(nodes)
    routes = written = steps = 0
    for pair in range(len(pairs)):
        origin, destination = pairs[pair, 0], pairs[pair, 1]
        if pair == 0 or origin != pairs[pair - 1, 0]:
            distance = _distances(graph, level, _whole(-1), origin, np.inf)
        if distance[destination] == np.inf:
            continue
        limit = (ratio * distance[destination] + extra) * _SLACK
        node[0], cursor[0], level[destination] = destination, in_start[destination], 0
        depth, last_found = _whole(0), steps
        while depth >= 0:
            steps += 1
            if steps - last_found > 8 * len(tail):
                live = _live_depth(graph, level, node, spent, depth, origin, limit)
                for dead in range(live + 1, depth + 1):
                    level[node[dead]] = nodes
                steps += 8 * len(tail)
                depth, last_found = live, steps
            if steps > patience:
                sizes[pair, 0] = -1
                return sizes
            if cursor[depth] == in_start[node[depth] + 1]:
                level[node[depth]] = graph.level[node[depth]]
                depth -= 1
                continue
            link = in_links[cursor[depth]]
            cursor[depth] += 1
            before, cost = tail[link], spent[depth] + weight[link]
            if cost + distance[before] > limit:
                continue
            if graph.is_turn[link] and _has_short_cut(graph, level, before, depth):
                continue
            taken[depth + 1] = link
            if before == origin:
                if len(links):
                    lengths[routes] = depth + 1
                    for place in range(depth + 1):
                        links[written + place] = taken[depth + 1 - place]
                routes, written, last_found = routes + 1, written + depth + 1, steps
                sizes[pair, 0] += 1
                sizes[pair, 1] += depth + 1
                if routes > max_routes:
                    return sizes
            elif level[before] == nodes:
                depth += 1
                node[depth], cursor[depth], spent[depth], level[before] = (
                    before,
                    in_start[before],
                    cost,
                    depth,
                )
    return sizes


@njit(cache=True)
def _has_short_cut(graph: _Graph, level: Ints, node: int, depth: int) -> bool:
    """Whether a turn from this node joins the partial route further on than at `depth`."""
    for place in range(graph.out_start[node], graph.out_start[node + 1]):
        if 0 <= level[graph.head[graph.out_links[place]]] < depth:
            return True
    return False


@njit(cache=True)
def _live_depth(
    graph: _Graph, level: Ints, node: Ints, spent: Floats, depth: int, origin: int, limit: float
) -> int:
    """How much of the current partial route can still be completed.

    Distances ignore the rule against loops, so a partial route that cuts its own way back could
    otherwise be extended in exponentially many vain ways.
    """
    live, dead = 0, depth + 1
    while dead - live > 1:
        middle = (live + dead) // 2
        left = limit - spent[middle]
        if _distances(graph, level, middle, origin, left)[node[middle]] <= left:
            live = middle
        else:
            dead = middle
    return live


@njit(cache=True)
def _distances(graph: _Graph, level: Ints, closed: int, origin: int, limit: float) -> Floats:
    """Distances up to `limit`, by label correction, crossing only nodes whose level is above `closed`."""
    nodes = len(level)
    distance, queue, queued = np.full(nodes, np.inf), np.zeros(nodes, np.int64), np.zeros(nodes, np.int64)
    distance[origin], queue[0] = 0.0, origin
    front, back = 0, 1
    while front < back:
        node = queue[front % nodes]
        front, queued[node] = front + 1, 0
        for place in range(graph.out_start[node], graph.out_start[node + 1]):
            link = graph.out_links[place]
            head, reach = graph.head[link], distance[node] + graph.weight[link]
            if reach < distance[head] and reach <= limit:
                distance[head] = reach
                if level[head] > closed and not queued[head]:
                    queue[back % nodes], queued[head] = head, 1
                    back += 1
    return distance
