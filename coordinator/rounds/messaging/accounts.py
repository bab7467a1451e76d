"""The accounts of a negotiation: messages, bytes, simulated and real time, and the trace."""

from collections.abc import Sequence
from typing import Any

from actors.fault_plan import FaultPlan
from actors.host import Delivery
from actors.messages import Envelope
from actors.radio.counters import COUNTS, HopCounters, merge_counters, waited_seconds
from actors.radio.hops import Clock, Hop
from coordinator.rounds.messaging.airtime import CellAccounts
from coordinator.rounds.messaging.timings import Timings
from distroute.negotiation.storage.timeline import Timeline
from distroute.negotiation.storage.trace import Trace

_KEYS = ("start", "round", "stage", "party")


class Accounts:
    def __init__(self, tracing: bool, cells: CellAccounts | None = None, timeline: Timeline | None = None):
        self.trace = Trace() if tracing else None
        self.cells = cells  # under a technology
        self.survey_seconds = 0.0  # simulated, of all that is not a round's own
        self._traffic: dict[tuple[Any, ...], dict[str, Any]] = {}  # by the values of `_KEYS`
        self.closed_round_seconds = 0.0  # simulated, of the rounds that have ended
        self._round_seconds = 0.0
        self.malformed = 0  # messages that were not finite
        self.coordinator_bytes = 0  # of all that the coordinator sent or received, in rounds and in surveys
        self.host_bytes = 0  # of those that went from host to host
        self.rounds = 0
        self.exchanges = 0
        self.timings = Timings(timeline)
        self.faults: FaultPlan | None = None  # of the last parties

    @property
    def traffic(self) -> list[dict[str, Any]]:
        """A row for each round, stage and role of sender."""
        return [self._traffic[key] for key in sorted(self._traffic)]

    @property
    def now(self) -> float:
        """The simulated seconds since the first survey began."""
        return self.survey_seconds + self.closed_round_seconds + self._round_seconds

    def open_round(self) -> None:
        self.timings.open_round()

    def record(self, clock: Clock, envelopes: Sequence[Envelope], deliveries: Sequence[Delivery]) -> None:
        """Book an exchange: what the coordinator sent, and what the hosts made of it."""
        self.exchanges += 1
        answers = [envelope for delivery in deliveries for envelope in delivery.answers]
        self.coordinator_bytes += sum(len(envelope.raw) for envelope in (*envelopes, *answers))
        self.host_bytes += sum(delivery.sent_bytes for delivery in deliveries)
        self._book(clock, [counted for delivery in deliveries for counted in delivery.counters])

    def close_round(self) -> float:
        """Book the round's real time, and return its simulated seconds."""
        self.timings.close_round()
        self.rounds += 1
        seconds = self._round_seconds
        self._round_seconds = 0.0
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
        return {
            "traffic_by_party": by_party,
            "bytes_per_user": sum(party["bytes"] for party in by_party.values()) / users,
            "exchanges": self.exchanges,
            "wire_bytes": self.coordinator_bytes + self.host_bytes,
            "coordinator_bytes_per_round": self.coordinator_bytes / max(self.rounds, 1),
            "refused_messages": {"malformed": self.malformed, **ignored},
            **self.timings.figures(),
        }

    def state(self) -> dict[str, Any]:
        names = (
            "traffic",
            "malformed",
            "coordinator_bytes",
            "host_bytes",
            "survey_seconds",
            "closed_round_seconds",
            "rounds",
            "exchanges",
        )
        return {name: getattr(self, name) for name in names} | {"cells": self.cells and self.cells.state()}

    def restore(self, state: dict[str, Any]) -> None:
        """A checkpoint of format 1 has only rounds, and only some of the fields."""
        vars(self).update({name: value for name, value in state.items() if name not in ("traffic", "cells")})
        rows = [row | {"stage": row.get("stage", "round")} for row in state["traffic"]]
        self.rounds = state.get("rounds", len({(row["start"], row["round"]) for row in rows if row["round"]}))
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
        self.survey_seconds += waited_seconds(counters, is_survey=True)
        self._round_seconds += waited_seconds(counters, is_survey=False)
