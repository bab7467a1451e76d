"""Adds up each cell's frames over all hosts, and finds from them the time of a hop and the cell's load."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from actors.radio.counters import AIRTIME, BROADCAST_BITS, BYTES, CELL_ROWS, FRAMES, LATE, LOST, HopCounters
from actors.radio.hops import Hop
from distroute.negotiation.radio.cells import Cells
from distroute.negotiation.radio.technologies import NANOSECOND, frame_count
from distroute.numerics.draws import uniform_by_number


class CellAccounts:
    def __init__(self, cells: Cells, seed: int):
        self.cells = cells
        self._seed = seed
        self.totals = np.zeros((2, CELL_ROWS, cells.count), dtype=np.int64)  # down, then up
        self.highest_load = cells.background.copy()
        self.load = b""  # see `Clock.load`
        self.handovers = np.zeros((3, cells.rsus), dtype=np.int64)  # see `HeadCounts`
        self.counted_at = 0.0  # the simulated time up to which they are counted

    def book(self, hops: Mapping[Hop, HopCounters]) -> None:
        """Fill in the counts and the wait of the hops down and up of one question, each summed over hosts."""
        cells = self.cells
        airtime = np.zeros(self.cells.count)
        for hop, counted in hops.items():
            assert counted.cells is not None
            counts = counted.cells.copy()
            payload = -(-counts[BROADCAST_BITS] // 8)
            counts[AIRTIME] += cells.airtime(payload, uplink=False)
            counts[FRAMES] += frame_count(payload)
            counts[BYTES] += payload
            self.totals[int(hop.sender == "users")] += counts
            counted.messages, counted.bytes, counted.lost, counted.late = (
                counts[[FRAMES, BYTES, LOST, LATE]].sum(1).tolist()
            )
            counted.wait = self._duration(counted, counts)
            airtime += counts[AIRTIME] * NANOSECOND
        if airtime.any():
            load = cells.background + airtime / sum(counted.wait for counted in hops.values())
            self.highest_load = np.maximum(self.highest_load, load)
            self.load = load[: cells.rsus].tobytes()

    def state(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("totals", "highest_load", "load", "handovers", "counted_at")
        }

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def _duration(self, counted: HopCounters, counts: np.ndarray) -> float:
        """The slowest cell's. The `wait` that comes in is the interval between a vehicle's frames."""
        cells = self.cells
        hop = counted.hop
        least = cells.by_cell(lambda its: its.delay[0])
        most = cells.by_cell(lambda its: its.delay[1])
        draw = uniform_by_number(
            f"{self._seed} delay {counted.serial} {counted.turn} {hop.slot}", np.arange(cells.count)
        )
        # A receiver cannot know that no more frames will come until the selection window has passed.
        delay = least + draw * (most - least) + cells.by_cell(lambda its: its.selection_window)
        seconds = counts[AIRTIME] * NANOSECOND / cells.free + delay * (counts[FRAMES] > 0)
        whole = cells.radio.deadline / hop.slots if counted.late else 0.0
        return max(cells.radio.latency + max(float(seconds.max()), counted.wait), whole)
