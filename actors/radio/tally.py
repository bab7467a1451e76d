"""Where a run is, and the counts of what was sent there."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Ints


class Hop(NamedTuple):
    """A round's deadline is shared equally among its `slots`; this hop has the one numbered `slot`."""

    sender: str
    receiver: str
    slot: int
    slots: int


class Clock(NamedTuple):
    """Where a run is."""

    start: int = 0
    round: int = 0  # since the route sets last grew
    elapsed: int = 0  # rounds of this start in all
    serial: int = 0  # of the exchange within the run
    exchange: int = 0  # and within the round
    hop: int = 0
    starts_round: bool = False
    residual: float = 0.0  # of the round before
    load: bytes = b""  # under a technology: each RSU's last busy ratio, as 64-bit floats


COUNTS = ("messages", "bytes", "lost", "late", "duplicate", "stale")

# The rows of `Tally.cells`. Broadcasts are cut into frames only once a cell's bits have been added up.
FRAMES, BYTES, AIRTIME, LOST, LATE, BROADCAST_BITS, LISTENERS, MISSED = range(CELL_ROWS := 8)


@dataclass
class Tally:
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
    fates: dict[str, np.ndarray] | None = None  # by agent, for the trace
    turn: tuple[int, ...] = ()  # tells apart the uses of a hop that follow each other within an exchange
    is_survey: bool = False  # whether it belongs to a survey or an opening, and not to a round
    cells: Ints | None = None  # under a technology, in place of the counts: (CELL_ROWS, cells)


def merge_tallies(tallies: Iterable[Tally]) -> list[Tally]:
    """One tally a hop, but for those that go into the trace."""
    merged: dict[Any, Tally] = {}
    for tally in tallies:
        key = tally.hop, tally.serial, tally.turn, tally.is_survey
        first = merged.setdefault(id(tally) if tally.fates else key, tally)
        if first is not tally:
            vars(first).update({name: getattr(first, name) + getattr(tally, name) for name in COUNTS})
            first.wait = max(first.wait, tally.wait)
            if first.cells is not None and tally.cells is not None:
                first.cells += tally.cells
    return list(merged.values())
