"""Where a negotiation's real time goes: the parts of a round, and on request a timeline."""

import time
from collections.abc import Mapping, Sequence

from actors.blocks import BLOCKS
from actors.host import Delivery
from actors.party import GROUPS
from distroute.negotiation.storage.timeline import Timeline

_PARTIES = ("users", "groups", "rsus")


class Timings:
    """A round's time is the coordinator's own work and its waits for the hosts.

    A wait is booked to the roles on the host that was busiest in it, and what is left to transport.
    """

    def __init__(self, timeline: Timeline | None = None):
        self.timeline = timeline
        self._rounds: list[dict[str, float]] = []
        self._work_by_round: list[dict[str, float]] = []
        self.open_round()

    def open_round(self) -> None:
        self._spent: dict[str, float] = {}
        self._work: dict[str, float] = {}
        self._opened = time.perf_counter()

    def book_call(self, name: str, begun: float, deliveries: Mapping[int, Delivery]) -> None:
        """A call of the hosts that has just returned. `begun` is by `time.perf_counter`."""
        ended = time.perf_counter()
        by_host = [delivery.seconds for delivery in deliveries.values()]
        busiest = max(by_host, key=lambda seconds: sum(seconds.values()), default={})
        _add(self._spent, busiest | {"transport": ended - begun - sum(busiest.values())})
        for seconds in by_host:
            _add(self._work, seconds)
        if self.timeline:
            spans = {host: delivery.spans for host, delivery in deliveries.items()}
            self.timeline.add_call(name, begun, ended, spans)

    def close_round(self) -> None:
        ended = time.perf_counter()
        total = ended - self._opened
        self._rounds.append(self._spent | {"total": total, "coordinator": total - sum(self._spent.values())})
        self._work_by_round.append(self._work)
        if self.timeline:
            self.timeline.add_round(self._opened, ended)
        self.open_round()

    def figures(self) -> dict[str, dict[str, float]]:
        return {
            "seconds_per_round": _mean(self._rounds, ("total", *_PARTIES, "coordinator", "transport")),
            "work_seconds_per_round": _mean(self._work_by_round, _PARTIES),
        }


def _add(totals: dict[str, float], by_role: Mapping[str, float]) -> None:
    for role, seconds in by_role.items():
        part = GROUPS if role == BLOCKS else role
        totals[part] = totals.get(part, 0.0) + seconds


def _mean(rounds: Sequence[Mapping[str, float]], usual_parts: Sequence[str]) -> dict[str, float]:
    """The first round loads code, and is left out."""
    rounds = rounds[1:] or rounds or [{}]
    parts = dict.fromkeys([*usual_parts, *(part for spent in rounds for part in spent)])
    return {part: sum(spent.get(part, 0.0) for spent in rounds) / len(rounds) for part in parts}
