"""The cells of a city, and the users in them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets
from distroute.errors import InputError
from distroute.negotiation.radio.technologies import CELLULAR, NANOSECOND, DeliveryTable, Technology

if TYPE_CHECKING:
    from distroute.negotiation.radio.tracks import Journeys
    from distroute.negotiation.settings import RadioSettings

NO_CELL = -1
BASE_STATION_METERS = 2000.0  # the side of the square that one serves
_MOST_SQUARES = 2**24
_ENDLESS = 10**16  # nanoseconds; keeps the products with a deadline within 64 bits


@dataclass(frozen=True, eq=False)
class Cells:
    """The RSUs' cells come first, and then those of the fallback's base stations."""

    radio: RadioSettings
    technology: Technology
    rsus: int
    count: int

    @cached_property
    def fallback(self) -> Technology:
        return CELLULAR.signed(self.radio.signature_bytes)

    def by_cell(self, value: Callable[[Technology], Any]) -> np.ndarray:
        """Each cell's value under its own technology."""
        return np.where(np.arange(self.count) < self.rsus, value(self.technology), value(self.fallback))

    def airtime(self, payload: Any, *, uplink: bool) -> Ints:
        """In each cell, of a message with so many bytes. The last axis of `payload` may be the cells'."""
        return self.by_cell(lambda technology: technology.airtime(payload, uplink))

    @cached_property
    def background(self) -> Floats:
        return np.where(np.arange(self.count) < self.rsus, self.radio.background_load, 0.0)

    @cached_property
    def free(self) -> Floats:
        """The busy ratio that is left to the negotiation."""
        return self.by_cell(lambda technology: technology.busy_target) - self.background

    def room(self, slots: int) -> Ints:
        """The airtime that fits into a hop, if `slots` hops share the deadline."""
        left = self.radio.deadline / slots - self.radio.latency - self.by_cell(lambda its: its.delay[1])
        # A deadline that is too short for even the shortest window is overrun, or nothing could be sent.
        left -= np.minimum(self.by_cell(lambda its: its.selection_window), left / 2)
        return np.clip(left * self.free / NANOSECOND, 0, _ENDLESS).astype(np.int64)


@dataclass(frozen=True, eq=False)
class CellMap:
    """The network's extent in squares, each of a base station's size. The outermost have no outer edge."""

    corner: Floats  # in meters, as all here
    station: Ints  # (columns, rows): the fallback's cell that serves each square, or NO_CELL
    rsus: Floats
    reach: float
    near_start: Ints  # by square, column after column: where its RSUs start in `near`
    near: Ints  # the RSUs that may reach into each square

    @classmethod
    def around(cls, tail: Floats, head: Floats, rsus: Floats, reach: float, *, has_fallback: bool) -> Self:
        """For the links between these points. Only the squares that they cross have base stations."""
        corner = np.minimum(tail, head).min(axis=0)
        last = ((np.maximum(tail, head).max(axis=0) - corner) // BASE_STATION_METERS).astype(np.int64)
        if np.prod(last + 1.0) > _MOST_SQUARES:
            raise InputError(
                f"the network is {last.max() * BASE_STATION_METERS / 1000:,.0f} km across, which is too wide "
                "for radio.mobility; check the unit of its coordinates"
            )

        def square(points: Floats) -> Ints:
            return np.clip((points - corner) // BASE_STATION_METERS, 0, last).astype(np.int64)

        squares = np.arange(np.prod(last + 1)).reshape(last + 1)
        reached = [
            squares[low[0] : high[0] + 1, low[1] : high[1] + 1].ravel()
            for low, high in zip(square(rsus - reach), square(rsus + reach), strict=True)
        ]
        rsu = np.repeat(np.arange(len(rsus)), [len(its) for its in reached])
        within = np.concatenate(reached)
        station = np.full(squares.shape, NO_CELL)
        if has_fallback:
            station = len(rsus) + _nearest_station(square(_along(tail, head)), squares.shape)
        return cls(
            corner=corner,
            station=station.astype(np.int32),
            rsus=rsus,
            reach=reach,
            near_start=offsets(np.bincount(within, minlength=squares.size)),
            near=rsu[np.argsort(within, kind="stable")],
        )

    @property
    def cell_count(self) -> int:
        return max(int(self.station.max()) + 1, len(self.rsus))


class Mobility(NamedTuple):
    """All that gives a moving user's cell at any time."""

    journeys: Journeys
    cell_map: CellMap


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where users and RSUs stand at the start, and who is then in which cell."""

    cells: Cells
    positions: Floats  # of the users, in the system of the nodes
    cell: Ints  # by user, or NO_CELL
    distance: np.ndarray  # by user: meters to its RSU
    first_rsu: Ints  # by user: the first to have it in range by the end of the listening, or NO_CELL
    participants_in_range: int  # with those who will leave
    rsu_ids: tuple[str, ...]
    coordinates: Floats  # of the RSUs
    coordinate_unit: str
    radius: float  # the range, in that unit
    link_rsu: Ints  # the RSU that is nearest to each link's middle
    link_cells: Ints  # (points, links): the RSU, or NO_CELL, at evenly spaced points along each link
    given_delivery: DeliveryTable | None
    mobility: Mobility | None = None

    @property
    def in_range(self) -> Flags:
        return self.first_rsu != NO_CELL

    @property
    def identity(self) -> tuple[Any, ...]:
        """What a checkpoint must know beyond the settings."""
        table = self.cells.technology.delivery
        return (
            self.coordinates,
            self.positions,
            self.coordinate_unit,
            table.loads,
            table.distances,
            table.shares,
            *(self.mobility.journeys.identity if self.mobility else ()),
        )

    def among(self, kept: Flags) -> Self:
        mobility = self.mobility
        return replace(
            self,
            positions=self.positions[kept],
            cell=self.cell[kept],
            distance=self.distance[kept],
            first_rsu=self.first_rsu[kept],
            mobility=mobility and mobility._replace(journeys=mobility.journeys.among(np.flatnonzero(kept))),
        )


def _along(tail: Floats, head: Floats) -> Floats:
    """Points along the links, at most a quarter of a square apart."""
    count = 2 + (4 * np.hypot(*(head - tail).T) // BASE_STATION_METERS).astype(np.int64)
    link = np.repeat(np.arange(len(count)), count)
    part = (np.arange(len(link)) - offsets(count)[link]) / (count[link] - 1)
    return tail[link] + part[:, None] * (head - tail)[link]


def _nearest_station(crossed: Ints, shape: tuple[int, ...]) -> Ints:
    from scipy.spatial import KDTree  # slow to import

    squares = np.indices(shape).reshape(2, -1).T
    return KDTree(np.unique(crossed, axis=0)).query(squares)[1].reshape(shape)
