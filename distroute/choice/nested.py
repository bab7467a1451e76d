"""A scale that varies by link: the recursion in the log domain, eight destinations at a time."""

from typing import NamedTuple

import numpy as np
from numba import njit

from distroute.arrays import Floats, Ints, owners
from distroute.choice.batches import Batch, Outcome
from distroute.choice.model import Journeys, Model, Point, sums
from distroute.choice.states import States
from distroute.numerics.simd import exp_to_one, lane_array, larger, load, log_from_one, spread, store, total

_NO_ROUTE = -1e200  # -inf, but for arithmetic without NaN: adding any utility leaves it as it is
_MOST_SWEEPS = 1000
_TOLERANCE = 1e-14
_LEAST_SCALE = 1e-3  # probabilities are recomputed from the values, whose rounding a small scale magnifies


class Paths(NamedTuple):
    """The states that trips visit, from the first to the one where they stop."""

    start: Ints
    trip: Ints
    state: Ints
    place: Ints

    @classmethod
    def follow(cls, states: States, trips: Journeys, first: Ints) -> "Paths":
        start = trips.path_start + np.arange(len(trips) + 1)
        visited = np.empty(start[-1], np.int64)
        _follow(states.start, states.target, states.move, first, trips.path_start, trips.path, visited)
        return cls(start, owners(start), visited, states.place[visited])

    def drops(self, value: Floats, scale: Floats, volume: Floats) -> tuple[Floats, Floats, Floats]:
        """Each trip's sum of (V(s) - V(next)) / scale(s), given V at each visit.

        Then the derivatives of their weighted total: by V at each visit, and directly by each log scale.
        """
        inverse, weight = 1 / scale[self.place], volume[self.trip]
        following, previous = np.roll(value, -1), np.roll(inverse, 1)
        following[self.start[1:] - 1] = previous[self.start[:-1]] = 0
        drop = (value - following) * inverse
        by_scale = -sums(self.place, weight * drop, len(scale))
        return sums(self.trip, drop, len(volume)), weight * (inverse - previous), by_scale


def solve_nested(
    model: Model, batch: Batch, states: States, point: Point, volume: Floats, paths: bool
) -> Outcome | None:
    if not batch.open_starts.all() or point.scale.min() < _LEAST_SCALE:
        return None
    stop_lane = batch.stop_lanes(model.moves)[states.place]
    weights = point.utility[states.move], point.scale[states.place]
    graph = states.start, states.target, *weights, stop_lane, model.absorb
    value = lane_array(len(stop_lane), zeroed=False)
    value.fill(_NO_ROUTE)
    if not any(_raise_values(*graph, value) or model.acyclic for _ in range(_MOST_SWEEPS)):
        return None
    found, pending, direct = (
        value[states.first, batch.lane],
        lane_array(len(value)),
        np.zeros(len(point.scale)),
    )
    if not (np.abs(found) < -_NO_ROUTE / 2).all():
        return None
    at, seeds = (states.first, batch.lane), volume
    if paths:
        visits = Paths.follow(states, batch.journeys, states.first)
        at = visits.state, batch.lane[visits.trip]
        found, seeds, direct = visits.drops(value[at], point.scale, volume)
    np.add.at(pending, at, seeds)
    use, surplus = np.zeros(len(states.move)), np.zeros(len(value))
    negligible = 0.0 if model.acyclic else _TOLERANCE * volume.sum() / len(value)
    for _ in range(_MOST_SWEEPS):
        if not _pass_on(*graph, value, pending, negligible, use, surplus) or model.acyclic:
            scale_use = direct + sums(states.place, surplus, len(direct))
            return Outcome(found, sums(states.move, use, len(point.utility)), scale_use)
    return None


@njit(cache=True, error_model="numpy")
def _raise_values(
    start: Ints, target: Ints, utility: Floats, scale: Floats, stop_lane: Ints, absorb: bool, value: Floats
) -> bool:
    """One sweep of V = scale ln sum exp(q / scale); true if nothing rose by more than the tolerance."""
    rise = spread(0.0)
    for state in range(len(value)):
        options = range(np.uintp(start[state]), np.uintp(start[state + 1]))
        old, best, weight, inverse = (
            load(value, state),
            spread(_NO_ROUTE),
            spread(0.0),
            spread(1 / scale[state]),
        )
        for option in options:
            best = larger(best, spread(utility[option]) + load(value, target[option]))
        for option in options:
            weight = weight + exp_to_one(
                (spread(utility[option]) + load(value, target[option]) - best) * inverse
            )
        store(value, state, best + spread(scale[state]) * log_from_one(weight))
        lane = stop_lane[state]
        if lane >= 0:
            onward = _NO_ROUTE if absorb else value[state, lane] / scale[state]
            value[state, lane] = scale[state] * np.logaddexp(0.0, onward)
        new = load(value, state)
        size = larger(larger(spread(1.0), new), spread(0.0) - new)
        rise = larger(rise, new - old - spread(_TOLERANCE) * size)
    return total(rise) == 0


@njit(cache=True, error_model="numpy")
def _pass_on(
    start: Ints,
    target: Ints,
    utility: Floats,
    scale: Floats,
    stop_lane: Ints,
    absorb: bool,
    value: Floats,
    pending: Floats,
    negligible: float,
    use: Floats,  # (options,)
    surplus: Floats,  # (states,) gains the amount times V - sum of p q
) -> bool:
    """Move what is pending at each state on to its options; true if there was anything to move."""
    moved = False
    for state in range(len(value) - 1, -1, -1):
        lane = stop_lane[state]
        if absorb and lane >= 0:
            pending[state, lane] = 0.0
        amount = load(pending, state)
        if total(larger(amount, spread(0.0) - amount)) <= negligible:
            continue
        if lane >= 0:
            surplus[state] += (
                pending[state, lane] * np.exp(-value[state, lane] / scale[state]) * value[state, lane]
            )
        moved, own, inverse, shortfall = True, load(value, state), spread(1 / scale[state]), spread(0.0)
        store(pending, state, spread(0.0))
        for option in range(np.uintp(start[state]), np.uintp(start[state + 1])):
            gap = spread(utility[option]) + load(value, target[option]) - own
            flow = amount * exp_to_one(gap * inverse)
            store(pending, target[option], load(pending, target[option]) + flow)
            use[option] += total(flow)
            shortfall = shortfall + flow * gap
        surplus[state] -= total(shortfall)
    return moved


@njit(cache=True)
def _follow(
    start: Ints, target: Ints, move: Ints, first: Ints, path_start: Ints, path: Ints, visited: Ints
) -> None:
    """The trips are feasible, so each of their moves is among the options."""
    for trip in range(len(first)):
        state = visited[path_start[trip] + trip] = first[trip]
        for step in range(path_start[trip], path_start[trip + 1]):
            option = start[state]
            while move[option] != path[step]:
                option += 1
            state = visited[step + trip + 1] = target[option]
