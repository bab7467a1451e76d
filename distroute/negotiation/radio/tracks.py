"""The ways that moving vehicles take: straight lines between timed waypoints."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distroute.arrays import Flags, Floats, Ints, members, offsets, owners
from distroute.executor import Held
from distroute.network.stored_routes import Part, routes_of_pairs

_PART = 2**18  # users whose tracks are made at once outside their hosts
_STEPS_A_SECOND = 10  # of the vehicles' positions
_BROADCAST_INTERVAL = 1.0  # seconds, while the operator listens


def step_time(now: float) -> float:
    """The simulated time of the vehicles' last step. The margin is for the rounding of a sum of waits."""
    return float(np.floor(now * _STEPS_A_SECOND + 1e-6)) / _STEPS_A_SECOND


def listening_times(listen_seconds: float) -> list[float]:
    """When the RSUs broadcast while the operator listens. Without listening, that is only at the start."""
    return [*np.arange(0.0, listen_seconds, _BROADCAST_INTERVAL).tolist(), listen_seconds]


def user_parts(users: int) -> Iterator[Ints]:
    return (np.arange(first, min(first + _PART, users)) for first in range(0, users, _PART))


@dataclass(frozen=True, eq=False)
class Tracks:
    """Track k has the waypoints `start[k]:start[k + 1]`, at least one, in the order of their times.

    A vehicle is off the road before its first waypoint, and from one at which it `leaves` until its next.
    After its last it stays where it is. One that never sets out has a single waypoint, at an infinite time.
    """

    coordinates: Floats  # (points, 2), in the system of the nodes
    meters: Floats  # the same points on the plane
    start: Ints
    point: Ints  # by waypoint
    time: Floats  # by waypoint, in seconds
    leaves: Flags  # by waypoint
    track: Ints  # by user
    head_start: Floats  # by user: its track's time when the simulated clock is at 0

    @property
    def end(self) -> float:
        """When the tracks break off with vehicles still on the road; infinite if all have left it."""
        return (
            np.inf
            if self.leaves[self.start[1:] - 1].all()
            else float(self.time[np.isfinite(self.time)].max())
        )

    @property
    def identity(self) -> tuple[np.ndarray, ...]:
        """What a checkpoint must know of them."""
        return self.coordinates, self.start, self.point, self.time, self.leaves

    @property
    def first_points(self) -> Floats:
        """By user, in the system of the nodes."""
        return self.coordinates[self.point[self.start[self.track]]]

    @property
    def visited(self) -> Floats:
        """The waypoints of all who set out, in meters."""
        return self.meters[self.point[np.isfinite(self.time)]]

    def among(self, users: Ints) -> Self:
        """With only the tracks and points that these users need."""
        kept, track = np.unique(self.track[users], return_inverse=True)
        waypoints = members(self.start, kept)
        points, point = np.unique(self.point[waypoints], return_inverse=True)
        return type(self)(
            coordinates=self.coordinates[points],
            meters=self.meters[points],
            start=offsets(np.diff(self.start)[kept]),
            point=point.astype(np.int32),
            time=self.time[waypoints],
            leaves=self.leaves[waypoints],
            track=track,
            head_start=self.head_start[users],
        )

    def in_process(self) -> Self:
        return self

    def tracks(self) -> Self:
        return self

    def waypoints_until(self, seconds: float) -> tuple[Ints, Ints]:
        """The users, and their waypoints from the last before the start to the first after `seconds`."""
        waypoint = members(self.start, self.track)
        user = owners(offsets(np.diff(self.start)[self.track]))
        time = self.time[waypoint] - self.head_start[user]
        has_next = np.r_[user[1:] == user[:-1], False]
        is_past = has_next & (np.roll(time, -1) <= 0)
        is_beyond = np.roll(has_next & (time > seconds), 1)
        kept = ~(is_past | is_beyond) & np.isfinite(time)
        return user[kept], waypoint[kept]


@dataclass(frozen=True, eq=False)
class Drives:
    """Users who each drive a route at its links' speeds, and leave the road at its end.

    The tracks are made from the routes only where the users live.
    """

    routes: Sequence[Part]  # their own, since closing and pruning change the negotiation's
    coordinates: Floats  # of the nodes
    meters: Floats
    tail: Ints  # by link
    head: Ints
    link_seconds: Floats
    pair: Ints  # by user: its place in `routes`
    choice: Ints  # by user: its route's place among its pair's
    step: Ints  # by user: the place in its route of the link on which it starts
    part: Floats  # by user: the share of that link that lies behind it

    # As those of `Tracks`. Every vehicle arrives, and the settings and the routes give all of this again.
    end = np.inf
    identity = ()

    def among(self, users: Ints) -> Self:
        return replace(
            self,
            pair=self.pair[users],
            choice=self.choice[users],
            step=self.step[users],
            part=self.part[users],
        )

    def in_process(self) -> Self:
        """With the routes copied here, so that they outlive the workers."""
        return replace(self, routes=[Part(pairs, Held(deepcopy(own.get()))) for pairs, own in self.routes])

    def tracks(self) -> Tracks:
        pairs, pair = np.unique(self.pair, return_inverse=True)
        routes = routes_of_pairs(self.routes, pairs)
        driven, track = np.unique(routes.pair_start[pair] + self.choice, return_inverse=True)
        links = routes.links[members(routes.route_start, driven)]
        first_link = offsets(np.diff(routes.route_start)[driven])
        # A track has a waypoint at the tail of its first link, and one at the head of each.
        start = first_link + np.arange(len(first_link))
        point = np.insert(self.head[links], first_link[:-1], self.tail[links[first_link[:-1]]])
        # Whole microseconds add up exactly, so a track is the same whichever others are made with it.
        microseconds = np.rint(1e6 * self.link_seconds).astype(np.int64)
        reached = np.cumsum(np.insert(microseconds[links], first_link[:-1], 0))
        time = (reached - reached[start[:-1]][owners(start)]) / 1e6
        leaves = np.zeros(len(point), dtype=bool)
        leaves[start[1:] - 1] = True
        behind = start[track] + self.step
        return Tracks(
            coordinates=self.coordinates,
            meters=self.meters,
            start=start,
            point=point.astype(np.int32),
            time=time,
            leaves=leaves,
            track=track,
            head_start=time[behind] + self.part * (time[behind + 1] - time[behind]),
        )


Journeys = Tracks | Drives
