"""The flows to be tested, and the SUMO scenario in which they are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.io.formats.sumo.departures import Departures
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network
from distroute.network.route_loading import link_totals
from distroute.network.routes import RouteSet
from distroute.simulation.peak import PeakFlows

CASES = ("baseline", "offers", "own_routes")  # every axis of two has the first two
OWN_ROUTES = 2  # a SUMO scenario as it came, to judge the baseline by
UNROUTED = -2  # in place of the pair of a car for which the result has no routes
FIXED_ROUTES = (
    "Travellers keep the routes that were drawn for them from the static flows, so this tests those flows, "
    "not a dynamic equilibrium."
)
FIXED_TRIPS = (
    "Travellers keep the slots and routes that were drawn for them from the model's choices, so this tests "
    "those choices, and nobody learns from SUMO's queues."
)
REROUTED = (
    "Travellers set out on the routes that were drawn for them, but the scenario reroutes some on the way."
)


@dataclass(frozen=True, eq=False)
class StaticFlows:
    """Flows and capacities are those of the real demand, even if the result had a sample of it."""

    network: Network
    costs: LinkCosts
    routes: RouteSet
    flow: Floats  # (cases, routes)
    incentive: Floats  # (routes,) the mean over those who take the route
    unit_seconds: float  # in the network's unit of time
    value_of_time: float | None  # money per unit of time
    measure: str | None  # what the second case has and the first lacks, such as "the offers"
    staying: float = 1.0  # the share of the users who did not leave during the negotiation
    is_sample: bool = False
    peak: PeakFlows | None = None  # then flows, capacities and background flows are those of all its slots

    @cached_property
    def volume(self) -> Floats:
        return np.bincount(self.routes.pair, self.flow[0]).astype(np.float64)

    @cached_property
    def link_flow(self) -> Floats:
        return np.array([link_totals(self.routes, flow) for flow in self.flow])

    @cached_property
    def link_time(self) -> Floats:
        if self.peak:
            return self.peak.link_time
        return np.array([self.costs.time(flow) for flow in self.link_flow])

    @property
    def share_saved(self) -> float:
        before, after = self.peak.spent if self.peak else (self.link_flow * self.link_time).sum(axis=1)
        return float(1 - after / before) if before else 0.0


class Cars(NamedTuple):
    """A vehicle, or a flow of them, whose routes are drawn from the static flows."""

    name: str
    numbered: bool  # as in SUMO, the vehicles of a flow are NAME.0, NAME.1 and so on
    departures: Departures
    pairs: tuple[tuple[int, float], ...]  # each with its probability
    attributes: str  # as XML
    children: str = ""
    way: tuple[str, str] = ("", "")  # the attributes and children that gave its own route or ends
    types: tuple[
        tuple[str, float, bool], ...
    ] = ()  # if not all are cars: each id, its probability, and if it is
    copies: float = 1.0  # that SUMO makes of each, if the scenario is scaled


class Verbatim(NamedTuple):
    """A vehicle, a flow or a person that is the same in both cases."""

    time: float
    xml: str


@dataclass(frozen=True, eq=False)
class Experiment:
    """All that one run needs, so that it can take place on any machine."""

    flows: StaticFlows
    edges: list[str | None]  # SUMO's id of each link; none for a connector that the reader added
    files: Mapping[str, bytes]  # the network and the additional files
    options: Mapping[str, str]
    definitions: list[str]  # of types and routes, as XML
    traffic: list[Cars | Verbatim]
    stand_ins: int  # vehicles that drive one link as its background flow, and do not count
    generated: bool
    demand_share: float  # of the real demand
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    staying: Mapping[int, float] = field(default_factory=dict)  # the share of each pair's cars, if users left

    @property
    def mesoscopic(self) -> bool:
        return self.options.get("mesosim") == "true"

    @property
    def is_scaled(self) -> bool:
        return any(isinstance(item, Cars) and item.copies != 1 for item in self.traffic)
