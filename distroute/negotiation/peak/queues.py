"""Links as smoothed point queues that carry over from slot to slot.

With slot length D, capacity c, inflow x_j and w_0 = 0, a link's wait w and its cells' times y are

    b       = w_j + x_j / c
    w_{j+1} = (b - D - kappa + sqrt((kappa + D - b)^2 + 4 kappa b)) / 2      a smooth max(0, b - D)
    y_j     = t0 (1 + 0.15 tanh((x_j / (c D))^4)) + (w_j + w_{j+1}) / 2

A cell's time depends on the flows of the cells before it, so the Jacobian is lower triangular by link.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.negotiation.peak.schedule import Peak
from distroute.network.costs import LinkCosts
from distroute.numerics.kernels import inner, kernel

RUNNING_DELAY = 0.15  # of the free-flow time, at most
SMOOTHING_MINUTES = 1 / 60  # kappa


class QueueState(NamedTuple):
    """The links at some flows. Each array is (links, cells)."""

    time: Floats
    wait: Floats  # at the end of the slot
    running_slope: Floats  # of the running time in the cell's own flow
    carry: Floats  # dw_{j+1} / db: the share of further work that is still queueing at the end of the slot
    bend: Floats  # the derivative of `carry` in b


@dataclass(frozen=True, eq=False)
class QueueLinks:
    """Methods take and give flat vectors, in which cell j of link a has the place `a * cells + j`."""

    free_flow_time: Floats
    headway: Floats  # 1 / c: the time that one vehicle takes to leave the queue
    background: Floats  # other vehicles in each slot
    slot: float
    smoothing: float
    cells: int

    @classmethod
    def of(cls, costs: LinkCosts, peak: Peak) -> Self:
        """The capacities and background flows of `costs` are vehicles an hour."""
        return cls(
            free_flow_time=costs.free_flow_time,
            headway=60 * peak.minute / costs.capacity,
            background=costs.background * peak.slot_minutes / 60,
            slot=peak.slot,
            smoothing=SMOOTHING_MINUTES * peak.minute,
            cells=peak.cells,
        )

    @property
    def size(self) -> int:
        return len(self.headway) * self.cells

    def state(self, flow: Floats | float) -> QueueState:
        shape = len(self.headway), self.cells
        total = np.broadcast_to(flow, self.size).reshape(shape) + self.background[:, None]
        state = QueueState(*np.empty((len(QueueState._fields), *shape)))
        _fill_links(self.free_flow_time.copy(), self.headway.copy(), self.slot, self.smoothing, total, state)
        return state

    def time(self, flow: Floats | float) -> Floats:
        return self.state(flow).time.ravel()

    def slope(self, flow: Floats | float) -> Floats:
        """The derivative of each cell's time in its own flow."""
        state = self.state(flow)
        return (state.running_slope + state.carry * self.headway[:, None] / 2).ravel()

    def jacobian(self, flow: Floats) -> "QueueJacobian":
        return QueueJacobian(self.state(flow), self.headway.copy())

    def take(self, places: Ints) -> Self:
        """The links whose cells have these places, each link with all of its own."""
        links = places[:: self.cells] // self.cells
        return replace(
            self,
            free_flow_time=self.free_flow_time[links],
            headway=self.headway[links],
            background=self.background[links],
        )

    def in_views(self, demand: Floats) -> Self:
        """A copy of the links for each factor on the demand, side by side.

        A user stands for that many vehicles there, so flows stay counted in users.
        """
        return replace(
            self,
            free_flow_time=np.tile(self.free_flow_time, len(demand)),
            headway=np.outer(demand, self.headway).ravel(),
            background=np.outer(1 / demand, self.background).ravel(),
        )


