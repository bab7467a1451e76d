"""OD groups: each sets the one offer that its users share."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from actors.messages import Message
from actors.party import COORDINATOR, GROUPS, USERS, GroupParty
from actors.protocols.link_admm import messages as kinds
from actors.radio.hops import Hop
from actors.users import Offer, Response
from distroute.arrays import Floats, Ints
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.link_admm.gateway import Consensus, Gateway, OpeningPoint, Proposal
from distroute.negotiation.solvers.link_admm.group_block import BlockState
from distroute.negotiation.solvers.link_admm.slot_groups import SlotState


class Groups(GroupParty):
    """The groups of a block, with the gateway that sums their proposals onto links."""

    state: BlockState | SlotState
    # The coordinator's last message, kept until the users have answered.
    opening: OpeningPoint | None = None
    consensus: Consensus | None = None

    def __init__(self, number: int, settings: NegotiateSettings, groups: Gateway, link_count: int):
        super().__init__(number, settings, groups.block)
        self._groups: Any = groups  # with the state of its own kind
        self._link_count = link_count
        self._down = self.add_channel("down", Hop(COORDINATOR, GROUPS, 0, 4), groups.block.pairs)
        self._up = self.add_channel("up", Hop(GROUPS, COORDINATOR, 3, 4), groups.block.pairs)

    def receive(self, message: Message) -> None:
        match message:
            case kinds.GroupOffers():
                self.offer = message.offer
            case kinds.GroupOpening():
                self.opening = _fields(OpeningPoint, message)
                self.consensus = None
                self.send(USERS, Offer(self.offer, self._groups.opening_question(self.opening), opening=True))
            case kinds.GroupConsensus():
                self.consensus = _fields(Consensus, message)
                self._step(self.consensus)
                self.offer = self.state.iterate.offer
                self.send(USERS, Offer(*self._groups.offered(self.state)))
            case Response():
                proposal = self._propose(self.consensus, message) if self.consensus else self._open(message)
                refresh = self.consensus is None or self.consensus.refresh
                self.opening = self.consensus = None
                self.send(COORDINATOR, self._on_the_network(proposal, refresh))
            case kinds.ProjectionRequest():
                products = self._groups.projection_products(self.state, message.links, message.sites)
                self.send(COORDINATOR, kinds.ProjectionProducts(*products))
            case kinds.OfferRequest():
                self._down.acknowledge(self.round, {})
                self._up.acknowledge(self.round, {"offer": self.state.iterate.offer})
                self.send(COORDINATOR, kinds.GroupOffers(self.state.iterate.offer))

    def _open(self, response: Response) -> Proposal:
        groups = self._groups
        opening = self.opening
        assert opening
        self.state = state = groups.open(self.round, self.offer, opening, response.sums)
        self._down.open(self.round, groups.for_groups(state, opening) | {"ack": np.array(state.stepped)})
        self._up.open(self.round, groups.propose(state, response.answered))
        return groups.summed(state, self._up.held, opening)

    def _step(self, consensus: Consensus) -> None:
        state = self.state
        down = self._down
        up = self._up
        acknowledged = up.stamp if up.emulated else state.stepped
        fresh = down.carry(self.round, self._groups.for_groups(state, consensus) | {"ack": acknowledged})
        # A consensus that lacks a group's last proposal would move its multipliers twice for one gap.
        self._groups.step(
            state, self.round, consensus, down.held, fresh & (down.held["ack"] >= state.stepped)
        )

    def _propose(self, consensus: Consensus, response: Response) -> Proposal:
        self._groups.take_answers(self.state, self.round, consensus, response.sums)
        self._up.carry(self.round, self._groups.propose(self.state, response.answered))
        return self._groups.summed(self.state, self._up.held, consensus)

    def _on_the_network(self, own: Proposal, refresh: bool) -> kinds.GroupProposal:
        """A block numbers its own links and then the site groups; the sum over blocks needs one numbering."""
        views, sites, _ = own.site_moments.shape
        links = len(self.links)
        width = self._link_count + sites
        place = (width * np.arange(views)[:, None] + np.r_[self.links, self._link_count : width]).ravel()

        def matrix(cells: Ints, values: Floats) -> csr_array | None:
            if not refresh:
                return None
            return csr_array((values, tuple(place.astype(np.int32)[cells])), shape=(views * width,) * 2)

        return kinds.GroupProposal(
            flow=own.flow[:, :links],
            pull=own.pull[:, :links],
            curvature=own.curvature[:, :links],
            site_pull=own.pull[:, links:],
            totals=own.totals,
            spending=own.spending,
            site_moments=own.site_moments,
            flow_matrix=matrix(own.flow_cells, own.flow_values),
            time_matrix=matrix(own.time_cells, own.time_values),
        )


def _fields(record: Any, message: Message) -> Any:
    return record(*(getattr(message, name) for name in record._fields))
