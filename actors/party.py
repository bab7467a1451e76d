"""Parties: blocks of like agents that share nothing but messages."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from actors.fields import Stateful, provided, seal
from actors.messages import Message
from actors.radio.channel import Channel
from actors.radio.hops import Clock, Hop
from distroute.arrays import Floats, Ints
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.equilibrium.slot_blocks import SlotBlock
from distroute.negotiation.peak.queues import QueueLinks
from distroute.negotiation.settings import NegotiateSettings
from distroute.network.costs import LinkCosts

COORDINATOR = "coordinator"
GROUPS = "groups"
RSUS = "rsus"
USERS = "users"


class Party(Stateful):
    """A block of like agents, which learns about the others only through messages.

    Its state is its annotated fields; the platform saves and restores them. Given the same messages, it
    must do the same again, so random numbers come from `random`.

    Attributes:
        address: Its role and number, such as "groups/2".
        links: The positions in the network of the links that its `PerLink` arrays have a value for.
        settings: The run's settings.
        options: The values of the protocol's own `Options`.
        start: The number of the start, from 1.
        round: The rounds since the last opening. It is 0 during an opening.
        elapsed: The rounds of this start in all, with those before the route sets grew.
        now: The simulated seconds since the run began. They pass only under a radio.
    """

    role: ClassVar[str]
    _set_by_platform = ("start", "round", "elapsed", "_dispatch")

    def __init__(self, number: int, settings: NegotiateSettings, links: Ints | None = None, work: float = 1):
        """`work` is its load beside that of others of its role, by which actors share them out."""
        self.address = f"{self.role}/{number}"
        self.settings = settings
        self.work = work
        self.links = np.zeros(0, dtype=np.int64) if links is None else links
        self.start = self.round = self.elapsed = 0
        self._clock = Clock()
        self.channels: dict[str, Channel] = {}
        self._dispatch: Callable[[Party, str, Message], None]

    @provided
    def options(self) -> Any:
        return self.settings.checked_options

    @provided
    def now(self) -> float:
        return self._clock.delivered

    def open(self, flow: Floats, time: Floats) -> None:
        """Set the fields for a new start, given the flows and times of its links at the opening offers."""

    def start_round(self) -> None:
        """Act at the beginning of each round, before any message arrives."""

    def receive(self, message: Message) -> None:
        """Act on a message."""
        raise TypeError(f"{type(self).__name__} was sent a {type(message).__name__}, but has no receive()")

    def send(self, to: str, message: Message) -> None:
        """Send to an address such as "rsus/3", to "coordinator", or to a role: "groups" or "rsus".

        A message with `PerLink` fields that is sent to a role reaches the parties that share a link with
        this one. A group asks its own users by sending an `Offer` to "users".
        """
        self._dispatch(self, to, message)

    def random(self) -> np.random.Generator:
        """A generator that depends only on the seed, the party, the start and the round."""
        return np.random.default_rng([self.settings.seed, self.start, self.elapsed, *self.address.encode()])

    def add_channel(
        self, name: str, hop: Hop, agents: Ints, owners: Mapping[str, Ints] | None = None
    ) -> Channel:
        """Emulate the radio for each of the party's agents by itself; see `Channel`."""
        self.channels[name] = Channel(self.settings.radio, self.settings.seed, hop, agents, owners)
        return self.channels[name]


class GroupParty(Party):
    """The OD groups of a block of pairs with equally many routes. Route values are (pairs, routes) arrays.

    Attributes:
        offer: The money that each route's users are paid. Its last value is the protocol's result.
        flow: The route flows of its users' last `Response`.
        users: The number of users in each pair.
    """

    role = GROUPS
    offer: Floats
    flow: Floats
    _paid_flow: Floats  # the participants' part of `flow`, where some users do not take part
    _reported: tuple[Floats, Floats]  # the offers and flows at the end of the last round
    _cell_time: Floats  # in a peak: the times by which its alternatives meet the cells
    _slot_totals: Floats  # and `SlotAnswer.totals`

    def __init__(self, number: int, settings: NegotiateSettings, block: PairBlock):
        super().__init__(number, settings, block.links)
        self.block = block
        self.users = block.sizes

    def follow(self) -> None:
        """In a peak, put the alternatives on the cells that they meet at the last measured times."""
        if isinstance(self.block, SlotBlock) and "_cell_time" in vars(self):
            self.block.follow(self._cell_time)

    def along_routes(self, link_values: Floats) -> Floats:
        """Add up a value of each of the party's links along each route."""
        return (self.block.incidence @ link_values).reshape(self.block.routes.shape)

    def onto_links(self, route_values: Floats) -> Floats:
        """Add up a value of each route on each of the party's links."""
        return self.block.onto_links(np.broadcast_to(route_values, self.block.routes.shape))


class RsuParty(Party):
    """A roadside unit, which speaks for some links.

    Attributes:
        costs: Its links' `time(flow)` and the derivative of that, `slope(flow)`.
        neighbours: The addresses of the RSUs whose links meet its own at a node.
    """

    role = RSUS

    def __init__(
        self,
        number: int,
        settings: NegotiateSettings,
        links: Ints,
        costs: LinkCosts | QueueLinks,
        neighbours: list[str],
    ):
        super().__init__(number, settings, links, work=len(links))
        self.costs = costs
        self.neighbours = neighbours


def forget(owner: Stateful) -> None:
    """Put the declared fields back to their defaults."""
    for name in owner.state_fields:
        vars(owner).pop(name, None)
    seal(owner)
