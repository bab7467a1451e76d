"""The accounts of a negotiation: messages, bytes, simulated and real time, and the trace."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import Any

from actors.host import Delivery
from actors.party import Parcels
from actors.radio import Tally
from distroute.negotiation.trace import Trace

_PARTS = ("total", "users", "groups", "rsus", "coordinator", "transport")
_COUNTS = ("messages", "bytes", "lost", "late", "duplicate", "stale")


class Ledger:
    def __init__(self, tracing: bool):
        self.trace = Trace() if tracing else None
        self.traffic: list[dict[str, Any]] = []  # a row for each round and kind of sender
        self.refused: Counter[str] = Counter()  # batches, by the reason
        self.party_bytes: Counter[str] = Counter()  # the memory that parties hold at the end, by role
        self._timings: list[dict[str, float]] = []  # of each round, in real seconds
        self.wire_bytes = 0  # between hosts and the coordinator
        self._tallies: list[Tally] = []
        self.open_round()

    @property
    def seconds_per_round(self) -> dict[str, float]:
        """Means in which parties are summed over their hosts. The first round loads code, and is left out."""
        rounds = self._timings[1:] or self._timings or [{}]
        return {part: sum(one.get(part, 0.0) for one in rounds) / len(rounds) for part in _PARTS}

    def open_round(self) -> None:
        self._seconds: dict[str, float] = {}
        self._opened = time.perf_counter()

    def record(self, deliveries: Iterable[Delivery]) -> None:
        for delivery in deliveries:
            self._tallies += delivery.tallies
            if delivery.refused:
                self.refused += delivery.refused
            self.spend(**delivery.seconds)
            if self.trace:
                self.trace.add_messages(delivery.local)

    def record_parcels(self, parcels: Parcels) -> None:
        self.wire_bytes += sum(len(raw) for _, raw in parcels)
        if self.trace:
            self.trace.add_messages(parcels)

    def spend(self, **seconds: float) -> None:
        for role, spent in seconds.items():
            self._seconds[role] = self._seconds.get(role, 0.0) + spent

    def close_round(self, start: int, round: int) -> float:
        """Book the agents' messages since the last call, and return the round's simulated seconds."""
        rows: dict[str, dict[str, Any]] = {}
        waits: dict[int, float] = {}
        for tally in self._tallies:
            hop = tally.hop
            if hop.sender not in rows:
                rows[hop.sender] = {"start": start, "round": round, "party": hop.sender} | dict.fromkeys(
                    _COUNTS, 0
                )
            row = rows[hop.sender]
            for name in _COUNTS:
                row[name] += getattr(tally, name)
            waits[hop.slot] = max(waits.get(hop.slot, 0.0), tally.wait)
            if self.trace and tally.fates:
                self.trace.add_fates(start, round, hop.sender, hop.receiver, tally.fates)
        self.traffic += [rows[party] for party in sorted(rows)]
        self._tallies = []
        total = time.perf_counter() - self._opened
        self._timings.append(
            self._seconds | {"total": total, "coordinator": total - self._seconds["waiting"]}
        )
        self.open_round()
        return float(sum(waits[slot] for slot in sorted(waits)))

    def discard_start(self, start: int) -> None:
        self.traffic, self._tallies = [row for row in self.traffic if row["start"] != start], []

    def state(self) -> dict[str, Any]:
        return {"traffic": self.traffic, "refused": dict(self.refused), "wire_bytes": self.wire_bytes}

    def restore(self, state: dict[str, Any]) -> None:
        self.traffic, self.wire_bytes = state["traffic"], state["wire_bytes"]
        self.refused = Counter(state["refused"])
