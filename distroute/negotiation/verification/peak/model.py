"""Queues, trips through them and the choice of route and slot, written again from the model's statement.

Times are in the network's unit, and clock times are counted from the start of the first slot.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.compiler import njit
from distroute.io.clock import DAY, clock_minutes
from distroute.negotiation.verification.model import Model, UserSlice
from distroute.negotiation.verification.stored import StoredNegotiation
from distroute.network.routes import RouteSet

_SMOOTHING_MINUTES = 1 / 60  # kappa
_WINDOW_MINUTES = 10.0  # W
_SPARE_MINUTES = 180  # of cells after the slowest empty trip of the last slot


class Choices(NamedTuple):
    """Of some users. Values by route run user after user, each with the routes of its pair."""

    share: Floats  # by route, over all slots
    paid: Floats  # by route
    spent: Floats  # by user: the expected tau + S
    logsum: Floats  # by user: L
    whole_cost: Floats  # by user: C


class Totals(NamedTuple):
    """Sums over users, as (routes, slots)."""

    flow: Floats
    paid: Floats
    windfall: Floats  # what is paid for choices that are also made at other times and no offers


@dataclass(frozen=True, eq=False)
class PeakModel:
    static: Model  # the users, the routes and their fixed utility, and the logit scale
    free_flow_time: Floats
    capacity: Floats  # vehicles an hour
    background: Floats  # likewise
    offers: Floats  # (routes, slots)
    first_slot: float  # minutes after midnight
    slot_minutes: float
    cells: int
    minute: float
    early: float
    late: float
    nesting: float

    @classmethod
    def of(cls, stored: StoredNegotiation) -> Self:
        static = stored.model
        peak = stored.settings.peak
        assert peak and peak.first_slot and peak.slots
        free_flow_time = static.links.factor[0]
        longest = static.uses.along(free_flow_time).max() / stored.settings.minute
        return cls(
            static=static,
            free_flow_time=free_flow_time,
            capacity=static.links.capacity,
            background=static.links.background,
            offers=static.offers.reshape(-1, peak.slots),
            first_slot=clock_minutes(peak.first_slot),
            slot_minutes=peak.slot,
            cells=peak.slots + math.ceil((1.5 * longest + _SPARE_MINUTES) / peak.slot),
            minute=stored.settings.minute,
            early=peak.early,
            late=peak.late,
            nesting=peak.nesting,
        )

    @property
    def slots(self) -> int:
        return self.offers.shape[1]

    @property
    def slot(self) -> float:
        return self.slot_minutes * self.minute

    def with_demand(self, factor: float) -> Self:
        """Each user then stands for `factor` vehicles, and flows are still counted in users."""
        return replace(self, capacity=self.capacity / factor, background=self.background / factor)

    def queues(self, flow: Floats) -> tuple[Floats, Floats]:
        """The cells' times, and the vehicles that wait at their ends. All three are (links, cells)."""
        rate = self.capacity[:, None] / (60 * self.minute)
        work = (np.maximum(flow, 0.0) + self.background[:, None] * self.slot_minutes / 60) / rate
        kappa = _SMOOTHING_MINUTES * self.minute
        wait = np.zeros((len(flow), self.cells + 1))
        for cell in range(self.cells):
            # w' is the positive root of w'^2 + (D + kappa - b) w' - kappa b = 0, with b = w + x / c.
            backlog = wait[:, cell] + work[:, cell]
            room = self.slot + kappa - backlog
            larger = (np.abs(room) + np.sqrt(room**2 + 4 * kappa * backlog)) / 2
            wait[:, cell + 1] = np.where(room > 0, kappa * backlog / larger, larger)
        # y = t0 (1 + 0.15 tanh(rho^4)) + (w + w') / 2
        running = self.free_flow_time[:, None] * (1 + 0.15 * np.tanh(np.square(np.square(work / self.slot))))
        return running + (wait[:, :-1] + wait[:, 1:]) / 2, wait[:, 1:] * rate

    def drive(self, routes: RouteSet, time: Floats, trips: Floats | None = None) -> tuple[Floats, Floats]:
        """tau as (routes, slots), and the flows that these `trips` put on the cells."""
        trips = np.zeros((routes.route_count, self.slots)) if trips is None else trips
        start = routes.route_start.astype(np.int64)
        return _drive(start, routes.links.astype(np.int32), time, float(self.slot), trips)

    def no_totals(self) -> Totals:
        return Totals(*np.zeros((3, *self.offers.shape)))

    def choose(
        self, trip_time: Floats, totals: Totals, *, with_offers: bool, baseline_time: Floats | None = None
    ) -> Iterator[tuple[UserSlice, Choices]]:
        """Each block's choices, which are added to `totals`. The windfall needs `baseline_time`."""
        static = self.static
        start = static.routes.pair_start.astype(np.int64)
        middle = self.slots * self.slot_minutes / 2
        tastes = (self.slot, _WINDOW_MINUTES * self.minute, self.early, self.late, self.nesting, static.scale)
        for block in static.users():
            assert block.arrival is not None
            minutes = (block.arrival - self.first_slot - middle + DAY / 2) % DAY + middle - DAY / 2
            choices = Choices(
                *np.zeros((2, np.diff(start)[block.pair].sum())), *np.zeros((3, len(block.pair)))
            )
            paid = block.participates & with_offers
            _choose(
                (block.pair.astype(np.int64), np.array(block.beta), minutes * self.minute, paid),
                (start, np.array(static.fixed_utility), np.array(self.offers)),
                (trip_time, trip_time[:0] if baseline_time is None else baseline_time),
                np.array(tastes, dtype=float),
                choices,
                totals,
            )
            yield block, choices


