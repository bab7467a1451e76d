"""Roadside units: each speaks for the flows and times of its links, and treats each view as further links."""

import numpy as np

from actors.messages import Message
from actors.party import COORDINATOR, RSUS, Party
from actors.protocols.link_admm.messages import RsuConsensus, RsuOpening, RsuProposal
from actors.radio.channel import Payload
from actors.radio.hops import Hop
from distroute.arrays import Floats, Ints
from distroute.negotiation.radio.availability import silenced
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.link_admm import link_step
from distroute.negotiation.solvers.link_admm.link_step import LinkState


class Rsus(Party):
    """As for groups, a unit adopts the metric that the coordinator grants, and steps once a proposal."""

    role = RSUS
    state: LinkState
    reach: Floats
    wanted: Floats
    granted: Floats
    stepped: Ints

    def __init__(
        self, number: int, settings: NegotiateSettings, links: Ints, costs: link_step.Links, link_rsu: Ints
    ):
        """`costs` and `link_rsu` are of the whole network, the first with the views side by side."""
        super().__init__(number, settings, links, work=len(links))
        self._costs = costs.take((len(link_rsu) * np.arange(settings.views)[:, None] + links).ravel())
        self._units, self._owner = np.unique(np.tile(link_rsu[links], settings.views), return_inverse=True)
        owners = dict.fromkeys(
            ("price", "time", "metric", "proposed", "multiplier", "lagrangian", "curvature"), self._owner
        )
        self._down = self.add_channel("down", Hop(COORDINATOR, RSUS, 0, 4), self._units, owners)
        self._up = self.add_channel("up", Hop(RSUS, COORDINATOR, 3, 4), self._units, owners)

    @np.errstate(over="ignore", invalid="ignore")  # a value that is not finite is caught when it is sent
    def receive(self, message: Message) -> None:
        up = self._up
        if isinstance(message, RsuOpening):
            self._open(message)
            up.open(self.round, self._payload())
        elif isinstance(message, RsuConsensus):
            self._step(message)
            up.carry(
                self.round, self._payload(), sending=~silenced(self.settings.radio, self._units, self.elapsed)
            )
            if message.refresh:
                self.granted = up.held["metric"].T.copy()
        held = up.held
        shape = (2, -1, len(self.links))
        terms = link_step.projection_terms(held["proposed"].T, held["multiplier"].T, self.granted)
        diagonals = np.reshape([1 / self.granted[0], self.granted[1]], shape)
        lagrangian = held["lagrangian"].reshape(shape[1:]).sum(axis=1)
        silence = self.round - up.stamp.min(initial=self.round)
        self.send(
            COORDINATOR,
            RsuProposal(
                terms.reshape(shape), diagonals, held["curvature"].reshape(shape[1:]), lagrangian, silence
            ),
        )

    def _open(self, opening: RsuOpening) -> None:
        flow = opening.flow.ravel()
        price = opening.price.ravel()
        gradient = opening.time_gradient.ravel()
        self.state = LinkState.at(self._costs, flow, price, gradient)
        self.reach = opening.reach.ravel()
        curvature = opening.curvature.ravel()
        metric = link_step.choose_metric(
            self.state, self._costs, self.reach, curvature, opening.penalty_factor
        )
        self.state.metric[:] = self.wanted = self.granted = metric
        self.stepped = np.full(len(self._units), self.round)
        first = {"price": price, "time": self.state.own[1], "curvature": curvature, "metric": metric.T}
        self._down.open(self.round, first | {"ack": self.stepped})

    def _step(self, consensus: RsuConsensus) -> None:
        state = self.state
        down = self._down
        up = self._up
        payload = {name: getattr(consensus, name).ravel() for name in ("price", "time", "curvature")}
        payload |= {"metric": self.granted.T, "ack": up.stamp if up.emulated else self.stepped}
        fresh = down.carry(self.round, payload, cut=silenced(self.settings.radio, self._units, self.elapsed))
        stepping = fresh & (down.held["ack"] >= self.stepped)
        links = stepping[self._owner]
        np.copyto(state.metric, down.held["metric"].T, where=links)
        link_step.finish_projection(state, links, down.held["price"], down.held["time"], consensus.momentum)
        link_step.local_step(state, self._costs, links)
        self.stepped[stepping] = self.round
        if consensus.refresh:
            self.wanted = link_step.choose_metric(
                state, self._costs, self.reach, down.held["curvature"], consensus.penalty_factor
            )

    def _payload(self) -> Payload:
        state = self.state
        return {
            "proposed": state.proposed.T,
            "multiplier": state.multiplier.T,
            "metric": self.wanted.T,
            "lagrangian": state.lagrangian,
            "curvature": link_step.flow_curvature(self._costs, state.own[0], self._down.held["curvature"]),
        }
