"""One checkpoint for a run of several solves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from distroute.checkpoint import Checkpoints, State

T = TypeVar("T")


class Journal:
    """Keeps the outcome of each finished step, and the state of the step in hand."""

    def __init__(self, checkpoints: Checkpoints):
        self._checkpoints = checkpoints
        self._entries: dict[str, Any] = dict(checkpoints.load() or {})

    def step(self, name: str) -> Checkpoints:
        return _Step(self, f"{name} in hand")

    def outcome(self, name: str, kind: Callable[..., T], compute: Callable[[], T]) -> T:
        """The stored outcome, or else that of `compute`. `kind` is a dataclass of plain data."""
        if name in self._entries:
            return kind(**self._entries[name])
        value = compute()
        self._entries.pop(f"{name} in hand", None)
        self.write(name, vars(value))
        return value

    def read(self, name: str) -> State | None:
        return self._entries.get(name)

    def write(self, name: str, state: State) -> None:
        self._entries[name] = state
        self._checkpoints.offer(lambda: self._entries)


@dataclass(frozen=True)
class _Step:
    journal: Journal
    name: str

    def load(self) -> State | None:
        return self.journal.read(self.name)

    def offer(self, state: Callable[[], State]) -> None:
        self.journal.write(self.name, state())
