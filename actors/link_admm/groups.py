"""OD groups: each sets the one offer that its users share."""

from typing import Any

import numpy as np

from actors.link_admm import messages as say
from actors.messages import COORDINATOR, Envelope, Message, Shapes
from actors.party import Mail, Party
from actors.radio import Air, Channel, Hop
from distroute.negotiation.group_block import Consensus, GroupBlock, GroupMemory, Opening
from distroute.negotiation.responses import Sums


class Groups(Party):
    """The groups of a block, with the gateway that sums their proposals onto links."""

    role = "groups"

    def __init__(
        self, address: str, users: list[str], *, groups: GroupBlock, link_count: int, segments: int, air: Air
    ):
        down, up, pairs = (
            Hop(COORDINATOR, "groups", 0, 4),
            Hop("groups", COORDINATOR, 3, 4),
            groups.block.pairs,
        )
        super().__init__(address, down=Channel(air, down, pairs), up=Channel(air, up, pairs))
        self._users, self._groups, self._link_count, self._segments = users, groups, link_count, segments
        self._memory: GroupMemory | None = None
        # The request that waits for the users' answers.
        self._request: Envelope | None = None
        self._answers: dict[str, Any] = {}

    def expected(self, envelope: Envelope) -> Shapes | None:
        message, block, views = envelope.message, self._groups.block, len(self._groups.terms.scales)
        pairs, routes = by_route = block.routes.shape
        if envelope.sender != COORDINATOR:
            request = self._request
            if envelope.sender not in self._users or not request or envelope.serial != request.serial:
                return None
            sums: Shapes = {"sums": (views, self._segments, pairs, Sums(routes).width)}
            if isinstance(request.message, say.Survey):
                return {**sums, "surplus": (views,)} if isinstance(message, say.Census) else None
            return {**sums, "answered": (pairs,)} if isinstance(message, say.Response) else None
        by_link, by_site = (views, self._link_count), (views, block.membership.shape[0])
        common = dict.fromkeys(("time", "price", "curvature"), by_link) | {
            "site_weight": by_site,
            "site_mean": by_site,
        }
        match message:
            case say.Survey():
                return {"offer": by_route, "time": (views, *by_route)}
            case say.GroupOpening():
                return {**common, "view_weight": (views,), "offer": by_route, "sensitivity": (views,)}
            case say.GroupConsensus() if self._memory and envelope.round > 0:
                return {**common, "view_weight": (views,)}
            case say.OfferRequest() if self._memory:
                return {}
        return None

    def respond(self, envelope: Envelope) -> Mail:
        message = envelope.message
        if isinstance(message, say.OfferRequest):
            return [(COORDINATOR, self._offer())]
        if envelope.sender == COORDINATOR:
            self._request, self._answers = envelope, {}
            if isinstance(message, say.GroupOpening):
                message = say.Offer(
                    message.attempt, True, message.offer, self._groups.route_times(message.time)
                )
            elif isinstance(message, say.GroupConsensus):
                self._step(envelope.round, Consensus(**vars(message)))
                message = self._offer()
            return [(users, message) for users in self._users]
        self._answers[envelope.sender] = message
        if len(self._answers) < len(self._users):
            return []
        return [(COORDINATOR, self._report())]

    def memory(self) -> dict[str, Any]:
        return self._memory.as_data() if self._memory else {}

    def recall(self, memory: dict[str, Any]) -> None:
        self._memory = GroupMemory.from_data(memory) if memory else None

    @property
    def _now(self) -> GroupMemory:
        assert self._memory
        return self._memory

    def _offer(self) -> say.Offer:
        return say.Offer(0, False, *self._groups.offered(self._now))

    def _step(self, round: int, word: Consensus) -> None:
        memory, down, up = self._now, self.channels["down"], self.channels["up"]
        acknowledged = up.stamp if up.emulated else memory.stepped
        fresh = down.carry(round, self._groups.for_groups(memory, word) | {"ack": acknowledged})
        # A consensus that lacks a group's last proposal would move its multipliers twice for one gap.
        self._groups.step(memory, round, word, down.held, fresh & (down.held["ack"] >= memory.stepped))

    def _report(self) -> Message:
        assert self._request
        round, request = self._request.round, self._request.message
        first, *others = (self._answers[users] for users in self._users)
        total = {
            name: sum((vars(other)[name] for other in others), value) for name, value in vars(first).items()
        }
        self._request, self._answers = None, {}
        if isinstance(request, say.Survey):
            return say.Census(**total)
        groups, down, up = self._groups, self.channels["down"], self.channels["up"]
        if isinstance(request, say.GroupOpening):
            opening = Opening(*(getattr(request, name) for name in Opening._fields))
            self._memory = memory = groups.open(round, request.offer, opening, total["sums"])
            down.open(
                request.attempt, groups.for_groups(memory, opening) | {"ack": np.array(memory.stepped)}, round
            )
            up.open(request.attempt, groups.propose(memory, total["answered"]), round)
            return say.GroupProposal(*groups.summed(memory, up.held, opening))
        word = Consensus(**vars(request))
        groups.take_answers(self._now, round, word, total["sums"])
        up.carry(round, groups.propose(self._now, total["answered"]))
        return say.GroupProposal(*groups.summed(self._now, up.held, word))
