"""One budget that every move uses up: sweep over the budget left, and build no extended graph.

Z_r(k) = b(k) + sum over a of M(k, a) Z_(r - c)(a) is stored at row r * places + k, times exp(-growth * r).
"""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints, offsets
from distroute.choice.problem import RecursiveLogit
from distroute.choice.solvers.batches import Batch, Solution, in_range
from distroute.compiler import njit
from distroute.numerics.simd import WIDTH, broadcast, load, store, vector_array, vector_sum

_POWER_STEPS = 60


class _Arcs(NamedTuple):
    """The moves out of each place, or into it."""

    start: Ints
    jump: Ints  # the row at the move's other end, relative to this level's first
    weight: Floats
    limit: Ints  # outward, the least budget that still reaches a destination; inward, the most that is left


class _Places(NamedTuple):
    low: Ints  # the range of budget that matters at each place
    high: Ints
    stop_column: Ints
    absorb: bool


def table_bytes(model: RecursiveLogit, batches: list[Batch]) -> float:
    levels = max(map(_levels, batches))
    return 8.0 * (WIDTH * model.moves.place_count * (levels + _levels_held(model, levels)) + levels)


def _levels(batch: Batch) -> int:
    return max(int(batch.journeys.left.max()), 0) + 1


def _levels_held(model: RecursiveLogit, levels: int) -> int:
    """How many levels the reverse sweep holds at once."""
    return min(int(model.resources[0].cost.max(initial=0)), levels) + 1


def growth_rate(model: RecursiveLogit, utility: Floats) -> float:
    """About how fast ln Z rises with the budget, by power iteration; 0 if Z has a limit."""
    cost, moves = model.resources[0].cost, model.moves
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


class BudgetRecursion:
    """Solves batches in turn on the same memory. No row is read before it is written."""

    def __init__(self, model: RecursiveLogit, batches: list[Batch], utility: Floats):
        moves, cost, places = model.moves, model.resources[0].cost, model.moves.place_count
        self._model, self._utility, self._growth = model, utility, 0.0
        levels = max(map(_levels, batches))
        self._z = vector_array(levels * places, zeroed=False)
        self._adjoint = vector_array(_levels_held(model, levels) * places, zeroed=False)
        self._source, self._cost = moves.source[moves.inward], cost[moves.inward]
        self._outward: tuple[Ints, Ints] = moves.start.copy(), moves.target - cost * places
        entering = offsets(np.bincount(moves.target, minlength=places))
        self._inward: tuple[Ints, Ints] = entering, self._source + self._cost * places

    def __call__(self, batch: Batch, volume: Floats) -> Solution | None:
        if not batch.open_starts.all():
            return None
        solution = self._solve(batch, volume)
        if solution is None and not self._growth:
            self._growth = growth_rate(self._model, self._utility)
            solution = self._solve(batch, volume) if self._growth else None
        return solution

    def _solve(self, batch: Batch, volume: Floats) -> Solution | None:
        moves, cost = self._model.moves, self._model.resources[0].cost
        weight = np.exp(self._utility - self._growth * cost)
        left, place = batch.journeys.left[:, 0], batch.journeys.place
        low, high = batch.low[0].copy(), np.minimum(batch.high[0], left.max())
        places = _Places(low, high, batch.stop_columns(moves), self._model.absorb)
        decay = np.exp(-self._growth * np.arange(_levels(batch)))
        _forward(_Arcs(*self._outward, weight, cost + low[moves.target]), places, decay, self._z)
        rows = left * moves.place_count + place
        starts = self._z[rows, batch.column]
        if not in_range(starts):
            return None
        order, inward_use, use = np.lexsort((place, -left)), np.zeros(len(cost)), np.empty(len(cost))
        seeds = np.append(rows[order], -1), batch.column[order], (volume / starts)[order]
        inward = _Arcs(*self._inward, weight[moves.inward], high[self._source] - self._cost)
        _reverse(inward, places, seeds, self._z, self._adjoint, inward_use)
        use[moves.inward] = inward_use
        return (
            Solution(np.log(starts) + self._growth * left, use * weight) if np.isfinite(use).all() else None
        )


@njit(cache=True)
def _forward(outward: _Arcs, ranges: _Places, decay: Floats, z: Floats) -> None:
    (start, jump, weight, need), (low, high, stop_column, absorb) = outward, ranges
    places = len(low)
    for left in range(len(decay)):
        level = left * places
        for place in range(places):
            if left < low[place] or left > high[place]:
                continue
            onward = broadcast(0.0)
            for move in range(np.uintp(start[place]), np.uintp(start[place + 1])):
                if left >= need[move]:
                    onward = onward + broadcast(weight[move]) * load(z, level + jump[move])
            store(z, level + place, onward)
            column = stop_column[place]
            if column >= 0:
                z[level + place, column] = decay[left] + (0.0 if absorb else z[level + place, column])


@njit(cache=True)
def _reverse(inward: _Arcs, ranges: _Places, seeds: tuple, z: Floats, adjoint: Floats, use: Floats) -> None:
    """`adjoint` is a ring of levels. The seeds come in the order of the pass, and their rows end with -1."""
    (start, jump, weight, most), (low, high, stop_column, absorb) = inward, ranges
    seed_row, seed_column, seed = seeds
    places, ring, next_seed = len(low), len(adjoint), 0
    for left in range(seed_row[0] // places, -1, -1):
        level = left * places
        here = level % ring
        for place in range(places):
            if left < low[place] or left > high[place]:
                continue
            amount, onward = broadcast(0.0), load(z, level + place)
            for move in range(np.uintp(start[place]), np.uintp(start[place + 1])):
                if left <= most[move]:
                    row = here + jump[move]
                    earlier = load(adjoint, row - ring if row >= ring else row)
                    use[move] += vector_sum(earlier * onward)
                    amount = amount + broadcast(weight[move]) * earlier
            store(adjoint, here + place, amount)
            while seed_row[np.uintp(next_seed)] == level + place:
                adjoint[here + place, seed_column[next_seed]] += seed[next_seed]
                next_seed += 1
            if absorb and stop_column[place] >= 0:
                adjoint[here + place, stop_column[place]] = 0.0
