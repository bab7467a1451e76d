"""The hosts of a run: one in this process, or one on each of some Ray actors."""

from collections.abc import Sequence
from typing import Any, Protocol

from actors.host import Host
from distroute.executor import Held, Stored


class HostLostError(Exception):
    """An actor, or something that it held, is gone."""


class Hosts(Protocol):
    can_be_lost: bool

    def grow(self, count: int) -> None:
        """Have at least this many hosts."""

    def share(self, value: Any) -> Any:
        """Store a value once, and return what stands for it as an argument of `call`."""

    def call(self, method: str, arguments: dict[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Call a method of some hosts at the same time. Raises HostLostError."""

    def keep(self, method: str, calls: Sequence[tuple[int, tuple[Any, ...]]]) -> list[Stored[Any]]:
        """As `call`, but the values do not come to this process. They outlive the hosts that made them."""

    def replace_lost(self, reason: str) -> None: ...


class LocalHosts:
    can_be_lost = False

    def __init__(self) -> None:
        self._hosts: list[Host] = []

    def grow(self, count: int) -> None:
        self._hosts += [Host() for _ in range(len(self._hosts), count)]

    def share(self, value: Any) -> Any:
        return value

    def call(self, method: str, arguments: dict[int, tuple[Any, ...]]) -> dict[int, Any]:
        return {index: getattr(self._hosts[index], method)(*its) for index, its in arguments.items()}

    def keep(self, method: str, calls: Sequence[tuple[int, tuple[Any, ...]]]) -> list[Stored[Any]]:
        return [Held(getattr(self._hosts[index], method)(*arguments)) for index, arguments in calls]

    def replace_lost(self, reason: str) -> None:
        raise AssertionError("a host in this process cannot be lost")
