"""What the capacity commands return."""

from dataclasses import dataclass, field
from typing import ClassVar

import polars as pl

from distroute.io.results import Result
from distroute.io.scenario import Scenario
from distroute.network.graph import Network


@dataclass(frozen=True, kw_only=True, eq=False)
class CapacityResult(Result):
    """Flows, capacities and delays at the equilibrium."""

    command: ClassVar[str] = "capacity solve"
    headline: ClassVar[tuple[str, ...]] = ("objective", "path_count", "binding_count", "kkt_residual")

    method: str
    objective: float
    lower_bound: float | None  # Frank-Wolfe only
    kkt_residual: float | None  # Newton only
    iterations: int
    path_count: int
    demand: float
    travel_cost: float
    total_delay: float | None
    binding_count: int
    binding_links: tuple[str, ...]
    mode_shares: dict[str, float] | None
    link_flows: pl.DataFrame
    route_flows: pl.DataFrame
    network: Network = field(repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class CapacityFitResult(Result):
    """Estimated interactions, and how well the forward model then reproduces the observations."""

    command: ClassVar[str] = "capacity fit"
    headline: ClassVar[tuple[str, ...]] = (
        "objective",
        "lower_bound",
        "forward_link_flow_error",
        "forward_capacity_error",
    )

    objective: float
    lower_bound: float
    prior_term: float
    route_term: float
    capacity_term: float
    entries: dict[str, float]  # the free ones, by "capacity link,flow link"
    binding_links: tuple[str, ...]
    patterns: int
    search_complete: bool  # every pattern was solved or ruled out by its bound
    path_count: int
    forward_status: str
    forward_link_flow_error: float | None
    forward_route_flow_error: float | None
    forward_capacity_error: float | None
    mode_shares: dict[str, float] | None
    interactions: pl.DataFrame
    estimates: pl.DataFrame
    link_flows: pl.DataFrame
    route_flows: pl.DataFrame


@dataclass(frozen=True, kw_only=True, eq=False)
class CapacityBuildResult(Result):
    """A layered network. The saved folder is a scenario for `capacity solve`."""

    command: ClassVar[str] = "capacity build"
    headline: ClassVar[tuple[str, ...]] = ("zone_count", "node_count", "link_count", "trips_used", "volume")

    zone_count: int
    node_count: int
    link_count: int
    trips_read: float
    trips_used: float
    hours: float
    volume: float
    nodes: pl.DataFrame
    links: pl.DataFrame
    demand: pl.DataFrame
    interactions: pl.DataFrame
    free_entries: pl.DataFrame
    zone_totals: pl.DataFrame

    @property
    def scenario(self) -> Scenario:
        """The same scenario, in memory."""
        return Scenario(
            nodes=self.nodes, links=self.links, demand=self.demand, interactions=self.interactions
        )
