"""The cells that each alternative enters, at given times of the cells.

An alternative leaves at the middle of its slot. At each link, let z be the time of entry in slots, counted
from the middle of the first, j = floor z and f = z - j. It puts 1 - f of its flow on cell j and f on cell
j + 1, and takes (1 - f) y_j + f y_{j+1}. With these weights as the matrix A, x = A'h and tau = A y.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Floats, Ints, offsets
from distroute.numerics.kernels import Index, kernel


class Steps(NamedTuple):
    """Alternative i, which is route `i // slots` in slot `i % slots`, takes steps `start[i]:start[i + 1]`."""

    start: Ints
    cell: Ints  # the earlier of the two that a step enters
    part: Floats  # f; it is 1 only for whoever comes later than the last cell, and meets that one's time


@dataclass(frozen=True, eq=False)
class Incidence:
    """A, with the derivatives that come from its own change with the cells' times."""

    steps: Steps
    cell_time: Floats
    slot: float
    time: Floats  # of each alternative

    @classmethod
    def walk(cls, route_start: Ints, links: Ints, cell_time: Floats, slots: int, slot: float) -> Self:
        """Route r runs over `links[route_start[r]:route_start[r + 1]]`. `cell_time` is (links, cells)."""
        start = offsets(np.repeat(np.diff(route_start), slots))
        steps = Steps(start, np.empty(start[-1], Index), np.empty(start[-1]))
        time = np.empty(len(start) - 1)
        cell_time = np.array(cell_time, dtype=float, order="C")
        _walk(route_start.astype(np.int64), links.astype(Index), cell_time, slot, steps, time)
        return cls(steps, cell_time.ravel(), slot, time)

    def along(self, cell_values: Floats) -> Floats:
        """A v: the sum of a value of the cells along each alternative."""
        return self._forward(cell_values, 0.0)

    def onto_links(self, values: Floats) -> Floats:
        """A'v: the sum of a value of the alternatives on each cell."""
        out = np.zeros(len(self.cell_time))
        _spread(self.steps, _plain(values), False, out)
        return out

    def onto_squared(self, values: Floats) -> Floats:
        """The diagonal of A' diag(v) A."""
        out = np.zeros(len(self.cell_time))
        _spread(self.steps, _plain(values), True, out)
        return out

    def time_change(self, rise: Floats) -> Floats:
        """The change in the alternatives' times when the cells' times rise, later entries included."""
        return self._forward(rise, 1 / self.slot)

    def flow_change(self, rise: Floats, flow: Floats, change: Floats) -> Floats:
        """The change in the cells' flows when the alternatives' `flow` changes and the cells' times rise."""
        out = np.zeros(len(self.cell_time))
        _shift(self.steps, self.cell_time, 1 / self.slot, _plain(rise), _plain(flow), _plain(change), out)
        return out

    def gradient(self, time_weight: Floats, flow: Floats, price: Floats) -> Floats:
        """The derivative in the cells' times of `time_weight . tau + price . A'flow`."""
        out = np.zeros(len(self.cell_time))
        given = _plain(time_weight), _plain(flow), _plain(price)
        _backward(self.steps, self.cell_time, 1 / self.slot, *given, out)
        return out

    @cached_property
    def matrix(self) -> csr_array:
        """A itself, as (alternatives, cells)."""
        start, cell, part = self.steps
        values = np.column_stack([1 - part, part]).ravel()
        columns = np.column_stack([cell, cell + 1]).ravel().astype(np.int64)
        return csr_array((values, columns, 2 * start), shape=(len(self.time), len(self.cell_time)))

    def _forward(self, cell_values: Floats, per_slot: float) -> Floats:
        out = np.empty(len(self.time))
        _sum_along(self.steps, self.cell_time, per_slot, _plain(cell_values), out)
        return out


def _plain(values: Floats) -> Floats:
    """Numba compiles a kernel anew for each layout, and for read-only arrays."""
    return np.require(values, float, ["C", "W"]).ravel()


@kernel
def _walk(route_start: Ints, links: Ints, cell_time: Floats, slot: float, steps: Steps, time: Floats) -> None:
    cells = cell_time.shape[1]
    slots = len(time) // (len(route_start) - 1)
    for i in range(len(time)):
        route = i // slots
        spent = 0.0
        for step in range(steps.start[i], steps.start[i + 1]):
            link = links[route_start[route] + step - steps.start[i]]
            place = max(i % slots + spent / slot, 0.0)
            j = int(place) if place < cells - 1 else cells - 2
            part = min(place - j, 1.0)
            spent += (1 - part) * cell_time[link, j] + part * cell_time[link, j + 1]
            steps.cell[step] = link * cells + j
            steps.part[step] = part
        time[i] = spent


@kernel
def _sum_along(steps: Steps, cell_time: Floats, per_slot: float, values: Floats, out: Floats) -> None:
    for i in range(len(out)):
        total = 0.0
        for step in range(Index(steps.start[i]), Index(steps.start[i + 1])):
            cell = steps.cell[step]
            after = Index(steps.cell[step] + 1)
            if per_slot and steps.part[step] < 1:
                total += total * per_slot * (cell_time[after] - cell_time[cell])
            total += values[cell] + steps.part[step] * (values[after] - values[cell])
        out[i] = total


@kernel
def _spread(steps: Steps, values: Floats, is_squared: bool, out: Floats) -> None:
    for i in range(len(values)):
        for step in range(Index(steps.start[i]), Index(steps.start[i + 1])):
            cell = steps.cell[step]
            part = steps.part[step]
            out[cell] += values[i] * ((1 - part) ** 2 if is_squared else 1 - part)
            out[Index(cell + 1)] += values[i] * (part**2 if is_squared else part)


@kernel
def _shift(
    steps: Steps, cell_time: Floats, per_slot: float, rise: Floats, flow: Floats, change: Floats, out: Floats
) -> None:
    for i in range(len(flow)):
        delay = 0.0  # of the entry, in slots
        for step in range(Index(steps.start[i]), Index(steps.start[i + 1])):
            cell = steps.cell[step]
            after = Index(steps.cell[step] + 1)
            part = steps.part[step]
            shift = delay if part < 1 else 0.0
            later = change[i] * part + flow[i] * shift
            out[cell] += change[i] - later
            out[after] += later
            delay += per_slot * (
                shift * (cell_time[after] - cell_time[cell]) + rise[cell] + part * (rise[after] - rise[cell])
            )


@kernel
def _backward(
    steps: Steps,
    cell_time: Floats,
    per_slot: float,
    time_weight: Floats,
    flow: Floats,
    price: Floats,
    out: Floats,
) -> None:
    for i in range(len(flow)):
        weight = time_weight[i]  # of the time at which the step ends
        for step in range(steps.start[i + 1] - 1, steps.start[i] - 1, -1):
            cell = steps.cell[step]
            after = Index(steps.cell[step] + 1)
            part = steps.part[step]
            out[cell] += weight * (1 - part)
            out[after] += weight * part
            weight += (per_slot if part < 1 else 0.0) * (
                weight * (cell_time[after] - cell_time[cell]) + flow[i] * (price[after] - price[cell])
            )
