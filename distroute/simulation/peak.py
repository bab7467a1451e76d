"""A peak in SUMO: each vehicle is one of the result's users, and chooses a slot and a route as it does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets
from distroute.network.routes import RouteSet

_BATCH = 4096  # vehicles whose shares are held at once
# The steps of a sequence that fills the unit cube evenly: powers of the root of x^4 = x + 1.
_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4.0)


class Travellers(NamedTuple):
    """The users of a peak, and how they choose. Pair w has the users `start[w]:start[w + 1]`."""

    start: Ints
    arrival: Floats  # preferred, in the network's unit of time after the start of the first slot
    participates: Flags
    # From a pair, some users, and its (routes, slots) offers and times to the (users, routes, slots) shares.
    shares: Callable[[int, Ints, Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class PeakFlows:
    """What a peak adds to the flows. Times are the model's, in the network's unit."""

    begin: float  # of the first slot, in seconds on SUMO's clock
    slot_seconds: float
    early: float
    late: float
    travellers: Travellers
    offer: Floats  # (cases, routes, slots)
    time: Floats  # (cases, routes, slots)
    link_time: Floats  # (cases, links) the mean over the peak
    longest_queue: Floats  # (links,) vehicles, in either case
    travel_time: Floats  # (cases,) of the real demand, as the next two are
    schedule_delay: Floats
    tastes: Floats  # the rest of the travellers' whole cost

    @property
    def slots(self) -> int:
        return self.time.shape[2]

    @property
    def seconds(self) -> float:
        return self.slots * self.slot_seconds

    @property
    def spent(self) -> Floats:
        return self.travel_time + self.schedule_delay


class Trips(NamedTuple):
    """By vehicle."""

    user: Ints
    route: Ints
    slot: Ints
    depart: Floats  # on SUMO's clock
    paid: Floats


class TripTally(NamedTuple):
    """What became of the trips of one run. Times are seconds."""

    by_slot: Floats  # (4, slots): the vehicles that leave, their time, their schedule delay, the model's time
    correlation: float  # of the vehicles' times with the model's
    delay_correlation: float  # the same above each route's free-flow time

    @property
    def schedule_delay(self) -> float:
        return float(self.by_slot[2].sum())


def draw_trips(
    peak: PeakFlows, routes: RouteSet, case: int, pair: Ints, own_time: Floats, random: np.random.Generator
) -> Trips:
    """A pair's vehicles, in the order of `own_time`, stand for its users in the order of their arrivals.

    Each gets three uniform numbers: for its slot, for its route in that slot, and for its moment in the slot.
    They do not depend on the case, and are spread evenly over the pair, so flows keep near the model's.
    """
    users = peak.travellers
    order = np.lexsort((own_time, pair))
    start = offsets(np.bincount(pair, minlength=routes.pair_count))
    shifts = random.random((routes.pair_count, 4))
    user, route, slot = np.empty((3, len(pair)), dtype=np.int64)
    moment = np.empty(len(pair))
    for w in np.flatnonzero(np.diff(start)).tolist():
        count = start[w + 1] - start[w]
        own = slice(*routes.pair_start[w : w + 2])
        by_arrival = users.start[w] + np.argsort(users.arrival[slice(*users.start[w : w + 2])], kind="stable")
        for first in range(0, count, _BATCH):
            rank = np.arange(first, min(first + _BATCH, count))
            vehicles = order[start[w] + rank]
            user[vehicles] = by_arrival[
                (rank * len(by_arrival) + int(shifts[w, 3] * len(by_arrival))) // count
            ]
            distinct, row = np.unique(user[vehicles], return_inverse=True)
            shares = users.shares(w, distinct, peak.offer[case, own], peak.time[case, own])
            points = (shifts[w, :3] + rank[:, None] * _STEPS) % 1
            slot[vehicles] = _quantile(shares.sum(axis=1)[row], points[:, 0])
            route[vehicles] = own.start + _quantile(shares[row, :, slot[vehicles]], points[:, 1])
            moment[vehicles] = points[:, 2]
    # SUMO lets vehicles in at whole seconds, and would count the rest as a wait.
    depart = np.floor(peak.begin + peak.slot_seconds * (slot + moment))
    return Trips(user, route, slot, depart, peak.offer[case, route, slot] * users.participates[user])


def _quantile(weights: Floats, point: Floats) -> Ints:
    """By row, the column in which the running share of the weights passes `point`."""
    reached = np.cumsum(weights, axis=1)
    return (reached[:, :-1] <= point[:, None] * reached[:, -1:]).sum(axis=1)


def tally_trips(
    peak: PeakFlows,
    case: int,
    trips: Trips,
    seconds: Floats,
    weight: Floats,
    *,
    free_flow: Floats,
    unit: float,
) -> TripTally:
    """`seconds` are the simulated times, `free_flow` is by route, and `unit` the seconds in the unit of time.

    With d the arrival less the preferred one, a vehicle's schedule delay is  max(-early d, late d).
    """
    lateness = trips.depart + seconds - (peak.begin + unit * peak.travellers.arrival[trips.user])
    schedule_delay = np.maximum(-peak.early * lateness, peak.late * lateness)
    modelled = unit * peak.time[case, trips.route, trips.slot]
    empty = unit * free_flow[trips.route]
    sums = [
        np.bincount(trips.slot, weight * its, peak.slots) for its in (1, seconds, schedule_delay, modelled)
    ]
    return TripTally(
        by_slot=np.array(sums, dtype=float),
        correlation=correlation(modelled, seconds, weight),
        delay_correlation=correlation(modelled - empty, seconds - empty, weight),
    )


def correlation(first: Floats, second: Floats, weight: Floats) -> float:
    """Pearson's, which is NaN if either does not vary."""
    with np.errstate(all="ignore"):
        a, b = (values - weight @ values / weight.sum() for values in (first, second))
        return float(weight @ (a * b) / np.sqrt((weight @ a**2) * (weight @ b**2)))
