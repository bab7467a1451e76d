"""The slots of a peak, and what its travellers have in common."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from distroute.arrays import Floats, Ints, owners
from distroute.io.clock import DAY


@dataclass(frozen=True)
class Peak:
    """Clock times are minutes after midnight, and go on past 24:00 where the peak does."""

    first_slot: float
    slot_minutes: float
    slots: int
    cells: int  # of each link: the slots, and then enough for everyone to arrive
    minute: float  # in the network's time unit
    early: float
    late: float
    nesting: float
    offers: Literal["both", "routes", "times"] = "both"
    demand_hedge: tuple[float, ...] = ()
    arrivals: tuple[float, float, float] = (420, 480, 540)  # all that is public of the preferred ones

    @property
    def slot(self) -> float:
        """The length of a slot, in the network's time unit."""
        return self.slot_minutes * self.minute

    @property
    def cell_starts(self) -> Floats:
        """The clock time at which each cell begins. The first `slots` are the departure slots."""
        return self.first_slot + self.slot_minutes * np.arange(self.cells)

    def cells_of(self, links: Ints) -> Ints:
        """The places of all cells of these links in a vector over the cells."""
        return (links[:, None] * self.cells + np.arange(self.cells)).ravel()

    def on_this_day(self, clock: Floats) -> Floats:
        """These clock times, each on the day that brings it nearest to the slots."""
        middle = self.first_slot + self.slots * self.slot_minutes / 2
        return clock - DAY * np.rint((clock - middle) / DAY)

    def since_first_slot(self, clock: Floats) -> Floats:
        """In the network's time unit."""
        return (self.on_this_day(clock) - self.first_slot) * self.minute

    def allowed(self, offers: Floats, pair_start: Ints) -> Floats:
        """The least offers, by alternative, that are no lower than these and of the kind that is allowed."""
        table = offers.reshape(-1, self.slots)
        if self.offers == "routes":
            return np.repeat(table.max(axis=1), self.slots)
        if self.offers == "times":
            return np.maximum.reduceat(table, pair_start[:-1])[owners(pair_start)].ravel()
        return offers
