"""One budget that every move uses up: sweep over the budget left, and build no extended graph.

Z_r(k) = b(k) + sum over a of M(k, a) Z_(r - c)(a) is stored at row r * places + k, times exp(-growth * r).
"""

import numpy as np
from numba import njit

from distroute.arrays import Floats, Ints
from distroute.choice.batches import Batch, Outcome, in_range
from distroute.choice.lanes import LANES, lane_array, load, spread, store, total
from distroute.choice.model import Model

_POWER_STEPS = 60
_HARMLESS_GROWTH = 100.0  # in log units, over the whole budget


def sweep_bytes(model: Model, batch: Batch) -> float:
    levels = _levels(batch)
    return 8.0 * LANES * model.moves.place_count * (levels + _reach(model, levels))


def _levels(batch: Batch) -> int:
    return max(int(batch.journeys.left.max()), 0) + 1


def _reach(model: Model, levels: int) -> int:
    """How many levels the reverse sweep holds at once: a power of two beyond the dearest move."""
    return 1 << min(int(model.rules[0].cost.max(initial=0)), levels).bit_length()


def growth_rate(model: Model, utility: Floats, budget: int) -> float:
    """About how fast ln Z rises with the budget, by power iteration; 0 if that is too slow to matter."""
    cost, moves = model.rules[0].cost, model.moves
    if (np.log(np.diff(moves.start).max() + 1) + utility.max(initial=0)) * budget < _HARMLESS_GROWTH:
        return 0.0
    vector, growth = np.ones(moves.place_count), 0.0
    for _ in range(_POWER_STEPS):
        passed = np.exp(utility - growth * cost) * vector[moves.target]
        if not passed.sum() > 0:
            return 0.0
        image = np.bincount(moves.source, passed, moves.place_count)
        ratio = image.sum() / vector.sum()
        growth += 0.5 * np.log(ratio) * passed.sum() / (passed @ cost)
        growth = max(growth, 0.0)
        vector = vector / vector.sum() + image / image.sum()  # averaging damps the period of a cycle
    return growth if growth * budget > _HARMLESS_GROWTH else 0.0


class Sweeper:
    """Solves batches in turn on the same memory."""

    def __init__(self, model: Model, batches: list[Batch], utility: Floats, growth: float):
        self._model, self._growth = model, growth
        self._weight = np.exp(utility - growth * model.rules[0].cost)
        levels = max(map(_levels, batches))
        self._z = lane_array(levels * model.moves.place_count)
        self._adjoint = lane_array(_reach(model, levels) * model.moves.place_count)

    def __call__(self, batch: Batch, volume: Floats) -> Outcome | None:
        if not batch.open_starts.all():
            return None
        moves, cost, absorb = self._model.moves, self._model.rules[0].cost, self._model.absorb
        left, place = batch.journeys.left[:, 0], batch.journeys.place
        low, high, stop_lane = batch.low[0], batch.high[0], batch.stop_lanes(moves)
        need = cost + low[moves.target]
        graph = moves.start, need, moves.target - cost * moves.place_count, self._weight
        decay = np.exp(-self._growth * np.arange(_levels(batch)))
        _forward(*graph, low, high, stop_lane, absorb, decay, self._z)
        sums = self._z[left * moves.place_count + place, batch.lane]
        if not in_range(sums):
            return None
        order, use = np.argsort(left, kind="stable"), np.zeros(len(cost))
        seeds = left[order], place[order], batch.lane[order], (volume / sums)[order]
        _reverse(*graph, low, high, stop_lane, absorb, *seeds, self._z, self._adjoint, use)
        return Outcome(np.log(sums) + self._growth * left, use * self._weight)


@njit(cache=True)
def _forward(
    start: Ints,
    need: Ints,  # (moves,) the least budget with which a move still leads to a destination
    jump: Ints,  # (moves,) the row that it leads to, relative to this level's first
    weight: Floats,
    low: Ints,
    high: Ints,
    stop_lane: Ints,
    absorb: bool,
    decay: Floats,
    z: Floats,
) -> None:
    places = len(low)
    for left in range(len(decay)):
        level = left * places
        for place in range(places):
            if left < low[place] or left > high[place]:
                continue
            onward = spread(0.0)
            for move in range(np.uintp(start[place]), np.uintp(start[place + 1])):
                if left >= need[move]:
                    onward = onward + spread(weight[move]) * load(z, level + jump[move])
            store(z, level + place, onward)
            lane = stop_lane[place]
            if lane >= 0:
                z[level + place, lane] = decay[left] + (0.0 if absorb else z[level + place, lane])


@njit(cache=True)
def _reverse(
    start: Ints,
    need: Ints,
    jump: Ints,
    weight: Floats,
    low: Ints,
    high: Ints,
    stop_lane: Ints,
    absorb: bool,
    seed_left: Ints,  # ascending
    seed_place: Ints,
    seed_lane: Ints,
    seed: Floats,
    z: Floats,
    adjoint: Floats,  # a ring of levels; all zero on entry and on return
    use: Floats,
) -> None:
    places, ring, next_seed = len(low), len(adjoint), len(seed) - 1
    for left in range(seed_left[-1], -1, -1):
        level = left * places
        here = level % ring
        while next_seed >= 0 and seed_left[next_seed] == left:
            adjoint[here + seed_place[next_seed], seed_lane[next_seed]] += seed[next_seed]
            next_seed -= 1
        for place in range(places):
            if left < low[place] or left > high[place]:
                continue
            if absorb and stop_lane[place] >= 0:
                adjoint[here + place, stop_lane[place]] = 0.0
            amount = load(adjoint, here + place)
            store(adjoint, here + place, spread(0.0))
            for move in range(np.uintp(start[place]), np.uintp(start[place + 1])):
                if left >= need[move]:
                    use[move] += total(amount * load(z, level + jump[move]))
                    row = here + jump[move]
                    row += ring if row < 0 else 0
                    store(adjoint, row, load(adjoint, row) + spread(weight[move]) * amount)
