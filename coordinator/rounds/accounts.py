"""The accounts of a negotiation: messages, bytes, simulated and real time, and the trace."""

import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from actors.host import Delivery
from actors.messages import Parcel
from actors.radio.channel import COUNTS, Tally
from distroute.negotiation.trace import Trace

_PARTS = ("total", "users", "groups", "rsus", "coordinator", "transport")


class Accounts:
    def __init__(self, tracing: bool):
        self.trace = Trace() if tracing else None
        self.traffic: list[dict[str, Any]] = []  # a row for each round and role of sender
        self.malformed = 0  # messages that were not finite
        self.coordinator_bytes = 0  # of the messages that the coordinator encoded or decoded
        self.host_bytes = 0  # of those that went from host to host
        self._timings: list[Counter[str]] = []  # of each round, in real seconds, and the coordinator's bytes
        self._tallies: list[Tally] = []
        self.open_round()

    def open_round(self) -> None:
        self._spent: Any = Counter(bytes=-self.coordinator_bytes)
        self._opened = time.perf_counter()

    def record(
        self, parcels: Sequence[Parcel], deliveries: Sequence[Delivery], waited: float, transport: float
    ) -> None:
        """Book an exchange: what the coordinator sent, and what the hosts made of it."""
        self._spent.update(waiting=waited, transport=transport)
        answers = [parcel for delivery in deliveries for parcel in delivery.answers]
        self.coordinator_bytes += sum(len(parcel.raw) for parcel in (*parcels, *answers))
        for delivery in deliveries:
            self._tallies += delivery.tallies
            self._spent.update(delivery.seconds)
            self.host_bytes += delivery.sent_bytes

    def close_round(self, start: int, round: int) -> float:
        """Book the agents' messages since the last call, and return the round's simulated seconds."""
        rows: dict[str, dict[str, Any]] = {}
        waits: dict[tuple[int, int], float] = {}
        for tally in self._tallies:
            hop = tally.hop
            empty = {"start": start, "round": round, "party": hop.sender} | dict.fromkeys(COUNTS, 0)
            row = rows.setdefault(hop.sender, empty)
            for name in COUNTS:
                row[name] += getattr(tally, name)
            waits[tally.serial, hop.slot] = max(waits.get((tally.serial, hop.slot), 0.0), tally.wait)
            if self.trace and tally.fates:
                self.trace.add_fates(start, round, hop.sender, hop.receiver, tally.fates)
        self.traffic += [rows[party] for party in sorted(rows)]
        self._tallies = []
        total = time.perf_counter() - self._opened
        self._spent.update(
            total=total, coordinator=total - self._spent["waiting"], bytes=self.coordinator_bytes
        )
        self._timings.append(self._spent)
        return float(sum(waits[slot] for slot in sorted(waits)))

    def figures(self, start: int, users: int) -> dict[str, Any]:
        """For the summary: the agents' own messages in the start that was kept, and the whole run's rest."""
        by_party: dict[str, dict[str, float]] = {}
        for party in sorted({row["party"] for row in self.traffic}):
            own = [row for row in self.traffic if row["party"] == party and row["start"] == start]
            totals = {name: sum(row[name] for row in own) for name in ("messages", "bytes", "lost", "late")}
            rates = {f"{name}_per_round": totals[name] / max(len(own), 1) for name in ("messages", "bytes")}
            by_party[party] = totals | rates
        ignored = {name: sum(row[name] for row in self.traffic) for name in ("stale", "duplicate")}
        # Parties are summed over their hosts. The first round loads code, and is left out of the times.
        rounds = self._timings[1:] or self._timings or [Counter()]
        return {
            "traffic_by_party": by_party,
            "bytes_per_user": sum(party["bytes"] for party in by_party.values()) / users,
            "wire_bytes": self.coordinator_bytes + self.host_bytes,
            "coordinator_bytes_per_round": sum(one["bytes"] for one in self._timings)
            / max(len(self._timings), 1),
            "refused_messages": {"malformed": self.malformed, **ignored},
            "seconds_per_round": {part: sum(one[part] for one in rounds) / len(rounds) for part in _PARTS},
        }

    def state(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("traffic", "malformed", "coordinator_bytes", "host_bytes")
        }

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._tallies = []
