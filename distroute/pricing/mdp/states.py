"""State spaces: every split of the travellers over the routes, or cells of such splits."""

from dataclasses import dataclass
from functools import cached_property
from math import comb, prod

import numpy as np

from distroute.arrays import Floats, Ints, offsets
from distroute.pricing.problem import Pair


@dataclass(frozen=True)
class StateSpace:
    """A day is a split of the travellers or, with `delta`, a cell. A state is the last `memory` days.

    Days are in lexicographic order, pair by pair. A state's number has the latest day as its highest digit.
    """

    pairs: tuple[Pair, ...]
    memory: int = 1
    delta: int | None = None

    @property
    def route_count(self) -> int:
        return sum(len(pair.routes) for pair in self.pairs)

    @cached_property
    def day_count(self) -> int:
        return prod(self._count(pair) for pair in self.pairs)

    @property
    def size(self) -> int:
        return self.day_count**self.memory

    @property
    def pasts(self) -> int:
        """Day y after state x leads to state `y * pasts + x // day_count`."""
        return self.day_count ** (self.memory - 1)

    @cached_property
    def days(self) -> Ints:
        """(routes, days): route counts, or a cell's interval on each route."""
        days = np.empty((self.route_count, self.day_count), dtype=np.int32)
        repeats = self.day_count
        for pair in self.pairs:
            size = len(pair.routes)
            own = splits(pair.travellers, size) if self.delta is None else cells(self.delta, size)
            repeats //= own.shape[1]
            days[list(pair.routes)] = np.tile(own.repeat(repeats, 1), self.day_count // repeats // len(own.T))
        return days

    def flows(self) -> Floats | Ints:
        """(routes, days): route counts, or a cell's centre."""
        if self.delta is None:
            return self.days
        centres = np.empty(self.days.shape)
        for travellers, routes in self.pairs:
            middle = (self.days[list(routes)] + 0.5) * travellers / self.delta
            centres[list(routes)] = middle if len(routes) > 1 else travellers
        return centres

    def day_of(self, states: Ints, lag: int = 0) -> Ints:
        return states // self.day_count ** (self.memory - 1 - lag) % self.day_count

    def locate(self, counts: Ints) -> Ints:
        """The day that holds each column of route counts."""
        if self.delta is None:
            return self.number(counts)
        intervals = np.empty_like(counts)
        for travellers, routes in self.pairs:
            intervals[list(routes)] = _first_cell(counts[list(routes)], travellers, self.delta)
        return self.number(intervals)

    def number(self, days: Ints) -> Ints:
        """The position of each column among `self.days`."""
        number = np.zeros(days.shape[1], dtype=np.int64)
        for pair, ranks, lookup in zip(self.pairs, self._ranks, self._cell_numbers, strict=True):
            own = days[list(pair.routes)]
            number *= self._count(pair)
            number += _rank(own, ranks) if self.delta is None else lookup[tuple(own)]
        return number

    def state_of(self, history: list[Ints]) -> Ints:
        """The state after some days' route counts, the latest first. Days beyond the memory are forgotten."""
        return sum(
            self.locate(history[lag]) * self.day_count ** (self.memory - 1 - lag)
            for lag in range(self.memory)
        )  # type: ignore[return-value]

    def _count(self, pair: Pair) -> int:
        size = len(pair.routes)
        if self.delta is None:
            return comb(pair.travellers + size - 1, size - 1)
        return sum(comb(total + size - 1, size - 1) for total in _cell_sums(self.delta, size))

    @cached_property
    def _ranks(self) -> list[Ints]:
        return [_split_counts(0 if self.delta else n, len(routes)) for n, routes in self.pairs]

    @cached_property
    def _cell_numbers(self) -> list[Ints]:
        return [
            cell_numbers(self.delta, len(p.routes)) if self.delta else np.empty(0, int) for p in self.pairs
        ]


def splits(total: int, parts: int) -> Ints:
    """(parts, splits): every way to share out `total`, in lexicographic order."""
    rows: list[Ints] = []
    left = np.array([total], dtype=np.int32)
    for _ in range(parts - 1):
        taken, sizes = counts_up_to(left), left + 1
        rows = [*(row.repeat(sizes) for row in rows), taken]
        left = left.repeat(sizes) - taken
    return np.array([*rows, left])


def counts_up_to(left: Ints) -> Ints:
    """0 to k for each k: [1, 2] gives [0, 1, 0, 1, 2]."""
    start = offsets(left + 1)
    return (np.arange(start[-1]) - start[:-1].repeat(left + 1)).astype(np.int32)


def cells(delta: int, parts: int) -> Ints:
    """(parts, cells): the intervals of the boxes that the simplex passes through, in lexicographic order."""
    found = np.hstack([splits(total, parts) for total in _cell_sums(delta, parts)])
    return found[:, np.lexsort(found[::-1])]


def cell_numbers(delta: int, parts: int) -> Ints:
    """A cell's position by its intervals; -1 for a box that is no cell."""
    numbers, found = np.full((delta,) * parts, -1, dtype=np.int32), cells(delta, parts)
    numbers[tuple(found)] = np.arange(found.shape[1])
    return numbers


def _cell_sums(delta: int, parts: int) -> range:
    return range(max(delta - max(parts, 2) + 1, 0), delta)


def _first_cell(counts: Ints, travellers: int, delta: int) -> Ints:
    """The lexicographically first cell whose closed box holds the counts."""
    lowest = np.maximum((counts.astype(np.int64) * delta - 1) // travellers, 0)
    if len(counts) > 1:
        lowest[-1] += lowest.sum(axis=0) == delta - len(counts)  # that box only touches the simplex
    return lowest


def _split_counts(total: int, parts: int) -> Ints:
    """[k, m]: the number of ways to share m among k + 1 routes."""
    table = np.ones((parts, total + 1), dtype=np.int64)
    for k in range(1, parts):
        table[k] = table[k - 1].cumsum()
    return table


def _rank(counts: Ints, table: Ints) -> Ints:
    rank, left = np.zeros(counts.shape[1], dtype=np.int64), table.shape[1] - 1
    for ways, taken in zip(table[:0:-1], counts, strict=False):
        rank += ways[left] - ways[left - taken]
        left = left - taken
    return rank
