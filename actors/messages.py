"""Typed messages: how they are declared, checked, encoded and added up."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform, get_origin

import numpy as np
from scipy.sparse import issparse

from actors.fields import declared_fields, from_plain, to_plain
from distroute.arrays import Floats
from distroute.wire import pack, unpack

VERSION = 1

# The last axis has a value for each link of whoever holds the message; the platform lines the links up.
PerLink = Annotated[Floats, "per link"]
# In a summed message, the largest value is kept in place of the sum.
Largest = Annotated[float, "largest"]


class NotFiniteError(ValueError):
    """A message holds an infinity or a NaN, which is how a diverging protocol shows."""


@dataclass_transform(eq_default=False)
class Message:
    """A typed record that parties send to each other.

    A subclass declares its fields as a dataclass does. A field is a `float`, `int`, `bool` or `str`, a
    `numpy.ndarray`, a `PerLink` array, a `scipy.sparse.csr_array`, or a list or dictionary of such values.
    A message that has arrived has the address of its `sender`. A class of the coordinator's messages may set
    `only_asks` if no party's state changes by it, so that a recovery need not repeat it.
    """

    kind: ClassVar[str]  # its name in traces; by default that of the class
    fields: ClassVar[dict[str, Any]] = {}
    link_fields: ClassVar[tuple[str, ...]] = ()
    only_asks: ClassVar[bool] = False
    sender = ""

    def __init_subclass__(cls) -> None:
        cls.kind = vars(cls).get("kind", cls.__name__)
        cls.fields = declared_fields(cls)
        cls.link_fields = tuple(name for name, hint in cls.fields.items() if hint == PerLink)

    def __init__(self, *values: Any, **named: Any):
        given = dict(zip(self.fields, values, strict=False)) | named
        missing = [name for name in self.fields if name not in given and not hasattr(self, name)]
        if missing or len(given) != len(values) + len(named) or not given.keys() <= self.fields.keys():
            raise TypeError(f"{type(self).__name__} takes the fields {', '.join(self.fields) or '(none)'}")
        vars(self).update(given)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in self.fields)})"

    def changed(self, **values: Any) -> Self:
        """A copy with some fields replaced."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **values)
        return copy


class SummedMessage(Message):
    """A message of which a receiver needs only the total.

    All those of one class that reach a party together arrive as one, added up field by field in a fixed
    order. Its `sender` is then the senders' role, such as "groups".
    """


M = TypeVar("M", bound=Message)


class Envelope(NamedTuple):
    """An encoded message on its way."""

    sender: str
    receiver: str
    kind: str
    raw: bytes
    origin: str = ""  # the file and line that sent it
    by_agent: tuple[int, int] | None = None  # the messages and bytes, were each agent to send its own


def checked(message: M, links: int) -> M:
    """The message with each value in its declared type. Raises ValueError or TypeError with the cause."""
    values = {}
    for name, hint in message.fields.items():
        value = getattr(message, name)
        label = f"{type(message).__name__}.{name}"
        if hint in (float, int, bool, Largest):
            if np.ndim(value) or not isinstance(value, int | float | np.number | np.bool_ | np.ndarray):
                raise TypeError(f"{label} must be one number, but is {_described(value)}")
            finite = math.isfinite(value)
            if finite and hint is int and value != int(value):
                raise TypeError(f"{label} must be a whole number, but is {value}")
            value = (float if hint == Largest else hint)(value) if finite else value
        elif hint == PerLink or np.ndarray in (hint, get_origin(hint)):
            value = np.asarray(value, dtype=float if hint in (PerLink, Floats) else None)
            if value.dtype.kind not in "biuf":
                raise TypeError(f"{label} must be an array of numbers, but holds {value.dtype}")
            if hint == PerLink and value.shape[-1:] != (links,):
                raise ValueError(f"{label} has the shape {value.shape}, but the sender has {links} links")
            finite = bool(np.isfinite(value).all())
        else:
            finite = not issparse(value) or bool(np.isfinite(value.data).all())
        if not finite:
            raise NotFiniteError(f"{label} is not finite")
        values[name] = value
    return message.changed(**values)


def _described(value: Any) -> str:
    return f"an array of the shape {value.shape}" if isinstance(value, np.ndarray) else f"{value!r:.40}"


def with_links(message: M, change: Callable[[Floats], Floats]) -> M:
    return message.changed(**{name: change(getattr(message, name)) for name in message.link_fields})


def added(first: M, second: M) -> M:
    values = {}
    for name, hint in first.fields.items():
        one = getattr(first, name)
        other = getattr(second, name)
        if np.shape(one) != np.shape(other):
            raise ValueError(
                f"{type(first).__name__}.{name} is summed, but comes in the shapes {np.shape(one)} and "
                f"{np.shape(other)}; give it one shape, or declare it PerLink"
            )
        values[name] = None if one is None else max(one, other) if hint == Largest else one + other
    return first.changed(**values)


def encode(message: Message, sender: str, round: int, serial: int) -> bytes:
    """`serial` counts the coordinator's exchanges."""
    body = {name: to_plain(getattr(message, name)) for name in message.fields}
    return encode_record(message.kind, sender, round, serial, body)


def encode_record(kind: str, sender: str | int, round: int, serial: int, body: Mapping[str, Any]) -> bytes:
    return pack(
        {"version": VERSION, "kind": kind, "sender": sender, "round": round, "serial": serial, "body": body}
    )


def decode(raw: bytes, kinds: Mapping[str, type[Message]]) -> Message:
    record = unpack(raw)
    message = object.__new__(kinds[record["kind"]])
    values = {name: from_plain(record["body"][name], hint) for name, hint in message.fields.items()}
    vars(message).update(values, sender=record["sender"])
    return message


def role_of(address: str) -> str:
    return address.partition("/")[0]
