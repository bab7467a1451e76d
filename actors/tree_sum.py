"""Sums over a fixed binary tree, so that they have the same bytes wherever the additions are made."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from actors.directory import Directory
from actors.faults import fault
from actors.messages import Message, added, decode, encode
from actors.radio.hops import Clock
from distroute.arrays import Flags

T = TypeVar("T")
Node = tuple[int, int]  # its first leaf, and its number of leaves, which is a power of two
# By kind of message and role of its senders, the subtrees that have been added up.
PartialSums = dict[tuple[str, str], dict[Node, Any]]


def climb(parts: Mapping[Node, T], held: Flags, add: Callable[[T, T], T]) -> dict[Node, T]:
    """Add up the subtrees all of whose leaves are `held`. A held leaf that is in no part counts as zero."""

    def below(first: int, size: int) -> dict[Node, T]:
        leaves = held[first : first + size]
        if (first, size) in parts:
            return {(first, size): parts[first, size]}
        if size == 1 or not leaves.any():
            return {}
        halves = below(first, size // 2) | below(first + size // 2, size // 2)
        if not halves or not leaves.all():
            return halves
        left, *right = halves.values()
        return {(first, size): add(left, *right) if right else left}

    return below(0, 1 << (len(held) - 1).bit_length())


def add(first: Message, second: Message, clock: Clock) -> Message:
    try:
        return added(first, second)
    except (ValueError, TypeError) as error:
        party, origin = vars(second)["_origin"]
        raise fault(party, clock.elapsed, origin, str(error)) from None


def climbed(sums: PartialSums, hosts: range, directory: Directory, clock: Clock) -> PartialSums:
    """Add up all that these hosts' parties have sent, as far as the tree allows."""
    return {
        (kind, role): climb(parts, directory.held_by(role, hosts), partial(add, clock=clock))
        for (kind, role), parts in sums.items()
    }


def encoded(sums: PartialSums) -> PartialSums:
    return {
        key: {node: (encode(part, key[1], 0, 0), vars(part)["_origin"]) for node, part in parts.items()}
        for key, parts in sums.items()
    }


def decoded(many: Sequence[PartialSums], directory: Directory) -> PartialSums:
    """The parts of several hosts, side by side."""
    sums: PartialSums = {}
    for key, parts in (item for some in many for item in some.items()):
        for node, (raw, origin) in parts.items():
            sums.setdefault(key, {})[node] = decode(raw, directory.kinds).changed(_origin=origin)
    return sums
