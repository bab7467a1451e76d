"""The envelope that every message travels in, and the gate that a party checks it at."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.wire import pack, unpack

VERSION = 1
COORDINATOR = "coordinator"

# The shape of each array of a message; None stands for any length.
Shapes = Mapping[str, tuple[int | None, ...]]


@dataclass(frozen=True, eq=False)
class Message:
    """A typed record. Fields are `bool`, `int`, `float`, `Floats` or `Ints`, and the class names the kind."""

    kinds: ClassVar[dict[str, type["Message"]]] = {}

    def __init_subclass__(cls) -> None:
        Message.kinds[cls.__name__] = cls


class Envelope(NamedTuple):
    sender: str
    round: int
    serial: int  # of the coordinator's request that set this message off; it only ever rises
    message: Message


def encode(envelope: Envelope) -> bytes:
    message = envelope.message
    return encode_record(
        type(message).__name__, envelope.sender, envelope.round, envelope.serial, vars(message)
    )


def encode_record(kind: str, sender: str | int, round: int, serial: int, body: Mapping[str, Any]) -> bytes:
    return pack(
        {"version": VERSION, "kind": kind, "sender": sender, "round": round, "serial": serial, "body": body}
    )


def decode(raw: bytes) -> Envelope:
    """Raises ValueError unless these are the bytes of a whole message with finite values."""
    record = unpack(raw)
    try:
        message = Message.kinds[record["kind"]](**record["body"])
        envelope = Envelope(record["sender"], record["round"], record["serial"], message)
        header = (record["version"], *envelope[:3])
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(f"not a message: {error}") from None
    if list(map(type, header)) != [int, str, int, int] or header[0] != VERSION or envelope.round < 0:
        raise ValueError("a bad header, or another version")
    for field in fields(message):
        if not _fits(getattr(message, field.name), field.type):
            raise ValueError(f"a bad value in {field.name}")
    return envelope


def _fits(value: Any, kind: Any) -> bool:
    if kind in (bool, int):
        return type(value) is kind
    if kind is float:
        return type(value) in (int, float) and math.isfinite(value)
    if not isinstance(value, np.ndarray):
        return False
    if kind == Floats:
        return value.dtype == np.float64 and bool(np.isfinite(value).all())
    return value.dtype.kind in "iu"


class Gate:
    """Lets through only what is well formed, expected and new, and counts the rest."""

    def __init__(self) -> None:
        self.newest: dict[str, int] = {}  # the last serial let through, by sender
        self.refused: Counter[str] = Counter()

    def admit(self, raw: bytes, expected: Callable[[Envelope], Shapes | None]) -> Envelope | None:
        """`expected` gives None for a message that makes no sense from that sender, or at this point."""
        try:
            envelope = decode(raw)
        except ValueError:
            self.refused["malformed"] += 1
            return None
        newest = self.newest.get(envelope.sender, -1)
        if envelope.serial <= newest:
            self.refused["duplicate" if envelope.serial == newest else "stale"] += 1
            return None
        shapes = expected(envelope)
        if shapes is None or not all(_has_shape(getattr(envelope.message, n), s) for n, s in shapes.items()):
            self.refused["malformed"] += 1
            return None
        self.newest[envelope.sender] = envelope.serial
        return envelope


def _has_shape(array: np.ndarray, shape: tuple[int | None, ...]) -> bool:
    return array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
