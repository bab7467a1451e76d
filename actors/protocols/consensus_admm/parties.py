"""Users, OD groups and site groups differ in their terms; they hold copies and talk in the same way."""

import numpy as np

from actors.messages import Message
from actors.party import COORDINATOR, GROUPS, RSUS, USERS, Party
from actors.protocols.consensus_admm.messages import CopySums, FirstPreferences, Preferences
from actors.radio.channel import Payload
from actors.radio.hops import Hop
from distroute.arrays import Flags, Floats, Ints, owners
from distroute.negotiation.radio.availability import Churn, silenced
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.consensus_admm.agents import (
    Agents,
    Copies,
    Penalties,
    Proposal,
    ReceivedConsensus,
)


class CopyHolder(Party):
    """Agents that hold local copies of preferences. `numbers` count them across the whole run."""

    opening: dict[str, Floats]  # what the penalties are made from
    copies: Copies
    stepped: Ints  # the round of each agent's last step
    proposal: Payload  # kept under emulation, to be sent again

    def __init__(self, number: int, settings: NegotiateSettings, agents: Agents, numbers: Ints):
        self.index = index = agents.index
        super().__init__(number, settings, work=len(index.own) + len(index.others))
        own, others = owners(index.own_start), owners(index.other_start).astype(np.int32)
        rows = {"own": own, "own_weight": own, "others": others}
        self.add_channel("down", Hop(COORDINATOR, self.role, 0, 2), numbers, rows)
        self.add_channel("up", Hop(self.role, COORDINATOR, 1, 2), numbers, rows)
        self._agents, self.numbers, self._count = agents, numbers, len(numbers)
        self._cached_penalties: list[Penalties] = []  # from `opening`, when they are first needed

    def receive(self, message: Message) -> None:
        if isinstance(message, FirstPreferences):
            self._open(message)
        elif isinstance(message, Preferences):
            self._step(self.round, message)
        self.send(COORDINATOR, self._sums(self.round))
        for channel in self.channels.values():
            channel.held = channel.held if channel.emulated else {}  # as large as the copies, and spent

    @property
    def _penalties(self) -> Penalties:
        if not self._cached_penalties:
            self._cached_penalties.append(self._agents.penalties(**self.opening))
        return self._cached_penalties[0]

    def _present(self, round: int) -> Flags:
        return np.ones(self._count, dtype=bool)

    def _on_air(self, round: int) -> Flags:
        return self._present(round)

    def _open(self, first: FirstPreferences) -> None:
        self.opening = {"steepness": first.steepness, "site_scales": first.site_scales}
        self._cached_penalties.clear()
        self.stepped = np.zeros(self._count, dtype=np.int64)
        received = self._for_each_agent(Preferences(first.preference, 1.0, 0.0))
        self.copies = Copies.at(self.index, received.own)
        proposal = self._agents.step(
            self.copies, self._penalties, received, np.zeros(self._count, dtype=bool)
        )
        # One who joins later has no weight until it has been heard.
        payload = vars(proposal) | {"penalty_factor": proposal.penalty_factor * self._present(0)}
        self.channels["down"].open(0, vars(received) | {"ack": self.stepped})
        self.channels["up"].open(0, payload)
        self.proposal = payload if self.settings.radio else {}

    def _step(self, round: int, consensus: Preferences) -> None:
        """An agent steps once a proposal: a second step against the same consensus would count twice."""
        down, up = self.channels["down"], self.channels["up"]
        present, on_air = self._present(round), self._on_air(round)
        payload = vars(self._for_each_agent(consensus)) | {"ack": up.stamp if up.emulated else self.stepped}
        fresh = down.carry(round, payload, sending=present, cut=~on_air)
        active = fresh & present & (down.held["ack"] >= self.stepped)
        received = ReceivedConsensus(**{name: rows for name, rows in down.held.items() if name != "ack"})
        proposal = vars(self._agents.step(self.copies, self._penalties, received, active))
        self.stepped[active] = round
        for name, rows in self.proposal.items():
            np.copyto(rows, proposal[name], where=active[up.owners[name]] if name in up.owners else active)
        up.carry(round, self.proposal or proposal, sending=on_air)

    def _for_each_agent(self, consensus: Preferences) -> ReceivedConsensus:
        index, each = self.index, np.ones(self._count)
        own, others = consensus.preference[index.own], consensus.preference[index.others]
        return ReceivedConsensus(own, others, consensus.penalty_factor * each, consensus.term * each)

    def _sums(self, round: int) -> CopySums:
        """A user signs off with an acknowledged message, so its last proposal goes at once."""
        held, present = Proposal(**self.channels["up"].held), self._present(round)
        total, weight = self._agents.weigh(held, self._penalties, present)
        silence = round - int(self.stepped[present].min(initial=round))
        return CopySums(total, weight, float(held.gap @ present), silence)


class UserCopyHolder(CopyHolder):
    role = USERS

    def __init__(
        self, number: int, settings: NegotiateSettings, agents: Agents, numbers: Ints, churn: Churn | None
    ):
        super().__init__(number, settings, agents, numbers)
        self._churn = churn

    def _present(self, round: int) -> Flags:
        return self._churn.present(round) if self._churn else super()._present(round)


class GroupCopyHolder(CopyHolder):
    role = GROUPS


class SiteCopyHolder(CopyHolder):
    """Site groups, each on the RSU that hosts it."""

    role = RSUS

    def __init__(self, number: int, settings: NegotiateSettings, agents: Agents, numbers: Ints, units: Ints):
        super().__init__(number, settings, agents, numbers)
        self._units = units
        for channel in self.channels.values():
            channel.speakers = units

    def _on_air(self, round: int) -> Flags:
        return ~silenced(self.settings.radio, self._units, self.elapsed)
