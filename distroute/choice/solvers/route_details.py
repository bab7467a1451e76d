"""What needs a destination's states themselves: likeliest routes, route counts and the value function."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from distroute.arrays import Flags, Floats, Ints, owners
from distroute.choice.problem import Utilities
from distroute.choice.solvers.extended_states import build_states
from distroute.choice.solvers.log_domain import ValueFunction
from distroute.choice.solvers.plan import Plan
from distroute.compiler import njit

_MOST_COUNT_DIGITS = 4000  # Python will not print a longer integer


@dataclass(frozen=True, eq=False)
class PairDetails:
    attributes: Floats  # expected totals
    log_likelihood: float  # expected, of one route
    route_count: int | float  # inf with cycles; NaN if too long to write
    routes: list[tuple[list[int], float]]  # links and log-probability, likeliest first


@dataclass(frozen=True, eq=False)
class DestinationDetails:
    pairs: list[PairDetails]
    place: Ints  # of each state that has a route
    left: Ints
    value: Floats


def route_details(
    number: int, plan: Plan, utilities: Utilities, attributes: Floats, listed: int
) -> DestinationDetails:
    """Of a batch with one destination, all of whose journeys have a route."""
    model, batch = plan.model, plan.batches[number]
    states = build_states(model, batch, plan.memory)
    values = ValueFunction(model, states, utilities, batch.destinations[0], states.first)
    options, pairs = _RouteGraph(values), []
    for first, route_count in zip(states.first.tolist(), options.route_counts(states.first), strict=True):
        use, entropy = values.totals(values.visits(np.eye(1, len(states.place), first)[0]))
        routes = options.likeliest(first, listed)
        pairs.append(PairDetails(use @ attributes, -float(entropy.sum()), route_count, routes))
    live = np.flatnonzero(np.isfinite(values.value))
    return DestinationDetails(pairs, states.place[live], states.left[live], values.value[live])


class _RouteGraph:
    """The options that lead to the destination, as a graph; stopping leads to one further state, the end."""

    def __init__(self, values: ValueFunction):
        states, value, utilities = values.states, values.value, values.utilities
        self._values, self._end = values, len(value)
        source, live = owners(states.start), np.isfinite(value)
        kept = (live & ~(values.stops & values.model.absorb))[source] & live[states.target]
        stops = np.flatnonzero(live & values.stops)
        worth = np.append(
            utilities.utility[states.move[kept]] + value[states.target[kept]], np.zeros(len(stops))
        )
        source = np.append(source[kept], stops)
        target = np.append(states.target[kept], np.full(len(stops), self._end))
        # Minus the log-probability, from the values, since a probability may underflow.
        cost = np.maximum(value[source] - worth, 0) / utilities.scale[states.place[source]]
        self._graph = csr_array((cost, (source, target)), shape=(self._end + 1,) * 2)
        self._backward = self._graph.T.tocsr()
        self._least, self._next = dijkstra(self._backward, indices=self._end, return_predecessors=True)

    def likeliest(self, first: int, wanted: int) -> list[tuple[list[int], float]]:
        """Each route is the best completion of a deviation from an earlier one."""
        graph, place, order = self._graph, self._values.states.place, count()
        heap: list[tuple[float, int, list[int], int, int]] = [(self._least[first], next(order), [], 0, first)]
        routes: list[tuple[list[int], float]] = []
        while heap and len(routes) < wanted:
            cost, _, earlier, shared, state = heapq.heappop(heap)
            path = earlier[:shared]
            while state != self._end:
                path.append(state)
                for at in range(graph.indptr[state], graph.indptr[state + 1]):
                    if (other := int(graph.indices[at])) != self._next[state]:
                        detour = graph.data[at] + self._least[other] - self._least[state]
                        heapq.heappush(heap, (cost + detour, next(order), path, len(path), other))
                state = int(self._next[state])
            routes.append((place[path if self._values.model.given else path[1:]].tolist(), -float(cost)))
        return routes

    def route_counts(self, first: Ints) -> list[int | float]:
        """Count modulo several large numbers, and put the remainders together."""
        finite = ~self._reaches_cycle()
        graph = self._graph.indptr.astype(np.int64), self._graph.indices.astype(np.int64), finite.nonzero()[0]
        sizes = np.full(self._end + 1, -np.inf)
        sizes[-1] = 0.0
        while _count_in_logs(*graph, sizes):
            pass
        writable = sizes[first] < _MOST_COUNT_DIGITS * math.log(10)
        largest = sizes[first][writable].max(initial=0)
        counts, product, moduli = [0] * len(first), 1, _coprime_moduli()
        while math.log(product) < largest + 1:
            modulus, remainders = next(moduli), np.eye(1, self._end + 1, self._end, dtype=np.int64)[0]
            while _count_modulo(*graph, modulus, remainders):
                pass
            inverse = pow(product, -1, modulus)
            pairs = zip(counts, remainders[first].tolist(), strict=True)
            counts = [known + product * ((rest - known) * inverse % modulus) for known, rest in pairs]
            product *= modulus
        return [
            math.inf if not finite[state] else number if fits else math.nan
            for state, number, fits in zip(first, counts, writable, strict=True)
        ]

    def _reaches_cycle(self) -> Flags:
        """By state; such a state has infinitely many routes."""
        reaches = np.zeros(self._end + 1, dtype=bool)
        if not self._values.model.acyclic:
            _, part = connected_components(self._graph, connection="strong")
            source, target = owners(self._graph.indptr), self._graph.indices
            on_cycle = np.unique(source[part[source] == part[target]])
            if len(on_cycle):
                reaches = np.isfinite(dijkstra(self._backward, indices=on_cycle, min_only=True))
        return reaches[:-1]


def _coprime_moduli() -> Iterator[int]:
    product = 1
    for candidate in range(2**62 - 1, 0, -1):
        if math.gcd(candidate, product) == 1:
            product *= candidate
            yield candidate


@njit(cache=True)
def _count_in_logs(start: Ints, target: Ints, states: Ints, size: Floats) -> bool:
    """One sweep; true if it changed anything. Without cycles, sweeps end at the exact answer."""
    changed = False
    for state in states:
        new = -np.inf
        for option in range(start[state], start[state + 1]):
            new = np.logaddexp(new, size[target[option]])
        changed |= new != size[state]
        size[state] = new
    return changed


@njit(cache=True)
def _count_modulo(start: Ints, target: Ints, states: Ints, modulus: int, routes: Ints) -> bool:
    changed = False
    for state in states:
        new = 0
        for option in range(start[state], start[state + 1]):
            new = (new + routes[target[option]]) % modulus
        changed |= new != routes[state]
        routes[state] = new
    return changed
