"""The cells of a city, and the users in them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.radio.technologies import CELLULAR, NANOSECOND, DeliveryTable, Technology

if TYPE_CHECKING:
    from distroute.negotiation.settings import RadioSettings

NO_CELL = -1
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
class Coverage:
    """Where users and RSUs stand, and who is in which cell."""

    cells: Cells
    positions: Floats  # of the users, in the system of the nodes
    cell: Ints  # by user, or NO_CELL
    distance: np.ndarray  # by user: meters to its RSU
    participants_in_range: int  # with those who will leave
    rsu_ids: tuple[str, ...]
    coordinates: Floats  # of the RSUs
    coordinate_unit: str
    radius: float  # the range, in that unit
    link_rsu: Ints  # the RSU that is nearest to each link's middle
    link_cells: Ints  # (points, links): the RSU, or NO_CELL, at evenly spaced points along each link
    given_delivery: DeliveryTable | None

    @property
    def in_range(self) -> Flags:
        return (self.cell != NO_CELL) & (self.cell < self.cells.rsus)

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
        )

    def among(self, kept: Flags) -> Self:
        return replace(
            self, positions=self.positions[kept], cell=self.cell[kept], distance=self.distance[kept]
        )
