"""Who the parties are, where they live, and how their links line up."""

from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property

import numpy as np

from actors.messages import Message, role_of, with_links
from actors.party import COORDINATOR
from distroute.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Directory:
    links: dict[str, Ints]  # of each of the protocol's parties, in the order in which messages are handled
    link_count: int
    host: dict[str, int]  # of every party, block of users and hosted block of pairs
    users: dict[str, dict[str, slice]]  # by group: its blocks of users, with the rows of their pairs
    kinds: dict[str, type[Message]]
    sum_order: dict[str, list[str]] = field(default_factory=dict)  # by role, where it is not that of `links`
    _shared: dict[tuple[str, str], tuple[Ints, Ints]] = field(default_factory=dict)

    @cached_property
    def roles(self) -> dict[str, list[str]]:
        roles: dict[str, list[str]] = {}
        for address in self.links:
            roles.setdefault(role_of(address), []).append(address)
        return roles

    @cached_property
    def rank(self) -> dict[str, int]:
        order = dict.fromkeys([COORDINATOR, *self.links, *self.host])
        return {address: rank for rank, address in enumerate(order)}

    @cached_property
    def blocks(self) -> set[str]:
        """The addresses of those who are no party of the protocol."""
        return self.host.keys() - self.links.keys()

    @cached_property
    def leaf(self) -> dict[str, int]:
        """Each sender's place in the tree of its role's sums."""
        orders = (self.roles | self.sum_order).values()
        return {address: place for order in orders for place, address in enumerate(order)}

    @cached_property
    def users_are_local(self) -> bool:
        """Whether every group lives with all its users."""
        return all(self.host[a] == self.host[group] for group, its in self.users.items() for a in its)

    def link_total(self, address: str) -> int:
        return self.link_count if address == COORDINATOR else len(self.links[address])

    def held_by(self, role: str, hosts: range) -> Flags:
        return np.array(
            [self.host[address] in hosts for address in self.sum_order.get(role) or self.roles[role]]
        )

    def receivers(self, sender: str, to: str, message: Message) -> list[str]:
        """Raises TypeError for an undeclared message, and ValueError for an unknown address."""
        if not isinstance(message, Message):
            raise TypeError(f"only a Message can be sent, and this is a {type(message).__name__}")
        if self.kinds.get(message.kind) is not type(message):
            raise TypeError(f"{type(message).__name__} is not among the protocol's `messages`; list it there")
        if isinstance(to, str) and to != sender and to in (COORDINATOR, *self.roles):
            others = [address for address in self.roles.get(to, [COORDINATOR]) if address != sender]
            if not message.link_fields or COORDINATOR in (sender, to):
                return others
            return [address for address in others if len(self._common(sender, address)[0])]
        if isinstance(to, str) and to in self.links:
            return [to]
        known = [COORDINATOR, *self.roles, *self.links]
        raise ValueError(
            f"{to!r} is no address; did you mean {get_close_matches(str(to), known, 1, 0)[0]!r}?"
        )

    def outgoing(self, sender: str, receiver: str, message: Message) -> Message:
        """A party sends another only the values of the links that both have."""
        if not message.link_fields or COORDINATOR in (sender, receiver):
            return message
        own = self._common(sender, receiver)[0]
        return with_links(message, lambda values: values[..., own])

    def incoming(self, sender: str, receiver: str, message: Message) -> Message:
        """The message on the receiver's links, with zeros where the sender has none."""
        if not message.link_fields:
            return message
        if sender == COORDINATOR:
            return with_links(message, lambda values: values[..., self.links[receiver]])
        places = self.links[sender] if receiver == COORDINATOR else self._common(sender, receiver)[1]

        def widened(values: Floats) -> Floats:
            wide = np.zeros((*values.shape[:-1], self.link_total(receiver)))
            wide[..., places] = values
            return wide

        return with_links(message, widened)

    def _common(self, sender: str, receiver: str) -> tuple[Ints, Ints]:
        if (sender, receiver) not in self._shared:
            _, own, other = np.intersect1d(self.links[sender], self.links[receiver], return_indices=True)
            self._shared[sender, receiver] = own, other
        return self._shared[sender, receiver]
