"""What all parties have in common: message in, messages out, and a state that can be stored."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from actors.messages import Envelope, Gate, Message, Shapes, encode
from actors.radio import Channel

Mail = list[tuple[str, Message]]  # with the address that each goes to
Parcels = list[tuple[str, bytes]]


class Party(ABC):
    """A block of like agents. It learns about the others only through `receive`."""

    role: ClassVar[str]  # "users", "groups" or "rsus"

    def __init__(self, address: str, **channels: Channel):
        self.address = address
        self.channels = channels
        self.gate = Gate()

    @abstractmethod
    def expected(self, envelope: Envelope) -> Shapes | None:
        """The shapes that this message must have, or None if it should not have come."""

    @abstractmethod
    def respond(self, envelope: Envelope) -> Mail: ...

    def memory(self) -> dict[str, Any]:
        """All that changes between the coordinator's requests, as plain data."""
        return {}

    def recall(self, memory: dict[str, Any]) -> None:  # noqa: B027  (a party may have nothing to recall)
        """The reverse of `memory`."""

    def receive(self, raw: bytes) -> Parcels:
        envelope = self.gate.admit(raw, self.expected)
        if envelope is None:
            return []
        reply = envelope._replace(sender=self.address)
        return [(to, encode(reply._replace(message=message))) for to, message in self.respond(envelope)]

    def state(self) -> dict[str, Any]:
        channels = {name: channel.state() for name, channel in self.channels.items()}
        return {"newest": self.gate.newest, "channels": channels, "memory": self.memory()}

    def restore(self, state: dict[str, Any]) -> None:
        self.gate.newest = state["newest"]
        for name, channel in self.channels.items():
            channel.restore(state["channels"][name])
        self.recall(state["memory"])
