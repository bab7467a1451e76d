"""The counts of what was sent on a hop."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from actors.radio.hops import Hop
from distroute.arrays import Ints

COUNTS = ("messages", "bytes", "lost", "late", "duplicate", "stale")

# The rows of `HopCounters.cells`. Broadcasts are cut into frames only once a cell's bits have been added up.
FRAMES, BYTES, AIRTIME, LOST, LATE, BROADCAST_BITS, LISTENERS, MISSED = range(CELL_ROWS := 8)


@dataclass
class HopCounters:
    """The messages of one exchange on one hop."""

    hop: Hop
    serial: int
    messages: int = 0
    bytes: int = 0
    lost: int = 0
    late: int = 0
    duplicate: int = 0
    stale: int = 0
    wait: float = 0.0  # simulated seconds until the receivers went on
    by_agent: dict[str, np.ndarray] | None = None  # what became of each message, for the trace
    turn: tuple[int, ...] = ()  # tells apart the uses of a hop that follow each other within an exchange
    is_survey: bool = False  # whether it belongs to a survey or an opening, and not to a round
    cells: Ints | None = None  # under a technology, in place of the counts: (CELL_ROWS, cells)


def waited_seconds(counters: Iterable[HopCounters], *, is_survey: bool) -> float:
    """Of an exchange's surveys, or of the rest: each slot in turn is as long as its slowest hop."""
    waits: dict[tuple[Any, ...], float] = {}
    for counted in counters:
        if counted.is_survey == is_survey:
            slot = counted.turn, counted.hop.slot
            waits[slot] = max(waits.get(slot, 0.0), float(counted.wait))
    return sum(waits[slot] for slot in sorted(waits))


def merge_counters(counters: Iterable[HopCounters]) -> list[HopCounters]:
    """One set of counters a hop, but for those that go into the trace."""
    merged: dict[Any, HopCounters] = {}
    for counted in counters:
        key = counted.hop, counted.serial, counted.turn, counted.is_survey
        first = merged.setdefault(id(counted) if counted.by_agent else key, counted)
        if first is not counted:
            vars(first).update({name: getattr(first, name) + getattr(counted, name) for name in COUNTS})
            first.wait = max(first.wait, counted.wait)
            if first.cells is not None and counted.cells is not None:
                first.cells = first.cells + counted.cells  # what comes through Ray is read-only
    return list(merged.values())
