"""Users, OD groups and site groups differ in their terms; they hold copies and talk in the same way."""

from typing import Any

import numpy as np

from actors.consensus_admm.messages import CopySums, FirstPreferences, Preferences
from actors.messages import COORDINATOR, Envelope, Shapes
from actors.party import Mail, Party
from actors.radio import Air, Channel, Hop, Payload
from distroute.arrays import Flags, Floats, Ints, owners
from distroute.negotiation.consensus.agents import Agents, Copies, Heard, Penalties, Proposal
from distroute.negotiation.schedule import Churn, silenced


class Holders(Party):
    def __init__(self, address: str, agents: Agents, numbers: Ints, air: Air):
        scope = agents.scope
        own, others = owners(scope.own_start), owners(scope.other_start).astype(np.int32)
        rows = {"own": own, "own_weight": own, "others": others}
        down = Channel(air, Hop(COORDINATOR, self.role, 0, 2), numbers, rows)
        super().__init__(
            address, down=down, up=Channel(air, Hop(self.role, COORDINATOR, 1, 2), numbers, rows)
        )
        self._agents, self._scope, self._radio, self._count = agents, scope, air.settings, len(numbers)
        self._opening: dict[str, Floats] = {}

    def expected(self, envelope: Envelope) -> Shapes | None:
        message, shapes = envelope.message, {"preference": self._scope.cells.shape}
        if envelope.sender != COORDINATOR:
            return None
        if isinstance(message, FirstPreferences) and envelope.round == 0:
            positive = (message.steepness > 0).all() and (message.site_scales >= 0).all()
            scales = {"steepness": (self._agents.link_count,), "site_scales": (self._count, 2)}
            return shapes | scales if positive and self._agents.accepts(message.preference) else None
        if isinstance(message, Preferences) and self._opening and envelope.round > 0:
            sound = message.stiffness > 0 and self._agents.accepts(message.preference, message.term)
            return shapes if sound else None
        return None

    def respond(self, envelope: Envelope) -> Mail:
        message, round = envelope.message, envelope.round
        if isinstance(message, FirstPreferences):
            self._open(message)
        else:
            assert isinstance(message, Preferences)
            self._step(round, message)
        answer = self._sums(round)
        for channel in self.channels.values():
            channel.held = channel.held if channel.emulated else {}  # as large as the copies, and spent
        return [(COORDINATOR, answer)]

    def memory(self) -> dict[str, Any]:
        if not self._opening:
            return {}
        return {
            "opening": self._opening,
            "copies": vars(self._copies),
            "stepped": self._stepped,
            "proposal": self._proposal,
        }

    def recall(self, memory: dict[str, Any]) -> None:
        self._opening = memory.get("opening", {})
        if memory:
            self._penalties: Penalties = self._agents.penalties(**self._opening)
            self._copies = Copies(**memory["copies"])
            self._stepped: Ints = memory["stepped"]  # the round of each agent's last step
            self._proposal: Payload = memory["proposal"]  # kept under emulation, to be sent again

    def _present(self, round: int) -> Flags:
        return np.ones(self._count, dtype=bool)

    def _on_air(self, round: int) -> Flags:
        return self._present(round)

    def _open(self, first: FirstPreferences) -> None:
        self._opening = {"steepness": first.steepness, "site_scales": first.site_scales}
        self._penalties = self._agents.penalties(**self._opening)
        self._stepped = np.zeros(self._count, dtype=np.int64)
        heard = self._hearing(Preferences(first.preference, 1.0, 0.0))
        self._copies = Copies.at(self._scope, heard.own)
        proposal = self._agents.step(self._copies, self._penalties, heard, np.zeros(self._count, dtype=bool))
        # One who joins later has no weight until it has been heard.
        payload = vars(proposal) | {"stiffness": proposal.stiffness * self._present(0)}
        self.channels["down"].open(first.attempt, vars(heard) | {"ack": self._stepped})
        self.channels["up"].open(first.attempt, payload)
        self._proposal = payload if self._radio else {}

    def _step(self, round: int, consensus: Preferences) -> None:
        """An agent steps once a proposal: a second step against the same consensus would count twice."""
        down, up = self.channels["down"], self.channels["up"]
        present, on_air = self._present(round), self._on_air(round)
        payload = vars(self._hearing(consensus)) | {"ack": up.stamp if up.emulated else self._stepped}
        fresh = down.carry(round, payload, sending=present, cut=~on_air)
        going = fresh & present & (down.held["ack"] >= self._stepped)
        heard = Heard(**{name: rows for name, rows in down.held.items() if name != "ack"})
        proposal = vars(self._agents.step(self._copies, self._penalties, heard, going))
        self._stepped[going] = round
        for name, rows in self._proposal.items():
            np.copyto(rows, proposal[name], where=going[up.owners[name]] if name in up.owners else going)
        up.carry(round, self._proposal or proposal, sending=on_air)

    def _hearing(self, consensus: Preferences) -> Heard:
        scope, each = self._scope, np.ones(self._count)
        own, others = consensus.preference[scope.own], consensus.preference[scope.others]
        return Heard(own, others, consensus.stiffness * each, consensus.term * each)

    def _sums(self, round: int) -> CopySums:
        """A user signs off with an acknowledged message, so its last proposal goes at once."""
        held, present = Proposal(**self.channels["up"].held), self._present(round)
        total, weight = self._agents.weigh(held, self._penalties, present)
        silence = round - int(self._stepped[present].min(initial=round))
        return CopySums(total, weight, float(held.gap @ present), silence)


class UserHolders(Holders):
    role = "users"

    def __init__(self, address: str, agents: Agents, numbers: Ints, air: Air, churn: Churn | None):
        super().__init__(address, agents, numbers, air)
        self._churn = churn

    def _present(self, round: int) -> Flags:
        return self._churn.present(round) if self._churn else super()._present(round)


class GroupHolders(Holders):
    role = "groups"


class SiteHolders(Holders):
    """Site groups, each on the RSU that hosts it."""

    role = "rsus"

    def __init__(self, address: str, agents: Agents, numbers: Ints, air: Air, units: Ints):
        super().__init__(address, agents, numbers, air)
        self._units = units

    def _on_air(self, round: int) -> Flags:
        return ~silenced(self._radio, self._units, round)
