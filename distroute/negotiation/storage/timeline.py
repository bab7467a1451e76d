"""`profile.json`: a run's real time by stage, round, actor and role, in the Trace Event Format.

Perfetto and chrome://tracing open it. A process is the coordinator or an actor, and a thread is a role.
"""

import json
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from distroute.progress import Progress

FILE = "profile.json"
VERSION = 1
_MOST_SPANS = 500_000  # about 60 MB
_COORDINATOR = "coordinator"

Span = tuple[str, float, float]  # a role, and when its work began and ended, by its host's `time.time`


def add_span(spans: list[Span], role: str, seconds: float) -> None:
    """Work that has just ended. It joins the last span if that is of the same role."""
    ended = time.time()
    if spans and spans[-1][0] == role:
        spans[-1] = role, spans[-1][1], ended
    else:
        spans.append((role, max(ended - seconds, spans[-1][2] if spans else 0.0), ended))


class Timeline:
    """Its own times are those of `time.perf_counter` in the coordinator."""

    def __init__(self) -> None:
        self.is_truncated = False
        self._origin = time.perf_counter()
        self._epoch = time.time() - self._origin
        self._spans: list[tuple[str, str, str, float, float, dict[str, int]]] = []
        self._stage: tuple[str, float] | None = None
        self._round: dict[str, int] = {}

    def following(self, progress: Progress) -> Progress:
        """`progress`, with each new stage marked on the timeline."""

        def report(stage: str, **figures: Any) -> None:
            if stage != "negotiating":
                self.begin_stage(stage)
            progress(stage, **figures)

        return report

    def begin_stage(self, name: str | None) -> None:
        """End the last stage, and begin this one unless it is None."""
        if self._stage and self._stage[0] == name:
            return
        now = time.perf_counter()
        if self._stage:
            self._spans.append((_COORDINATOR, "stages", self._stage[0], self._stage[1], now, {}))
        self._stage = (name, now) if name else None

    def set_round(self, start: int, round: int, *, is_opening: bool) -> None:
        """All that follows belongs to this round, or to the checks after it."""
        self._round = {"start": start, "round": round}
        if is_opening:
            self.begin_stage("negotiating")

    def add_round(self, begun: float, ended: float) -> None:
        self.begin_stage("negotiating")
        self._add(_COORDINATOR, "rounds", f"round {self._round.get('round')}", begun, ended)

    def add_call(self, name: str, begun: float, ended: float, spans: Mapping[int, Sequence[Span]]) -> None:
        self._add(_COORDINATOR, "waits", name, begun, ended)
        for host, own in spans.items():
            if not own:
                continue
            # Another node's clock may be off, so its spans are moved into the call if they lie outside it.
            shift = min(max(-self._epoch, begun - own[0][1]), ended - own[-1][2])
            for role, first, last in own:
                self._add(f"actor {host + 1}", role, role, first + shift, last + shift)

    def write(self, folder: Path) -> None:
        events: list[dict[str, Any]] = []
        processes = {_COORDINATOR: 1}
        threads: dict[tuple[str, str], int] = {}
        for process, thread, name, begun, ended, round in self._spans:
            pid = processes.setdefault(process, len(processes) + 1)
            tid = threads.setdefault((process, thread), 1000 + len(threads))
            first, last = (int(1e6 * (moment - self._origin)) for moment in (begun, ended))
            events.append(
                {
                    "name": name,
                    "ph": "X",
                    "ts": first,
                    "dur": last - first,
                    "pid": pid,
                    "tid": tid,
                    "args": round,
                }
            )
        names = [
            {"name": "process_name", "ph": "M", "pid": pid, "args": {"name": process}}
            for process, pid in processes.items()
        ]
        names += [
            {
                "name": "thread_name",
                "ph": "M",
                "pid": processes[process],
                "tid": tid,
                "args": {"name": thread},
            }
            for (process, thread), tid in threads.items()
        ]
        content = {"traceEvents": names + events, "displayTimeUnit": "ms", "otherData": {"version": VERSION}}
        (folder / FILE).write_text(json.dumps(content, separators=(",", ":")), encoding="utf-8")

    def _add(self, process: str, thread: str, name: str, begun: float, ended: float) -> None:
        self.is_truncated |= len(self._spans) >= _MOST_SPANS
        if not self.is_truncated:
            self._spans.append((process, thread, name, begun, ended, self._round))