@njit(cache=True)
def time_on_entry(cell_time: Floats, link: int, entry: float) -> tuple[float, int, float]:
    """The link's time, j and f, for an entry at z slots after the middle of the first."""
    cell = min(int(entry), cell_time.shape[1] - 2)
    later = min(entry - cell, 1.0)
    return (1 - later) * cell_time[link, cell] + later * cell_time[link, cell + 1], cell, later


@njit(cache=True)
def _drive(start: Ints, links: Ints, cell_time: Floats, slot: float, trips: Floats) -> tuple[Floats, Floats]:
    trip_time = np.zeros(trips.shape)
    flow = np.zeros(cell_time.shape)
    for route in range(len(trips)):
        for link in links[start[route] : start[route + 1]]:
            for k in range(trips.shape[1]):
                time, cell, later = time_on_entry(cell_time, link, k + trip_time[route, k] / slot)
                trip_time[route, k] += time
                flow[link, cell] += (1 - later) * trips[route, k]
                flow[link, cell + 1] += later * trips[route, k]
    return trip_time, flow


@njit(cache=True)
def _nested_logit(
    user: tuple[float, float, bool],
    alternatives: tuple[Floats, Floats, Floats],
    tastes: Floats,
    cost: Floats,
    share: Floats,
    slot_value: Floats,
) -> float:
    """One user's L. It fills `cost` with tau + S and `share` with f, each (routes, slots)."""
    beta, arrival, is_paid = user
    fixed, offer, time = alternatives
    slot, window, early, late, nesting, scale = tastes
    routes, slots = time.shape
    for k in range(slots):
        best = -np.inf
        for p in range(routes):
            # S is the mean of early max(-s, 0) + late max(s, 0), for s within W / 2 of the lateness d.
            lateness = (k + 0.5) * slot + time[p, k] - arrival
            overrun = min(max(lateness + window / 2, 0.0), window)
            mean_late = overrun**2 / (2 * window) + max(lateness - window / 2, 0.0)
            cost[p, k] = time[p, k] + late * mean_late + early * (mean_late - lateness)
            share[p, k] = scale * (is_paid * offer[p, k] - beta * cost[p, k]) + fixed[p]
            best = max(best, share[p, k])
        # V = ln sum exp(u)
        total = 0.0
        for p in range(routes):
            share[p, k] = np.exp(share[p, k] - best)
            total += share[p, k]
        for p in range(routes):
            share[p, k] /= total
        slot_value[k] = best + np.log(total)
    # L = ln sum exp(nesting V) / nesting, and f = exp(u - V) exp(nesting (V - L))
    best = slot_value.max()
    for k in range(slots):
        slot_value[k] = np.exp(nesting * (slot_value[k] - best))
    total = slot_value.sum()
    for p in range(routes):
        for k in range(slots):
            share[p, k] *= slot_value[k] / total
    return best + np.log(total) / nesting


@njit(cache=True)
def _choose(
    users: tuple[Ints, Floats, Floats, Flags],
    routes: tuple[Ints, Floats, Floats],
    times: tuple[Floats, Floats],
    tastes: Floats,
    choices: Choices,
    totals: Totals,
) -> None:
    pair, beta, arrival, is_paid = users
    start, fixed, offers = routes
    time, baseline_time = times
    route_share, route_paid, spent, logsum, whole_cost = choices
    flow, paid, windfall = totals
    shape = (np.diff(start).max(), time.shape[1])
    cost = np.empty(shape)
    share = np.empty(shape)
    unpaid = np.zeros(shape)
    slot_value = np.empty(shape[1])
    place = 0
    for user in range(len(pair)):
        first = start[pair[user]]
        end = start[pair[user] + 1]
        if len(baseline_time):
            before = (fixed[first:end], offers[first:end], baseline_time[first:end])
            _nested_logit((beta[user], arrival[user], False), before, tastes, cost, unpaid, slot_value)
        now = (fixed[first:end], offers[first:end], time[first:end])
        traveller = (beta[user], arrival[user], is_paid[user])
        logsum[user] = _nested_logit(traveller, now, tastes, cost, share, slot_value)
        money = 0.0
        for p in range(end - first):
            for k in range(shape[1]):
                offer = is_paid[user] * offers[first + p, k]
                flow[first + p, k] += share[p, k]
                paid[first + p, k] += share[p, k] * offer
                windfall[first + p, k] += min(share[p, k], unpaid[p, k]) * offer
                route_share[place] += share[p, k]
                route_paid[place] += share[p, k] * offer
                spent[user] += share[p, k] * cost[p, k]
            money += route_paid[place]
            place += 1
        # C = (payments - L / logit_scale) / beta
        whole_cost[user] = (money - logsum[user] / tastes[5]) / beta[user]
