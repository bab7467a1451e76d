"""What an estimation has worked out so far.

The search is deterministic, so a resumed run simply starts again and finds its answers here.
"""

from typing import Any

from distroute.checkpoint import NO_CHECKPOINTS, Checkpoints, State


class Journal:
    def __init__(self, checkpoints: Checkpoints = NO_CHECKPOINTS):
        self._checkpoints = checkpoints
        self.entries: State = dict(checkpoints.load() or {})

    def record(self, key: str, value: Any) -> None:
        """The value is plain data."""
        self.entries[key] = value
        self._checkpoints.offer(lambda: self.entries)
