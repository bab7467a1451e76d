"""OD groups: each sets the one offer that its users share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from actors.link_admm import messages as say
from actors.messages import COORDINATOR, Envelope, Message, Shapes
from actors.party import Mail, Party
from actors.radio import Air, Channel, Hop, Payload
from distroute.arrays import Floats, Ints
from distroute.negotiation import group_step
from distroute.negotiation.blocks import PairBlock
from distroute.negotiation.group_metric import Damping, Metric, adopt, choose_metric, link_matrices
from distroute.negotiation.group_step import GroupState
from distroute.negotiation.responses import Sums, time_moments
from distroute.negotiation.schedule import REVIEW_ROUNDS, held_rounds, is_refresh


@dataclass(eq=False)
class _Talks:
    """A block's memory within one start."""

    attempt: int
    sensitivity: float
    state: GroupState
    damping: Damping
    wanted: Metric  # what each group asks for
    granted: Metric  # what the coordinator's matrices hold; a group adopts it when it hears so
    answered: Floats  # the share of each group's users who answered its last offer
    stepped: Ints  # the round of each group's last step


class Groups(Party):
    """The groups of a block, with the gateway that sums their proposals onto links."""

    role = "groups"

    def __init__(
        self,
        address: str,
        users: list[str],
        *,
        block: PairBlock,
        link_count: int,
        value_of_time: float,
        air: Air,
    ):
        down, up = Hop(COORDINATOR, "groups", 0, 4), Hop("groups", COORDINATOR, 3, 4)
        super().__init__(address, down=Channel(air, down, block.pairs), up=Channel(air, up, block.pairs))
        self._users, self._block, self._value_of_time = users, block, value_of_time
        self._link_count, self._held_rounds = link_count, held_rounds(air.settings)
        self._sizes = block.sizes.astype(float)
        self._by_pair = block.membership.T.tocsr()
        self._talks: _Talks | None = None
        # The request that waits for the users' answers.
        self._request: Envelope | None = None
        self._answers: dict[str, Any] = {}

    def expected(self, envelope: Envelope) -> Shapes | None:
        message, by_route = envelope.message, self._block.routes.shape
        if envelope.sender != COORDINATOR:
            request = self._request
            if envelope.sender not in self._users or not request or envelope.serial != request.serial:
                return None
            sums = {"sums": (by_route[0], Sums(by_route[1]).width)}
            if isinstance(request.message, say.Survey):
                return sums if isinstance(message, say.Census) else None
            return sums | {"answered": by_route[:1]} if isinstance(message, say.Response) else None
        by_link, by_site = (self._link_count,), self._block.membership.shape[:1]
        common = {"time": by_link, "site_weight": by_site, "site_mean": by_site}
        match message:
            case say.Survey():
                return {"offer": by_route, "time": by_route}
            case say.GroupOpening() if envelope.round == 0:
                return common | {"offer": by_route}
            case say.GroupConsensus() if self._talks and envelope.round > 0:
                return common | {"price": by_link}
            case say.OfferRequest() if self._talks:
                return {}
        return None

    def respond(self, envelope: Envelope) -> Mail:
        message = envelope.message
        if isinstance(message, say.OfferRequest):
            return [(COORDINATOR, self._offer())]
        if envelope.sender == COORDINATOR:
            self._request, self._answers = envelope, {}
            if isinstance(message, say.GroupOpening):
                message = say.Offer(message.attempt, message.offer, self._block.along_routes(message.time))
            elif isinstance(message, say.GroupConsensus):
                self._step(envelope.round, message)
                message = self._offer()
            return [(users, message) for users in self._users]
        self._answers[envelope.sender] = message
        if len(self._answers) < len(self._users):
            return []
        return [(COORDINATOR, self._report())]

    def memory(self) -> dict[str, Any]:
        return vars(self._talks) | {"damping": vars(self._talks.damping)} if self._talks else {}

    def recall(self, memory: dict[str, Any]) -> None:
        self._talks = None
        if memory:
            memory = memory | {name: Metric(*memory[name]) for name in ("wanted", "granted")}
            memory |= {"state": GroupState(*memory["state"]), "damping": Damping(**memory["damping"])}
            self._talks = _Talks(**memory)

    @property
    def _now(self) -> _Talks:
        assert self._talks
        return self._talks

    def _offer(self) -> say.Offer:
        return say.Offer(self._now.attempt, self._now.state.offer, self._now.state.time)

    def _equity(self, terms: say.GroupOpening | say.GroupConsensus) -> Payload:
        """Each group's weight on squared time gaps, and the mean time that it is drawn to."""
        weight = self._by_pair @ terms.site_weight
        pull = self._by_pair @ (terms.site_weight * terms.site_mean)
        return {"equity": weight, "target": pull / np.maximum(weight, 1e-300)}

    def _step(self, round: int, consensus: say.GroupConsensus) -> None:
        talks, down, up = self._now, self.channels["down"], self.channels["up"]
        along = self._block.along_routes
        acknowledged = up.stamp if up.emulated else talks.stepped
        payload = {"price": along(consensus.price), "time": along(consensus.time), "ack": acknowledged}
        fresh = down.carry(round, payload | self._equity(consensus) | talks.granted._asdict())
        heard = down.held
        # A consensus that lacks a group's last proposal would move its multipliers twice for one gap.
        going = fresh & (heard["ack"] >= talks.stepped)
        adopt(talks.state, _metric_in(heard), going)
        group_step.finish_projection(talks.state, going, heard["price"], heard["time"])
        length, hold = going * talks.answered, round <= self._held_rounds
        group_step.local_step(
            talks.state, length, heard["equity"], heard["target"], self._value_of_time, hold
        )
        talks.stepped[going] = round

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
        assert isinstance(request, say.GroupOpening | say.GroupConsensus)
        if isinstance(request, say.GroupOpening):
            self._open(request, total["sums"])
        else:
            self._now.state.sums[:] = total["sums"]
            self._review(round, request)
        return self._propose(round, total["answered"])

    def _open(self, opening: say.GroupOpening, sums: Floats) -> None:
        time, equity = self._block.along_routes(opening.time), self._equity(opening)
        state = GroupState.at(opening.offer, time, sums)
        # Until a group has stepped it counts as far from agreement, or silence would look like consent.
        state.gap[:] = self._sizes
        damping, stepped = Damping.none(state.agreed_flow), np.zeros(len(time), dtype=np.int64)
        metric = self._metric(state, equity, opening.sensitivity, opening.stiffness * damping.factor)
        adopt(state, metric, stepped == 0)
        self._talks = _Talks(
            opening.attempt, opening.sensitivity, state, damping, metric, metric, state.gap, stepped
        )
        first = {"price": state.flow_multiplier, "time": time, "ack": stepped}
        self.channels["down"].open(opening.attempt, first | equity | metric._asdict())

    def _review(self, round: int, consensus: say.GroupConsensus) -> None:
        talks = self._now
        if round % REVIEW_ROUNDS == 0:
            talks.damping.review(talks.state, consensus.unrest * self._sizes)
        if is_refresh(round):
            factor = consensus.stiffness * talks.damping.factor
            talks.wanted = self._metric(talks.state, self.channels["down"].held, talks.sensitivity, factor)

    def _metric(self, state: GroupState, heard: Payload, sensitivity: float, factor: Floats) -> Metric:
        equity, target = heard["equity"], heard["target"]
        return choose_metric(state, self._sizes, equity, target, self._value_of_time, sensitivity, factor)

    def _propose(self, round: int, answered: Floats) -> say.GroupProposal:
        talks, up, block = self._now, self.channels["up"], self._block
        state = talks.state
        totals, moments = group_step.propose(state), time_moments(state.sums, state.time)
        talks.answered = answered / np.maximum(np.rint(moments[:, 0]), 1)
        copies = {
            "flow": state.proposed_flow,
            "time": state.proposed_time,
            "flow_multiplier": state.flow_multiplier,
            "time_multiplier": state.time_multiplier,
        }
        payload = copies | {"totals": totals, "moments": moments} | talks.wanted._asdict()
        if round:
            up.carry(round, payload)
        else:
            up.open(talks.attempt, payload)

        held = up.held
        matrices: list[Any] = [np.zeros((2, 0), dtype=np.int32), np.zeros(0)] * 2
        if is_refresh(round):
            talks.granted = Metric(*(values.copy() for values in _metric_in(held)))
            matrices = [
                part for m in link_matrices(block, talks.granted) for part in (np.stack(m.coords), m.data)
            ]
        flow, pull = group_step.projection_terms(*[*(held[name] for name in copies), *talks.granted])
        sums = np.einsum("wc->c", held["totals"]), block.membership @ held["moments"]
        return say.GroupProposal(block.onto_links(flow), block.onto_links(pull), *sums, *matrices)


def _metric_in(payload: Mapping[str, Floats]) -> Metric:
    return Metric(*(payload[name] for name in Metric._fields))
