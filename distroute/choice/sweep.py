"""One budget that every move uses up: sweep over the budget left, and build no extended graph.

Z_r(k) = b(k) + sum over a of M(k, a) Z_(r - c)(a) is stored at row r * places + k, times exp(-growth * r).
"""

import numpy as np
from numba import njit

from distroute.arrays import Floats, Ints, offsets
from distroute.choice.batches import Batch, Outcome, in_range
from distroute.choice.model import Model
from distroute.numerics.simd import LANES, lane_array, load, spread, store, total

_POWER_STEPS = 60


def sweep_bytes(model: Model, batches: list[Batch]) -> float:
    levels = max(map(_levels, batches))
    return 8.0 * (LANES * model.moves.place_count * (levels + _reach(model, levels)) + levels)


def _levels(batch: Batch) -> int:
    return max(int(batch.journeys.left.max()), 0) + 1


def _reach(model: Model, levels: int) -> int:
    """How many levels the reverse sweep holds at once."""
    return min(int(model.rules[0].cost.max(initial=0)), levels) + 1


def growth_rate(model: Model, utility: Floats) -> float:
    """About how fast ln Z rises with the budget, by power iteration; 0 if Z has a limit."""
    cost, moves = model.rules[0].cost, model.moves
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
    return growth


class Sweeper:
    """Solves batches in turn on the same memory. No row is read before it is written."""

    def __init__(self, model: Model, batches: list[Batch], utility: Floats):
        moves, cost, places = model.moves, model.rules[0].cost, model.moves.place_count
        self._model, self._utility, self._growth = model, utility, 0.0
        levels = max(map(_levels, batches))
        self._z = lane_array(levels * places, zeroed=False)
        self._adjoint = lane_array(_reach(model, levels) * places, zeroed=False)
        self._source, self._cost = moves.source[moves.inward], cost[moves.inward]
        self._outward: tuple[Ints, Ints] = moves.start.copy(), moves.target - cost * places
        entering = offsets(np.bincount(moves.target, minlength=places))
        self._inward: tuple[Ints, Ints] = entering, self._source + self._cost * places

    def __call__(self, batch: Batch, volume: Floats) -> Outcome | None:
        if not batch.open_starts.all():
            return None
        outcome = self._sweep(batch, volume)
        if outcome is None and not self._growth:
            self._growth = growth_rate(self._model, self._utility)
            outcome = self._sweep(batch, volume) if self._growth else None
        return outcome

    def _sweep(self, batch: Batch, volume: Floats) -> Outcome | None:
        moves, cost = self._model.moves, self._model.rules[0].cost
        weight = np.exp(self._utility - self._growth * cost)
        left, place = batch.journeys.left[:, 0], batch.journeys.place
        low, high = batch.low[0].copy(), np.minimum(batch.high[0], left.max())
        stop_lane, absorb = batch.stop_lanes(moves), self._model.absorb
        decay = np.exp(-self._growth * np.arange(_levels(batch)))
        need = cost + low[moves.target]
        _forward(*self._outward, weight, need, low, high, stop_lane, absorb, decay, self._z)
        rows = left * moves.place_count + place
        starts = self._z[rows, batch.lane]
        if not in_range(starts):
            return None
        order, inward_use, use = np.lexsort((place, -left)), np.zeros(len(cost)), np.empty(len(cost))
        seeds = np.append(rows[order], -1), batch.lane[order], (volume / starts)[order]
        inward = *self._inward, weight[moves.inward], high[self._source] - self._cost
        _reverse(*inward, low, high, stop_lane, absorb, *seeds, self._z, self._adjoint, inward_use)
        use[moves.inward] = inward_use
        return Outcome(np.log(starts) + self._growth * left, use * weight) if np.isfinite(use).all() else None


@njit(cache=True)
def _forward(
    start: Ints,
    jump: Ints,  # (moves,) the row that a move leads to, relative to this level's first
    weight: Floats,
    need: Ints,  # (moves,) the least budget with which it still leads to a destination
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
    start: Ints,  # of the moves into each place
    jump: Ints,  # (moves,) the row that a move comes from, relative to this level's first
    weight: Floats,
    most: Ints,  # (moves,) the most budget that a journey can have after it
    low: Ints,
    high: Ints,
    stop_lane: Ints,
    absorb: bool,
    seed_row: Ints,  # in the order of the sweep, then -1
    seed_lane: Ints,
    seed: Floats,
    z: Floats,
    adjoint: Floats,  # a ring of levels
    use: Floats,
) -> None:
    places, ring, next_seed = len(low), len(adjoint), 0
    for left in range(seed_row[0] // places, -1, -1):
        level = left * places
        here = level % ring
        for place in range(places):
            if left < low[place] or left > high[place]:
                continue
            amount, onward = spread(0.0), load(z, level + place)
            for move in range(np.uintp(start[place]), np.uintp(start[place + 1])):
                if left <= most[move]:
                    row = here + jump[move]
                    earlier = load(adjoint, row - ring if row >= ring else row)
                    use[move] += total(earlier * onward)
                    amount = amount + spread(weight[move]) * earlier
            store(adjoint, here + place, amount)
            while seed_row[np.uintp(next_seed)] == level + place:
                adjoint[here + place, seed_lane[next_seed]] += seed[next_seed]
                next_seed += 1
            if absorb and stop_lane[place] >= 0:
                adjoint[here + place, stop_lane[place]] = 0.0
