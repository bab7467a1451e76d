"""Roadside units: each speaks for the flows and times of its links."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from actors.link_admm.messages import RoadConsensus, RoadOpening, RoadProposal
from actors.messages import COORDINATOR, Envelope, Shapes
from actors.party import Mail, Party
from actors.radio import Air, Channel, Hop, Payload
from distroute.arrays import Floats, Ints
from distroute.negotiation import link_step
from distroute.negotiation.link_step import LinkState
from distroute.negotiation.schedule import silenced
from distroute.network.costs import LinkCosts


@dataclass(eq=False)
class _Memory:
    """As for groups, a unit adopts the metric that the coordinator grants, and steps once a proposal."""

    state: LinkState
    reach: Floats
    wanted: Floats
    granted: Floats
    stepped: Ints


class Roadside(Party):
    role = "rsus"

    def __init__(self, address: str, *, costs: LinkCosts, link_unit: Ints, air: Air):
        """`link_unit` gives the RSU of each of the party's links, which come once for each view."""
        self._units, self._link_owner = np.unique(link_unit, return_inverse=True)
        names = ("price", "time", "metric", "proposed", "multiplier", "lagrangian", "curvature")
        owners = dict.fromkeys(names, self._link_owner)
        down = Channel(air, Hop(COORDINATOR, "rsus", 0, 4), self._units, owners)
        super().__init__(
            address, down=down, up=Channel(air, Hop("rsus", COORDINATOR, 3, 4), self._units, owners)
        )
        self._costs, self._radio = costs, air.settings
        self._memory: _Memory | None = None

    def expected(self, envelope: Envelope) -> Shapes | None:
        match envelope.message if envelope.sender == COORDINATOR else None:
            case RoadOpening(reach=reach) if (reach > 0).all():
                return dict.fromkeys(
                    ("flow", "price", "time_gradient", "curvature", "reach"), self._link_owner.shape
                )
            case RoadConsensus() if self._memory and envelope.round > 0:
                return dict.fromkeys(("price", "time", "curvature"), self._link_owner.shape)
        return None

    def respond(self, envelope: Envelope) -> Mail:
        message, round = envelope.message, envelope.round
        up = self.channels["up"]
        if isinstance(message, RoadOpening):
            self._open(round, message)
            up.open(message.attempt, self._payload(), round)
        else:
            assert isinstance(message, RoadConsensus)
            self._step(round, message)
            up.carry(round, self._payload(), sending=~silenced(self._radio, self._units, round))
            if message.refresh:
                self._now.granted = up.held["metric"].T.copy()
        held, granted = up.held, self._now.granted
        terms = link_step.projection_terms(held["proposed"].T, held["multiplier"].T, granted)
        silence = round - int(up.stamp.min(initial=round))
        return [(COORDINATOR, RoadProposal(terms, granted, held["lagrangian"], held["curvature"], silence))]

    def memory(self) -> dict[str, Any]:
        return vars(self._memory) | {"state": vars(self._memory.state)} if self._memory else {}

    def recall(self, memory: dict[str, Any]) -> None:
        self._memory = _Memory(**memory | {"state": LinkState(**memory["state"])}) if memory else None

    @property
    def _now(self) -> _Memory:
        assert self._memory
        return self._memory

    def _open(self, round: int, opening: RoadOpening) -> None:
        state = LinkState.at(self._costs, opening.flow, opening.price, opening.time_gradient)
        metric = link_step.choose_metric(
            state, self._costs, opening.reach, opening.curvature, opening.penalty_factor
        )
        state.metric[:] = metric
        self._memory = _Memory(state, opening.reach, metric, metric, np.full(len(self._units), round))
        first = {
            "price": opening.price,
            "time": state.own[1],
            "metric": metric.T,
            "ack": self._memory.stepped,
        }
        self.channels["down"].open(opening.attempt, first | {"curvature": opening.curvature}, round)

    def _step(self, round: int, consensus: RoadConsensus) -> None:
        memory, down, up = self._now, self.channels["down"], self.channels["up"]
        payload: Payload = {"price": consensus.price, "time": consensus.time, "metric": memory.granted.T}
        payload |= {"curvature": consensus.curvature, "ack": up.stamp if up.emulated else memory.stepped}
        fresh = down.carry(round, payload, cut=silenced(self._radio, self._units, round))
        going = fresh & (down.held["ack"] >= memory.stepped)
        links = going[self._link_owner]
        np.copyto(memory.state.metric, down.held["metric"].T, where=links)
        link_step.finish_projection(memory.state, links, down.held["price"], down.held["time"])
        link_step.local_step(memory.state, self._costs, links)
        memory.stepped[going] = round
        if consensus.refresh:
            memory.wanted = link_step.choose_metric(
                memory.state, self._costs, memory.reach, down.held["curvature"], consensus.penalty_factor
            )

    def _payload(self) -> Payload:
        state = self._now.state
        return {
            "proposed": state.proposed.T,
            "multiplier": state.multiplier.T,
            "metric": self._now.wanted.T,
            "lagrangian": state.lagrangian,
            "curvature": link_step.flow_curvature(
                self._costs, state.own[0], self.channels["down"].held["curvature"]
            ),
        }
