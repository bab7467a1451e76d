"""The accounts of a negotiation: messages, bytes, simulated and real time, and the trace."""

import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from actors.host import Delivery
from actors.messages import Envelope
from actors.radio.counters import COUNTS, HopCounters, merge_counters
from actors.radio.hops import Clock, Hop
from coordinator.rounds.messaging.airtime import CellAccounts
from distroute.negotiation.storage.trace import Trace

_PARTS = ("total", "users", "groups", "rsus", "coordinator", "transport")
_KEYS = ("start", "round", "stage", "party")


class Accounts:
    def __init__(self, tracing: bool, cells: CellAccounts | None = None):
        self.trace = Trace() if tracing else None
        self.cells = cells  # under a technology
        self.survey_seconds = 0.0  # simulated, of all that is not a round's own
        self._traffic: dict[tuple[Any, ...], dict[str, Any]] = {}  # by the values of `_KEYS`
        self.closed_round_seconds = 0.0  # simulated, of the rounds that have ended
        self._round_seconds = 0.0
        self.malformed = 0  # messages that were not finite
        self.coordinator_bytes = 0  # of the messages that the coordinator encoded or decoded
        self.host_bytes = 0  # of those that went from host to host
        self._timings: list[Counter[str]] = []  # of each round, in real seconds, and the coordinator's bytes
        self.open_round()

    @property
    def traffic(self) -> list[dict[str, Any]]:
        """A row for each round, stage and role of sender."""
        return [self._traffic[key] for key in sorted(self._traffic)]

    @property
    def now(self) -> float:
        """The simulated seconds since the first survey began."""
        return self.survey_seconds + self.closed_round_seconds + self._round_seconds

    def open_round(self) -> None:
        self._spent: Any = Counter(bytes=-self.coordinator_bytes)
        self._opened = time.perf_counter()

    def record(
        self,
        clock: Clock,
        envelopes: Sequence[Envelope],
        deliveries: Sequence[Delivery],
        waited: float,
        transport: float,
    ) -> None:
        """Book an exchange: what the coordinator sent, and what the hosts made of it."""
        self._spent.update(waiting=waited, transport=transport)
        answers = [envelope for delivery in deliveries for envelope in delivery.answers]
        self.coordinator_bytes += sum(len(envelope.raw) for envelope in (*envelopes, *answers))
        for delivery in deliveries:
            self._spent.update(delivery.seconds)
            self.host_bytes += delivery.sent_bytes
        self._book(clock, [counted for delivery in deliveries for counted in delivery.counters])

    def close_round(self) -> float:
        """Book the round's real time, and return its simulated seconds."""
        total = time.perf_counter() - self._opened
        self._spent.update(
            total=total, coordinator=total - self._spent["waiting"], bytes=self.coordinator_bytes
        )
        self._timings.append(self._spent)
        seconds, self._round_seconds = self._round_seconds, 0.0
        self.closed_round_seconds += seconds
        return seconds

    def figures(self, start: int, users: int) -> dict[str, Any]:
        """For the summary: the agents' own messages in the start that was kept, and the whole run's rest."""
        by_party: dict[str, dict[str, float]] = {}
        traffic = self.traffic
        for party in sorted({row["party"] for row in traffic}):
            own = [row for row in traffic if row["party"] == party and row["start"] == start]
            rows = [row for row in own if row["stage"] == "round"]
            by_party[party] = {
                **{name: sum(row[name] for row in own) for name in ("messages", "bytes", "lost", "late")},
                **{
                    f"{n}_per_round": sum(row[n] for row in rows) / max(len(rows), 1)
                    for n in ("messages", "bytes")
                },
            }
        ignored = {name: sum(row[name] for row in traffic) for name in ("stale", "duplicate")}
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
        names = (
            "traffic",
            "malformed",
            "coordinator_bytes",
            "host_bytes",
            "survey_seconds",
            "closed_round_seconds",
        )
        return {name: getattr(self, name) for name in names} | {"cells": self.cells and self.cells.state()}

    def restore(self, state: dict[str, Any]) -> None:
        """A checkpoint of format 1 has only rounds, and only some of the fields."""
        vars(self).update({name: value for name, value in state.items() if name not in ("traffic", "cells")})
        rows = [row | {"stage": row.get("stage", "round")} for row in state["traffic"]]
        self._traffic = {tuple(row[name] for name in _KEYS): row for row in rows}
        if self.cells:
            self.cells.restore(state["cells"])

    def _book(self, clock: Clock, counters: list[HopCounters]) -> None:
        """The agents' messages. What comes before the first start is booked to its round 0."""
        start = max(clock.start, 1)
        for counted in counters:
            if self.trace and counted.by_agent:
                self.trace.add_fates(
                    start, clock.elapsed, counted.hop.sender, counted.hop.receiver, counted.by_agent
                )
            counted.by_agent = None
        counters = merge_counters(counters)
        questions: dict[tuple[int, ...], dict[Hop, HopCounters]] = {}
        for counted in sorted(counters, key=lambda counted: (counted.turn, counted.hop, counted.is_survey)):
            if counted.cells is not None:
                questions.setdefault((*counted.turn, counted.is_survey), {})[counted.hop] = counted
        for hops in questions.values():
            assert self.cells
            self.cells.book(hops)
        waits: dict[tuple[Any, ...], float] = {}
        for counted in counters:
            stage = "survey" if counted.is_survey else "round"
            empty = {"start": start, "round": clock.elapsed, "party": counted.hop.sender} | dict.fromkeys(
                COUNTS, 0
            )
            row = self._traffic.setdefault(
                (start, clock.elapsed, stage, counted.hop.sender), empty | {"stage": stage}
            )
            for name in COUNTS:
                row[name] += getattr(counted, name)
            slot = counted.is_survey, counted.turn, counted.hop.slot
            waits[slot] = max(waits.get(slot, 0.0), float(counted.wait))
        self.survey_seconds += sum(waits[slot] for slot in sorted(waits) if slot[0])
        self._round_seconds += sum(waits[slot] for slot in sorted(waits) if not slot[0])
