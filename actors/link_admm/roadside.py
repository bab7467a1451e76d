"""Roadside units: each speaks for the flows and times of its links, and for the sites that it hosts."""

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
from distroute.negotiation.schedule import is_refresh, silenced
from distroute.network.costs import LinkCosts


@dataclass(eq=False)
class _Talks:
    """As for groups, a unit adopts the metric that the coordinator grants, and steps once a proposal."""

    state: LinkState
    reach: Floats
    wanted: Floats
    granted: Floats
    stepped: Ints


class Roadside(Party):
    role = "rsus"

    def __init__(self, address: str, *, costs: LinkCosts, link_unit: Ints, site_unit: Ints, air: Air):
        """`link_unit` and `site_unit` give the RSU of each of the party's links and site groups."""
        self._units = np.unique(np.r_[link_unit, site_unit])
        self._link_owner, site_owner = (np.searchsorted(self._units, unit) for unit in (link_unit, site_unit))
        owners = dict.fromkeys(
            ("price", "time", "metric", "proposed", "multiplier", "lagrangian"), self._link_owner
        ) | dict.fromkeys(("site_totals", "site_mean"), site_owner)
        down = Channel(air, Hop(COORDINATOR, "rsus", 0, 4), self._units, owners)
        super().__init__(
            address, down=down, up=Channel(air, Hop("rsus", COORDINATOR, 3, 4), self._units, owners)
        )
        self._costs, self._radio, self._sites = costs, air.settings, len(site_unit)
        self._talks: _Talks | None = None

    def expected(self, envelope: Envelope) -> Shapes | None:
        by_link, sites = self._link_owner.shape, {"site_totals": (self._sites, 2)}
        match envelope.message if envelope.sender == COORDINATOR else None:
            case RoadOpening(reach=reach) if envelope.round == 0 and (reach > 0).all():
                return {"flow": by_link, "reach": by_link} | sites
            case RoadConsensus() if self._talks and envelope.round > 0:
                return {"price": by_link, "time": by_link} | sites
        return None

    def respond(self, envelope: Envelope) -> Mail:
        message, round = envelope.message, envelope.round
        up = self.channels["up"]
        if isinstance(message, RoadOpening):
            self._open(message)
            up.open(message.attempt, self._payload())
        else:
            assert isinstance(message, RoadConsensus)
            self._step(round, message)
            up.carry(round, self._payload(), sending=~silenced(self._radio, self._units, round))
        held, talks = up.held, self._now
        if is_refresh(round):
            talks.granted = held["metric"].T.copy()
        terms = link_step.projection_terms(held["proposed"].T, held["multiplier"].T, talks.granted)
        silence = round - int(up.stamp.min(initial=round))
        proposal = RoadProposal(
            terms, talks.granted, held["site_mean"], float(held["lagrangian"].sum()), silence
        )
        return [(COORDINATOR, proposal)]

    def memory(self) -> dict[str, Any]:
        return vars(self._talks) | {"state": vars(self._talks.state)} if self._talks else {}

    def recall(self, memory: dict[str, Any]) -> None:
        self._talks = None
        if memory:
            memory = memory | {"state": LinkState(**memory["state"])}
            self._talks = _Talks(**memory)

    @property
    def _now(self) -> _Talks:
        assert self._talks
        return self._talks

    def _open(self, opening: RoadOpening) -> None:
        state = LinkState.at(self._costs, opening.flow)
        metric = link_step.choose_metric(state, self._costs, opening.reach, opening.stiffness)
        state.metric[:] = metric
        self._talks = _Talks(state, opening.reach, metric, metric, np.zeros(len(self._units), dtype=np.int64))
        first = {"price": state.multiplier[0], "time": state.own[1], "site_totals": opening.site_totals}
        self.channels["down"].open(opening.attempt, first | {"metric": metric.T, "ack": self._talks.stepped})

    def _step(self, round: int, consensus: RoadConsensus) -> None:
        talks, down, up = self._now, self.channels["down"], self.channels["up"]
        payload: Payload = {name: vars(consensus)[name] for name in ("price", "time", "site_totals")}
        payload |= {"metric": talks.granted.T, "ack": up.stamp if up.emulated else talks.stepped}
        fresh = down.carry(round, payload, cut=silenced(self._radio, self._units, round))
        going = fresh & (down.held["ack"] >= talks.stepped)
        links = going[self._link_owner]
        np.copyto(talks.state.metric, down.held["metric"].T, where=links)
        link_step.finish_projection(talks.state, links, down.held["price"], down.held["time"])
        link_step.local_step(talks.state, self._costs, links)
        talks.stepped[going] = round
        if is_refresh(round):
            talks.wanted = link_step.choose_metric(talks.state, self._costs, talks.reach, consensus.stiffness)

    def _payload(self) -> Payload:
        state, (users, time) = self._now.state, self.channels["down"].held["site_totals"].T
        return {
            "proposed": state.proposed.T,
            "multiplier": state.multiplier.T,
            "metric": self._now.wanted.T,
            "lagrangian": state.lagrangian,
            "site_mean": time / np.maximum(users, 1e-9),
        }
