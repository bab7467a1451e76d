"""How a long solver keeps its state, without knowing where."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

# Plain data: numbers, text, lists, dictionaries with text keys, and NumPy arrays.
State = dict[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Streamed:
    """In a state's dictionaries, a list that is too large to hold: it is written item by item."""

    count: int
    items: Iterable[Any]


class Checkpoints(Protocol):
    def load(self) -> State | None:
        """The state to resume from, if any."""

    def offer(self, state: Callable[[], State], *, is_last: bool = False) -> None:
        """Call after each iteration; `state` is evaluated and stored only when a checkpoint is due.

        One is due at the last iteration that the settings allow, so that a run can be given more.
        """


class NoCheckpoints:
    def load(self) -> State | None:
        return None

    def offer(self, state: Callable[[], State], *, is_last: bool = False) -> None:
        pass


NO_CHECKPOINTS = NoCheckpoints()


class Journal:
    """Finished work by name, all in one checkpoint. A resumed run starts again and finds its answers here."""

    def __init__(self, checkpoints: Checkpoints = NO_CHECKPOINTS):
        self._checkpoints = checkpoints
        self.entries: State = dict(checkpoints.load() or {})

    def record(self, name: str, value: Any, *, is_last: bool = False) -> None:
        """The value is plain data."""
        self.entries[name] = value
        self._checkpoints.offer(lambda: self.entries, is_last=is_last)

    def get_or_compute(self, name: str, kind: Callable[..., T], compute: Callable[[], T]) -> T:
        """The recorded outcome, or else that of `compute`.

        `kind` is a dataclass of plain data, and the names of its fields are part of the checkpoint format.
        """
        if name in self.entries:
            return kind(**self.entries[name])
        value = compute()
        self.entries.pop(f"{name} in hand", None)
        self.record(name, vars(value))
        return value

    def unfinished(self, name: str) -> Checkpoints:
        """Where the solver that computes `name` keeps its state until it has finished."""
        return _Entry(self, f"{name} in hand")


@dataclass(frozen=True)
class _Entry:
    journal: Journal
    name: str

    def load(self) -> State | None:
        return self.journal.entries.get(self.name)

    def offer(self, state: Callable[[], State], *, is_last: bool = False) -> None:
        self.journal.record(self.name, state(), is_last=is_last)
