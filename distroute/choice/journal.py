"""What an estimation has worked out so far.

The search is deterministic, so a resumed run simply starts again and finds its answers here.
"""

from collections.abc import Callable
from typing import Any

from distroute.checkpoint import NO_CHECKPOINTS, Checkpoints, State


class Journal:
    def __init__(self, checkpoints: Checkpoints = NO_CHECKPOINTS):
        self._checkpoints = checkpoints
        self.entries: State = dict(checkpoints.load() or {})

    def recall(self, key: str, compute: Callable[[], Any]) -> Any:
        """`compute` returns plain data."""
        if key not in self.entries:
            self.record(key, compute())
        return self.entries[key]

    def record(self, key: str, value: Any) -> None:
        self.entries[key] = value
        self._checkpoints.offer(lambda: self.entries)
