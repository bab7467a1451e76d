"""A multimodal system, and a plan for operating it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.multimodal.piecewise_costs import PiecewiseLinearCosts
from distroute.multimodal.settings import MultimodalSettings
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand
from distroute.network.graph import Network
from distroute.network.routes import RouteSet

ROAD, BOARDING = "mod", "board"


@dataclass(frozen=True, eq=False)
class System:
    """A road layer, whose times depend on flow, and any number of layers with fixed times."""

    network: Network
    demand: Demand
    listed: Ints  # the pairs, in the order of the demand file
    modes: tuple[str, ...]
    road: Flags
    costs: LinkCosts
    fare: Floats
    priced: Ints  # the links whose fare the operator chooses
    fare_bounds: Floats  # (priced, 2)

    @cached_property
    def roads(self) -> Ints:
        return np.flatnonzero(self.road)

    @cached_property
    def congesting(self) -> Ints:
        return np.flatnonzero(self.costs.slope(self.costs.capacity) > 0)


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    routes: RouteSet
    settings: MultimodalSettings

    @cached_property
    def costs(self) -> LinkCosts:
        """The times that the smooth methods use."""
        step = self.settings.time_step
        return self.system.costs if step is None else PiecewiseLinearCosts.of(self.system.costs, step)

    @property
    def unit(self) -> float:
        """The flow that solvers count as 1."""
        return float(self.system.demand.volume.max()) / 10

    def utility(self, time: Floats, fare: Floats) -> Floats:
        return -self.settings.beta_time * time - self.settings.beta_fare * fare


@dataclass(frozen=True, eq=False)
class OperatingPlan:
    """What riders and vehicles do. All but `route_flow` are by link."""

    route_flow: Floats
    flow: Floats
    empty: Floats
    time: Floats
    fare: Floats

    def objective(self, empty_weight: float) -> float:
        """sum t (x + empty_weight z), in minutes an hour."""
        return float(self.time @ (self.flow + empty_weight * self.empty))

    def vehicles(self, road: Flags) -> float:
        return float(self.time[road] @ (self.flow + self.empty)[road]) / 60