@dataclass(frozen=True, eq=False)
class QueueJacobian:
    """The derivatives of the cells' times in their flows."""

    state: QueueState
    headway: Floats

    def product(self, change: Floats) -> Floats:
        """The rise in times when flows change."""
        return self._apply(_forward, change, np.zeros(change.size))

    def transposed(self, weight: Floats) -> Floats:
        """What one more vehicle in each cell adds to the times, weighted by cell."""
        return self._apply(_backward, weight, np.zeros(weight.size))

    def relieved(self, change: Floats, diversion: Floats) -> Floats:
        """Solve (I + diag(diversion) J) v = change, which is a preconditioner for the equilibrium."""
        return change - diversion * self._apply(_forward, change, diversion)

    def relieved_transposed(self, price: Floats, diversion: Floats) -> Floats:
        """Solve (I + J' diag(diversion)) v = price, which is a preconditioner for the adjoint."""
        return price - self._apply(_backward, diversion * price, diversion)

    def _apply(self, sweep: object, values: Floats, diversion: Floats) -> Floats:
        shape = self.state.time.shape
        out = np.empty(shape)
        given = (np.require(array, float, ["C", "W"]).reshape(shape) for array in (values, diversion))
        sweep(self.state, self.headway, *given, out)  # type: ignore[operator]
        return out.reshape(values.shape)


@inner
def fill_link(
    free_flow_time: float,
    headway: float,
    slot: float,
    smoothing: float,
    total: Floats,
    state: QueueState,
    a: int,
) -> None:
    """Fill in row `a` of the state, given the link's flows with the background."""
    wait = 0.0
    for j in range(len(total)):
        work = wait + total[j] * headway
        spare = smoothing + slot - work
        root = math.sqrt(spare * spare + 4 * smoothing * work)
        # Both forms are equal; each keeps its digits on one side.
        later = 2 * smoothing * work / (root + spare) if spare > 0 else (root - spare) / 2
        load = max(total[j] * headway / slot, 0.0)
        slowing = math.tanh(load**4) if load > 0.01 else load**4
        state.time[a, j] = free_flow_time * (1 + RUNNING_DELAY * slowing) + (wait + later) / 2
        state.running_slope[a, j] = (
            free_flow_time * RUNNING_DELAY * (1 - slowing * slowing) * 4 * load**3 * headway / slot
        )
        state.carry[a, j] = (later + smoothing) / root
        state.bend[a, j] = 2 * smoothing * slot / root**3
        state.wait[a, j] = later
        wait = later


@kernel
def _fill_links(
    free_flow_time: Floats, headway: Floats, slot: float, smoothing: float, total: Floats, state: QueueState
) -> None:
    for a in range(len(total)):
        fill_link(free_flow_time[a], headway[a], slot, smoothing, total[a], state, a)


@kernel
def _forward(state: QueueState, headway: Floats, change: Floats, diversion: Floats, rise: Floats) -> None:
    """rise = J (change - diversion * rise)."""
    for a in range(len(change)):
        wait = 0.0
        for j in range(change.shape[1]):
            carry = state.carry[a, j]
            slope = state.running_slope[a, j] + carry * headway[a] / 2
            rise[a, j] = (slope * change[a, j] + (1 + carry) / 2 * wait) / (1 + slope * diversion[a, j])
            wait = carry * (wait + headway[a] * (change[a, j] - diversion[a, j] * rise[a, j]))


@kernel
def _backward(state: QueueState, headway: Floats, weight: Floats, diversion: Floats, price: Floats) -> None:
    """price = J' (weight - diversion * price)."""
    for a in range(len(weight)):
        later = 0.0  # what a longer wait at the end of the slot costs the cells after it
        for j in range(weight.shape[1] - 1, -1, -1):
            carry = state.carry[a, j]
            slope = state.running_slope[a, j] + carry * headway[a] / 2
            price[a, j] = (slope * weight[a, j] + carry * headway[a] * later) / (1 + slope * diversion[a, j])
            later = carry * later + (1 + carry) / 2 * (weight[a, j] - diversion[a, j] * price[a, j])
