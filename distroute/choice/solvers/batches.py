"""Journeys in batches of neighbouring destinations, with the range of budget that matters at each place."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra, reverse_cuthill_mckee

from distroute.arrays import Flags, Floats, Ints
from distroute.choice.moves import Moves
from distroute.choice.problem import Journeys, RecursiveLogit

_SAFE = 1e250


class Solution(NamedTuple):
    """`value` is V / mu at each journey's start; `use` is the derivative of their weighted sum by utility.

    So `use` is the expected number of times that each move is made. For the trips of a nested model,
    `value` is what the log-probability subtracts from the scaled utilities, and `scale_use` is the
    derivative by each place's log scale.
    """

    value: Floats  # (journeys,)
    use: Floats  # (moves,)
    scale_use: Floats | float = 0.0  # (places,)


@dataclass(frozen=True, eq=False)
class Batch:
    """Its destinations are solved together, each in one column of a SIMD vector."""

    members: Ints  # positions among all journeys
    journeys: Journeys
    destinations: Ints  # (columns,) distinct
    column: Ints  # (members,)
    low: Ints  # (resources, places) with less budget left, no destination can be reached
    high: Ints  # (resources, places) no journey arrives with more

    def stop_columns(self, moves: Moves) -> Ints:
        """The column that may stop at each place; -1 where none may."""
        by_node = np.full(max(moves.head.max(), self.destinations.max()) + 1, -1, dtype=np.int8)
        by_node[self.destinations] = np.arange(len(self.destinations))
        return np.append(by_node[moves.head], np.full(moves.place_count - moves.link_count, -1, np.int8))

    def only(self, kept: Flags) -> "Batch":
        journeys = self.journeys.take(np.flatnonzero(kept))
        return replace(self, members=self.members[kept], journeys=journeys, column=self.column[kept])

    @property
    def open_starts(self) -> Flags:
        """False where the budget is plainly too small."""
        return np.asarray((self.journeys.left >= self.low[:, self.journeys.place].T).all(axis=1))

    @property
    def state_bound(self) -> float:
        return float(np.maximum(self.high - self.low + 1, 0).astype(float).prod(axis=0).sum())


def in_range(start_sums: Floats) -> bool:
    """Whether sums of exponentials are safely clear of overflow and underflow."""
    return bool(((start_sums > 1 / _SAFE) & (start_sums < _SAFE)).all())


def nearest_source_costs(graph: csr_array, sources: Ints, most: float = np.inf) -> Floats:
    """The least cost from any source to each place; `most + 1` for anything dearer than `most`."""
    if not len(sources):
        return np.full(graph.shape[0], most + 1.0)
    return np.minimum(dijkstra(graph, indices=sources, min_only=True, limit=most), most + 1)


def least_costs(moves: Moves, cost: Ints, journeys: Journeys) -> Floats:
    """Of each journey, for costs that are not negative; inf where there is no route at all."""
    backward, least = moves.matrix(cost).T.tocsr(), np.full(len(journeys), np.inf)
    for node in np.intersect1d(journeys.destination, moves.head):
        own, stops = journeys.destination == node, np.flatnonzero(moves.head == node)
        least[own] = nearest_source_costs(backward, stops)[journeys.place[own]]
    return least


def may_arrive(model: RecursiveLogit, journeys: Journeys) -> Flags:
    """False where shortest paths show that a journey has no feasible route."""
    moves = model.moves
    possible = np.isfinite(least_costs(moves, np.ones_like(moves.target), journeys))
    for j, resource in enumerate(model.resources):
        possible &= journeys.left[:, j] >= (
            least_costs(moves, resource.cost, journeys) if resource.monotone else 0
        )
    return possible


def make_batches(model: RecursiveLogit, journeys: Journeys, width: int) -> list[Batch]:
    """Up to `width` destinations a batch. Its journeys share each budget that the states depend on."""
    shared = [j for j, resource in enumerate(model.resources) if resource.depends_on_full_budget]
    group = np.zeros(len(journeys), np.int64)
    if shared:
        group = np.unique(journeys.full[:, shared], axis=0, return_inverse=True)[1].ravel()
    graphs = [
        _both_ways(model.moves.matrix(resource.cost)) if resource.monotone else None
        for resource in model.resources
    ]
    batches = []
    for alike in _split(group):
        nodes, node = np.unique(journeys.destination[alike], return_inverse=True)
        for chosen in _split(_neighbourhoods(model, nodes, width)[node]):
            batches.append(_batch(model, alike[chosen], journeys.take(alike[chosen]), graphs))
    return batches


def _both_ways(graph: csr_array) -> tuple[csr_array, csr_array]:
    return graph, graph.T.tocsr()


def _split(labels: Ints) -> list[Ints]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _neighbourhoods(model: RecursiveLogit, nodes: Ints, width: int) -> Ints:
    """Label the nodes in groups: each the next node along the network and its nearest free neighbours."""
    if len(nodes) <= width or width == 1 or not model.resources:
        return np.arange(len(nodes)) // width
    moves = model.moves
    turns = moves.source < moves.link_count
    ends = moves.head[moves.source[turns]], moves.head[moves.target[turns]]
    count = int(max(moves.head.max(), nodes.max())) + 1
    graph = csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    graph = (graph + graph.T).tocsr()
    label, free = np.zeros(count, np.int64), np.isin(np.arange(count), nodes)
    order, groups = reverse_cuthill_mckee(graph, symmetric_mode=True), 0
    for node in order[free[order]]:
        if free[node]:
            near = breadth_first_order(graph, node, return_predecessors=False)
            near = near[free[near]][:width]
            label[near], free[near] = groups, False
            groups += 1
    return label[nodes]


def _batch(
    model: RecursiveLogit, members: Ints, journeys: Journeys, graphs: list[tuple[csr_array, csr_array] | None]
) -> Batch:
    destinations, column = np.unique(journeys.destination, return_inverse=True)
    low = np.zeros((len(model.resources), model.moves.place_count), np.int64)
    high = low.copy()
    for j, (resource, graph) in enumerate(zip(model.resources, graphs, strict=True)):
        if graph is None:
            high[j] = journeys.full[:, j].max() + resource.credit
            continue
        most = max(int(journeys.left[:, j].max()), 0)
        stops = np.flatnonzero(np.isin(model.moves.head, destinations))
        low[j] = nearest_source_costs(graph[1], stops, most)
        high[j] = most - nearest_source_costs(graph[0], np.unique(journeys.place), most)
    return Batch(members, journeys, destinations, column, low, high)
