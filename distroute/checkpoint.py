"""How a long solver keeps its state, without knowing where."""

from collections.abc import Callable
from typing import Any, Protocol

# Plain data: numbers, text, lists, dictionaries with text keys, and NumPy arrays.
State = dict[str, Any]


class Checkpoints(Protocol):
    def load(self) -> State | None:
        """The state to resume from, if any."""

    def offer(self, state: Callable[[], State]) -> None:
        """Call after each iteration; `state` is evaluated and stored only when a checkpoint is due."""


class NoCheckpoints:
    def load(self) -> State | None:
        return None

    def offer(self, state: Callable[[], State]) -> None:
        pass


NO_CHECKPOINTS = NoCheckpoints()
