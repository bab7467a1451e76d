"""A scale that varies by link: the recursion in the log domain, eight destinations at a time."""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints, owners, sum_by
from distroute.choice.problem import Journeys, RecursiveLogit, Utilities
from distroute.choice.solvers.batches import Batch, Solution
from distroute.choice.solvers.extended_states import StateGraph, States
from distroute.compiler import njit
from distroute.numerics.simd import (
    broadcast,
    exp_nonpositive,
    load,
    log_at_least_one,
    maximum,
    store,
    vector_array,
    vector_sum,
)

_NO_ROUTE = -1e200  # -inf, but for arithmetic without NaN: adding any utility leaves it as it is
_MOST_SWEEPS = 1000
_TOLERANCE = 1e-14
_LEAST_SCALE = 1e-3  # probabilities are recomputed from the values, whose rounding a small scale magnifies


class VisitedStates(NamedTuple):
    """The states that trips visit, from the first to the one where they stop."""

    start: Ints
    trip: Ints
    state: Ints
    place: Ints

    @classmethod
    def follow(cls, states: States, trips: Journeys, first: Ints) -> "VisitedStates":
        start = trips.path_start + np.arange(len(trips) + 1)
        visited = np.empty(start[-1], np.int64)
        _follow(states, first, trips.path_start, trips.path, visited)
        return cls(start, owners(start), visited, states.place[visited])

    def value_differences(
        self, value: Floats, scale: Floats, volume: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each trip's sum of (V(s) - V(next)) / scale(s), given V at each visit.

        Then the derivatives of their weighted total: by V at each visit, and directly by each log scale.
        """
        inverse, weight = 1 / scale[self.place], volume[self.trip]
        following, previous = np.roll(value, -1), np.roll(inverse, 1)
        following[self.start[1:] - 1] = previous[self.start[:-1]] = 0
        drop = (value - following) * inverse
        by_scale = -sum_by(self.place, weight * drop, len(scale))
        return sum_by(self.trip, drop, len(volume)), weight * (inverse - previous), by_scale


def solve_nested(
    model: RecursiveLogit, batch: Batch, states: States, utilities: Utilities, volume: Floats, paths: bool
) -> Solution | None:
    if not batch.open_starts.all() or utilities.scale.min() < _LEAST_SCALE:
        return None
    graph = StateGraph.of(model, batch, states, utilities.utility[states.move])
    scale, value = utilities.scale[states.place], vector_array(len(states.place), zeroed=False)
    value.fill(_NO_ROUTE)
    if not any(_update_values(graph, scale, value) or model.acyclic for _ in range(_MOST_SWEEPS)):
        return None
    found = value[states.first, batch.column]
    pending, direct = vector_array(len(value)), np.zeros(len(utilities.scale))
    if not (np.abs(found) < -_NO_ROUTE / 2).all():
        return None
    at, seeds = (states.first, batch.column), volume
    if paths:
        visits = VisitedStates.follow(states, batch.journeys, states.first)
        at = visits.state, batch.column[visits.trip]
        found, seeds, direct = visits.value_differences(value[at], utilities.scale, volume)
    np.add.at(pending, at, seeds)
    use, surplus = np.zeros(len(states.move)), np.zeros(len(value))
    negligible = 0.0 if model.acyclic else _TOLERANCE * volume.sum() / len(value)
    for _ in range(_MOST_SWEEPS):
        if not _propagate_flow(graph, scale, value, pending, negligible, (use, surplus)) or model.acyclic:
            scale_use = direct + sum_by(states.place, surplus, len(direct))
            return Solution(found, sum_by(states.move, use, len(utilities.utility)), scale_use)
    return None


@njit(cache=True, error_model="numpy")
def _update_values(graph: StateGraph, scale: Floats, value: Floats) -> bool:
    """One sweep of V = scale ln sum exp(q / scale); true if nothing rose by more than the tolerance."""
    start, target, utility, stop_column, absorb = graph
    rise = broadcast(0.0)
    for state in range(len(value)):
        options = range(np.uintp(start[state]), np.uintp(start[state + 1]))
        old, inverse = load(value, state), broadcast(1 / scale[state])
        best, weight = broadcast(_NO_ROUTE), broadcast(0.0)
        for option in options:
            best = maximum(best, broadcast(utility[option]) + load(value, target[option]))
        for option in options:
            weight = weight + exp_nonpositive(
                (broadcast(utility[option]) + load(value, target[option]) - best) * inverse
            )
        store(value, state, best + broadcast(scale[state]) * log_at_least_one(weight))
        column = stop_column[state]
        if column >= 0:
            onward = _NO_ROUTE if absorb else value[state, column] / scale[state]
            value[state, column] = scale[state] * np.logaddexp(0.0, onward)
        new = load(value, state)
        size = maximum(maximum(broadcast(1.0), new), broadcast(0.0) - new)
        rise = maximum(rise, new - old - broadcast(_TOLERANCE) * size)
    return vector_sum(rise) == 0


@njit(cache=True, error_model="numpy")
def _propagate_flow(
    graph: StateGraph, scale: Floats, value: Floats, pending: Floats, negligible: float, totals: tuple
) -> bool:
    """Move what is pending at each state on to its options; true if there was anything to move.

    `totals` are each option's use and each state's surplus, its flow times V - sum of p q.
    """
    (start, target, utility, stop_column, absorb), (use, surplus) = graph, totals
    moved = False
    for state in range(len(value) - 1, -1, -1):
        column = stop_column[state]
        if absorb and column >= 0:
            pending[state, column] = 0.0
        amount = load(pending, state)
        if vector_sum(maximum(amount, broadcast(0.0) - amount)) <= negligible:
            continue
        if column >= 0:
            surplus[state] += (
                pending[state, column] * np.exp(-value[state, column] / scale[state]) * value[state, column]
            )
        moved, own, inverse, shortfall = True, load(value, state), broadcast(1 / scale[state]), broadcast(0.0)
        store(pending, state, broadcast(0.0))
        for option in range(np.uintp(start[state]), np.uintp(start[state + 1])):
            gap = broadcast(utility[option]) + load(value, target[option]) - own
            flow = amount * exp_nonpositive(gap * inverse)
            store(pending, target[option], load(pending, target[option]) + flow)
            use[option] += vector_sum(flow)
            shortfall = shortfall + flow * gap
        surplus[state] -= vector_sum(shortfall)
    return moved


@njit(cache=True)
def _follow(states: States, first: Ints, path_start: Ints, path: Ints, visited: Ints) -> None:
    """The trips are feasible, so each of their moves is among the options."""
    start, target, move = states.start, states.target, states.move
    for trip in range(len(first)):
        state = visited[path_start[trip] + trip] = first[trip]
        for step in range(path_start[trip], path_start[trip + 1]):
            option = start[state]
            while move[option] != path[step]:
                option += 1
            state = visited[step + trip + 1] = target[option]
