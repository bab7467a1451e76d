"""Which cell each moving vehicle is in at a given time."""

from functools import cached_property

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.compiler import njit
from distroute.negotiation.radio.cells import BASE_STATION_METERS, NO_CELL, CellMap
from distroute.negotiation.radio.tracks import Journeys, Tracks


class Locator:
    """Of some users. What it gives depends only on the time; it remembers only to spare work."""

    def __init__(self, cell_map: CellMap, journeys: Journeys):
        self.cell_map = cell_map
        self._journeys = journeys
        self._now = np.inf

    @cached_property
    def _tracks(self) -> Tracks:
        return self._journeys.tracks()

    def at(self, now: float) -> tuple[Ints, np.ndarray]:
        """By user: its cell, and the meters to its RSU. The next call for another time overwrites both."""
        tracks, cell_map = self._tracks, self.cell_map
        if now < self._now:
            self._cell = np.empty(len(tracks.track), dtype=np.int32)
            self._distance = np.empty(len(tracks.track), dtype=np.float32)
            self._holds_until = np.full(len(tracks.track), -np.inf)
        if now != self._now:
            _locate(
                now,
                (tracks.meters, tracks.start, tracks.point, tracks.time, tracks.leaves),
                tracks.track,
                tracks.head_start,
                (cell_map.corner, cell_map.station, cell_map.rsus, cell_map.near_start, cell_map.near),
                cell_map.reach,
                self._cell,
                self._distance,
                self._holds_until,
            )
        self._now = now
        return self._cell, self._distance


@njit(cache=True)
def _locate(
    now: float,
    tracks: tuple[Floats, Ints, Ints, Floats, Flags],
    track: Ints,
    head_start: Floats,
    cell_map: tuple[Floats, Ints, Floats, Ints, Ints],
    reach: float,
    cell: Ints,
    distance: np.ndarray,
    holds_until: Floats,
) -> None:
    """Most vehicles are far from any edge of a cell, and are skipped until they could have reached one."""
    meters, start, point, time, leaves = tracks
    corner, station, rsus, near_start, near = cell_map
    for user in range(len(track)):
        if now < holds_until[user]:
            continue
        # Where it is, and for how long it keeps its speed.
        clock = now + head_start[user]
        first, end = start[track[user]], start[track[user] + 1]
        ahead = first
        while ahead + 64 < end and time[ahead + 64] <= clock:  # a trace has thousands of waypoints
            ahead += 64
        while ahead < end and time[ahead] <= clock:
            ahead += 1
        behind = max(ahead - 1, first)
        x, y = meters[point[behind], 0], meters[point[behind], 1]
        is_on_road = ahead > first and (not leaves[behind] or clock == time[behind])
        lasts = time[ahead] - clock if ahead < end else np.inf
        speed = 0.0
        if is_on_road and leaves[behind]:
            lasts = 0.0
        elif is_on_road and ahead < end:
            seconds = time[ahead] - time[behind]
            east = (meters[point[ahead], 0] - x) / seconds
            north = (meters[point[ahead], 1] - y) / seconds
            x += east * (clock - time[behind])
            y += north * (clock - time[behind])
            speed = np.sqrt(east**2 + north**2)

        # Its cell, and how far it is from any other.
        column, to_side = _square(x - corner[0], station.shape[0])
        row, to_end = _square(y - corner[1], station.shape[1])
        square = column * station.shape[1] + row
        nearest, least = NO_CELL, np.inf
        for place in range(near_start[square], near_start[square + 1] if is_on_road else 0):
            squared = (rsus[near[place], 0] - x) ** 2 + (rsus[near[place], 1] - y) ** 2
            if squared < least:
                nearest, least = near[place], squared
        gap = np.sqrt(least)
        cell[user] = nearest if gap <= reach else station[column, row]
        distance[user] = gap if gap <= reach else 0.0
        if speed > 0:
            lasts = min(lasts, min(to_side, to_end, gap - reach) / speed)
        holds_until[user] = now + lasts - 1e-6


@njit(cache=True, inline="always")
def _square(meters: float, count: int) -> tuple[int, float]:
    """Along one axis: the square's number, and the meters to its nearer edge, negative beyond the map."""
    number = min(max(int(np.floor(meters / BASE_STATION_METERS)), 0), count - 1)
    within = meters - number * BASE_STATION_METERS
    return number, min(within, BASE_STATION_METERS - within)
